"""The standard streams and the signals of the process that runs a command."""

from __future__ import annotations

import _thread
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

from pccdsl._errors import Error
from pccdsl._paths import reason


def choose_encodings() -> None:
    """A file or a pipe gets UTF-8, whatever the system's code page. A terminal can show only its own encoding."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def is_terminal() -> bool:
    return sys.stdout is not None and sys.stdout.isatty()


def show(text: str, end: str = "\n") -> None:
    """Print a result. A reader that has left, as `head` does, is no failure: the warnings and status still count."""
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise Error(f"standard output cannot be written: {reason(error)}") from None


def say(text: str) -> None:
    """Print a warning or an error."""
    if sys.stderr is None:
        return
    try:
        print(
            "".join(character if character == "\n" or character.isprintable() else " " for character in text),
            file=sys.stderr,
        )
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Python flushes the stream once more as it exits, and would fail again with a message of its own."""
    with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


# Ending in good order when told to: workers are stopped, and half-written files are removed.

_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(BaseException):
    """What KeyboardInterrupt is for Ctrl-C, for the other signals that end a program."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


def _terminate(number: int, _frame: object) -> None:
    raise Terminated(number)


def _resend(unraisable: sys.UnraisableHookArgs) -> None:
    """Python drops an exception that lands in a garbage-collection callback, and JAX has one. So it is sent again."""
    error = unraisable.exc_value
    if isinstance(error, KeyboardInterrupt | Terminated):
        number = error.signal if isinstance(error, Terminated) else signal.SIGINT
        threading.Timer(0.05, _thread.interrupt_main, [number]).start()
    else:
        sys.__unraisablehook__(unraisable)


@contextmanager
def signals_as_exceptions() -> Iterator[None]:
    with ExitStack() as restore:
        restore.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        sys.unraisablehook = _resend
        for number in _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            # A signal that is ignored, as under nohup, stays so.
            if signal.getsignal(number) == signal.SIG_DFL:
                restore.callback(signal.signal, number, signal.signal(number, _terminate))
        yield
