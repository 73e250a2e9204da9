"""The errors and the warning that users see."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

__all__ = ["Caution", "DataError", "Error", "ModelError"]


class Error(Exception):
    """The base class of every error that pccdsl raises.

    Examples
    --------
    >>> try:
    ...     pccdsl.load("no_such_fit.json")
    ... except pccdsl.Error as error:
    ...     print(type(error).__name__)
    DataError
    """

    __module__ = "pccdsl"


class ModelError(Error):
    """A fault in a model's text, or in what was asked of its fit.

    Parameters
    ----------
    message : str
        What is wrong.
    line, column : int, optional
        The place in the text, counted from 1. They are kept as attributes, and are None where no place is at fault.

    Examples
    --------
    >>> try:
    ...     pccdsl.compile("numcat(3) params(slope:) expr(exp({slop}*{k}))")
    ... except pccdsl.ModelError as error:
    ...     print(error.line, error.column)
    1 36
    """

    __module__ = "pccdsl"

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.line = line
        self.column = column


class DataError(Error):
    """A fault in the data, or in a file that should hold data or a saved fit. It names the place and the cause.

    Examples
    --------
    >>> try:
    ...     pccdsl.compile("numcat(3) outcome(y) mlogit").fit({"y": [1, 2, 7]})
    ... except pccdsl.DataError as error:
    ...     print("row 3" in str(error))
    True
    """

    __module__ = "pccdsl"


class Caution(UserWarning):
    """The class of pccdsl's warnings. Each is a doubt to settle before a result is used.

    Examples
    --------
    To have a script stop at any doubt, such as this row without an outcome:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pccdsl.Caution)
    ...     pccdsl.compile("numcat(2) outcome(y) mlogit").fit({"y": [1, 2, 2, None]})
    Traceback (most recent call last):
        ...
    pccdsl.Caution: dropped_rows: 1 row was dropped: 1 where the...
    """

    __module__ = "pccdsl"


class Doubt(str):
    """A table's note that is also worth a `Caution`. Other notes only say how the table was computed."""


class OfAllRows(str):
    """A caution that no row, or every row, is of some kind. Unlike others, it may hold in a shard and not in all."""


_is_muted = ContextVar("is_muted", default=False)
_is_held_back = ContextVar("is_held_back", default=False)
_record: ContextVar[list[str] | None] = ContextVar("record", default=None)
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def _set(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """No cautions from inner work. Unlike `warnings.catch_warnings`, this leaves other threads alone."""
    with _set(_is_muted, True):
        yield


@contextmanager
def recorded(held_back: bool = False) -> Iterator[list[str]]:
    """Gives a list that gathers this thread's cautions. They are still raised, unless they are `held_back`."""
    messages: list[str] = []
    with _set(_record, messages), _set(_is_held_back, held_back or _is_held_back.get()):
        yield messages


def said_once() -> AbstractContextManager[None]:
    """For work that is repeated: a caution with the same words is raised only the first time."""
    return _set(_said, set())


def caution(message: str) -> None:
    """Warn, blaming the first caller outside the package."""
    if _is_muted.get() or message in (_said.get() or ()):
        return
    if (said := _said.get()) is not None:
        said.add(message)
    if (record := _record.get()) is not None:
        record.append(message)
    if _is_held_back.get():
        return
    package = os.path.dirname(__file__)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Caution, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message that offers the nearest known word, or nothing."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1, cutoff=0.6)
    return f"; did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, cut short where there are many."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def missing_extra(purpose: str, extra: str) -> Error:
    return Error(f"{purpose} needs the extra '{extra}'. In the pccdsl folder, run: pip install \".[{extra}]\"")
