"""Python arguments that may also be written in the model language: `at=`, `over=`, numlists and age classes."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import DataError, ModelError
from pccdsl._expand import numlist
from pccdsl._expand.expander import Expander
from pccdsl._expand.symbols import Symbols
from pccdsl._syntax import options, reports
from pccdsl._syntax.options import NAME
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.reports import Setting
from pccdsl._syntax.source import span_of


def setting(at: Any) -> Setting:
    if at is None or isinstance(at, str):
        return reports.read_setting(span_of(at or "", "at"))
    if not hasattr(at, "items") or not all(
        isinstance(value, str) or (getattr(value, "shape", ()) == () and hasattr(value, "__float__"))
        for _, value in at.items()
    ):
        raise ModelError('at= gives each covariate one value, as in at={"x": 1.5}; for several values, use over=')
    return {str(name): value if isinstance(value, str) else float(value) for name, value in at.items()}


def condition(among: Any) -> Node | None:
    if among is not None and not isinstance(among, str):
        raise ModelError('among= is a condition on the columns, as text, such as "smoke == 1"')
    return None if among is None else reports.read_condition(span_of(among, "among"))


def as_numlist(values: Any) -> str:
    return str(values) if isinstance(values, str | numbers.Real) else " ".join(map(str, values))


def numbers_in(values: Any, name: str) -> list[float]:
    """From a numlist as text, or from any sequence of numbers."""
    try:
        text = as_numlist(values)
    except TypeError:
        raise ModelError(f"{name} is a list of numbers") from None
    return numlist.numbers(parse(span_of(text, name), "numlist"), Expander(Symbols()).constants())


Over = str | Iterable[str] | Iterable[float] | None


def as_list(over: Any) -> list[Any]:
    if over is None:
        return []
    return list(over) if np.iterable(over) and not isinstance(over, str | bytes | Mapping) else [over]


def single_covariate(over: Over) -> str | None:
    """For results that run along one covariate only."""
    names = as_list(over)
    if len(names) > 1 or not all(isinstance(name, str) for name in names):
        raise ModelError('here over= is the name of one covariate, as in over="age"')
    return names[0].strip("`") if names else None


def in_model_text(column: str) -> str:
    """A column's name as a model must write it."""
    return column if re.fullmatch(NAME, column) and column != "_pi" else f"`{column}`"


def setting_by_row(at: Any) -> dict[str, Any]:
    """As `setting`, but a covariate may also have a value for each row."""
    if at is None or isinstance(at, str):
        return setting(at)
    if not hasattr(at, "items"):
        raise ModelError('at= maps covariates to values, as in at={"x": 1.5}')
    return {str(name): values for name, values in at.items()}


def plain_numbers_in(text: str, name: str) -> list[float]:
    """Numbers between spaces or commas, without a numlist's ranges."""
    return [options.number(word) for word in options.words(span_of(text, name))]


def aligned(values: Any, index: Any, name: str) -> Any:
    """A pandas Series in the order of an index, as pandas would match it. Anything else is taken by position."""
    if not hasattr(values, "reindex") or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.isin(values.index).all()):
        raise DataError(f"{name} is a Series with another index than that of the rows; give an array in their order")
    return values.loc[index]


@dataclass(frozen=True)
class AgeClasses:
    """`limits` has one more entry than there are classes. `notes` says so if the last had to be assumed."""

    limits: Floats
    notes: list[str]

    @property
    def labels(self) -> list[str]:
        labels = [f"{low:g} to <{high:g}" for low, high in itertools.pairwise(self.limits)]
        return [*labels[:-1], f"{self.limits[-2]:g}+"] if self.notes else labels


def age_classes(limits: Sequence[float], count: int) -> AgeClasses:
    if len(limits) not in (count, count + 1) or len(limits) < 2:
        raise DataError(
            f"there are {count} age classes and {len(limits)} ages; "
            f"give each class's lower limit, and one more to close the last"
        )
    if any(a >= b for a, b in itertools.pairwise(limits)) or limits[0] < 0:
        raise DataError("the ages must be 0 or more, and increase")
    if len(limits) > count:
        return AgeClasses(np.array(limits, dtype=float), [])
    end = 2 * limits[-1] - limits[-2]
    return AgeClasses(
        np.array([*limits, end], dtype=float),
        [f"The last class is open; it is taken to end at {end:g}, as wide as the one before."],
    )
