"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pccdsl._cli.output import choose_encodings, flush_cautions, hold_caution, say, show
from pccdsl._errors import Caution, Error
from pccdsl._paths import reason


def main() -> None:
    from pccdsl._cli.app import app

    choose_encodings()
    # The filters belong to the whole process. The program may set them here, once; the library never does.
    with warnings.catch_warnings():
        warnings.simplefilter("always", Caution)
        warnings.filterwarnings("ignore", module="openpyxl")  # Its remarks are about a workbook's styles.
        warnings.filterwarnings("ignore", "Glyph")  # Matplotlib has one for each letter that its font lacks.
        warnings.showwarning = hold_caution
        try:
            try:
                with _signals_as_exceptions():
                    app(prog_name="pccdsl")
            finally:
                flush_cautions()
                show("", end="")  # Typer prints the help by itself, and a failure to write it must show too.
        except Error as error:
            _fail(str(error), 2)
        except MemoryError:
            _fail("there is not enough memory for this model and these data", 2)
        except OSError as error:
            _fail(f"{error.filename}: {reason(error)}" if error.filename else reason(error), 2)
        except KeyboardInterrupt:
            _fail("interrupted", 130)
        except Terminated as stop:
            _fail(f"ended by {stop.signal.name}", 128 + stop.signal)


def _fail(message: str, status: int) -> None:
    say(f"error: {message}")
    sys.exit(status)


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
def _signals_as_exceptions() -> Iterator[None]:
    with ExitStack() as restore:
        restore.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        sys.unraisablehook = _resend
        for number in _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            # A signal that is ignored, as under nohup, stays so.
            if signal.getsignal(number) == signal.SIG_DFL:
                restore.callback(signal.signal, number, signal.signal(number, _terminate))
        yield
