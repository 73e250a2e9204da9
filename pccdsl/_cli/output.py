"""What commands print and write."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from pccdsl import _paths
from pccdsl._errors import Error

if TYPE_CHECKING:
    from pccdsl._data.table import Table


Output = tuple[Path | None, Callable[[Path], object]]
"""The file that a flag names, if it was given, and the function that writes it."""

_MOST_ROWS_REPEATED = 60
_held: list[str] = []
_said: set[str] = set()


def choose_encodings() -> None:
    """A file or a pipe gets UTF-8, whatever the system's code page. A terminal can show only its own encoding."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def show(text: str, end: str = "\n") -> None:
    """Print a result. A reader that has left, as `head` does, is no failure: the warnings and status still count."""
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise Error(f"standard output cannot be written: {_paths.reason(error)}") from None


def say(text: str) -> None:
    """Print a warning or an error."""
    if sys.stderr is None:
        return
    printable = "".join(character if character == "\n" or character.isprintable() else " " for character in text)
    try:
        print(printable, file=sys.stderr)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Python flushes the stream once more as it exits, and would fail again with a message of its own."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def hold_caution(message: Warning | str, *_: Any, **__: Any) -> None:
    """Warnings are printed last, under the results, where they are seen."""
    _held.append(str(message))


def flush_cautions() -> None:
    for message in dict.fromkeys(_held):
        if message not in _said:
            say(f"warning: {message}")
    _held.clear()
    _said.clear()


def already_shown(messages: Iterable[str]) -> None:
    _said.update(messages)


def drop_cautions(*kinds: str) -> None:
    """Forget the diagnostics of these kinds that have been held so far."""
    _held[:] = [message for message in _held if message.partition(":")[0] not in kinds]


def check_targets(
    inputs: Iterable[str | None], out: Path | None = None, plot: Path | None = None, *others: Path | None
) -> None:
    """Refuse a bad name before the work, and never write over an input or another output."""
    from pccdsl._report.files import PICTURE_ENDINGS, TABLE_WRITERS

    for path, endings in ((out, TABLE_WRITERS), (plot, PICTURE_ENDINGS)):
        if path is not None:
            _paths.check_target(path, endings)
    inputs, outputs = list(inputs), [target for target in (out, plot, *others) if target is not None]
    _paths.check_outputs(inputs, outputs)
    if (printed_to := _paths.file_identity(sys.stdout)) is None:
        return
    if printed_to in _paths.input_identities(inputs):
        raise Error("standard output goes to an input of this command; send it to another file")
    for path in outputs:
        if _paths.file_identity(path) == printed_to and path != Path("/dev/stdout"):
            raise Error(f"standard output goes to {path} too, and one would replace the other; choose another name")


def post_target(fit: str) -> Path:
    """--post is the one flag that is meant to rewrite an input: it adds to the saved fit."""
    if fit == _paths.STANDARD_INPUT or (_paths.exists(fit) and _paths.file_identity(fit) is None):
        raise Error("--post stores the estimates in FIT, so FIT must be a file, and not standard input or a pipe")
    return Path(fit)


@contextmanager
def files_first(*outputs: Output) -> Iterator[list[Path]]:
    """Write the files, and only then run the block that prints, since printing may block or fail.

    A file that fails costs neither the other files nor the printed result: its error is raised after the block.
    The block is given the files that were written.
    """
    written, failures = [], []
    for path, write in outputs:
        if path is not None:
            try:
                write(path)
                written.append(path)
            except Error as error:
                failures.append(str(error))
    try:
        yield written
    except Error as error:
        failures.append(str(error))
    if failures:
        raise Error("\n".join(failures))


def deliver(
    table: Any,
    json: bool,
    out: Path | None,
    plot: Path | None = None,
    draw: Callable[[], Any] | None = None,
    *,
    also_write: Iterable[Output] = (),
    labels_from: Table | None = None,
    shown: Any = None,
    diagnostics: Sequence[Any] = (),
    **more: Any,
) -> None:
    """Write a table's files, and print it.

    `draw` makes the figure for `plot`, on which a fit's `diagnostics` are written. `also_write` are the command's other
    files. `labels_from` are the data whose columns the table repeats. `shown` is printed in its place: another table,
    or a list of sections. `more` are further tables and values.
    """
    import pandas as pd

    from pccdsl._report import files, text
    from pccdsl._results.saved import as_json, plain

    outputs = [*also_write, (out, lambda path: files.write_table(path, table, labels_from))]
    if draw is not None:

        def write_plot(path: Path) -> None:
            from pccdsl._report.plots import with_diagnostics

            files.write_picture(path, with_diagnostics(draw(), diagnostics))

        outputs.append((plot, write_plot))
    with files_first(*outputs) as written:
        if json:
            show(as_json(plain(table) | more), end="")
            return
        if isinstance(shown, list):
            show("\n\n".join(map(text.render, shown)))
            already_shown(note for section in shown for note in section.notes)
            return
        if out in written and len(table) > _MOST_ROWS_REPEATED:
            show("\n".join([f"{len(table):,} rows are in {out}", *map(text.paragraph, table.attrs.get("notes", ()))]))
            already_shown(table.attrs.get("notes", ()))
            return
        table = table if shown is None else shown
        attached = {
            name: pd.DataFrame(attribute["rows"])
            for name, attribute in table.attrs.items()
            if isinstance(attribute, dict)
        }
        tables = {
            name.replace("_", " ").capitalize(): frame
            for name, frame in (attached | more).items()
            if isinstance(frame, pd.DataFrame) and len(frame)
        }
        show("\n\n".join(text.render(text.section_of(frame, title)) for title, frame in {"": table, **tables}.items()))
        already_shown(note for frame in (table, *tables.values()) for note in frame.attrs.get("notes", ()))
