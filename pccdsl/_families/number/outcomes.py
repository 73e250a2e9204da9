"""Reading and checking an outcome that is a number."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.columns import Distinct
from pccdsl._data.design import read_inputs
from pccdsl._data.table import Table
from pccdsl._expand import build
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._families.number.expansion import NumberExpansion, outcome_nodes
from pccdsl._families.number.likelihood import events
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import require_columns

LimitValues = Mapping[tuple[str, str], Floats]
"""The values of censored() and truncated() in each row, by option and side."""


@dataclass(frozen=True)
class Observations(Outcome):
    """Each row's outcome lies from `lower` to `upper`, and is truncated to the window from `floor` to `ceiling`.

    Equal ends are an exact value, and NaN is a missing one. `likelihood/events.py` has the conventions at the ends.
    """

    lower: Floats
    upper: Floats
    floor: Floats
    ceiling: Floats

    def take(self, rows: Flags | Indices | slice) -> Observations:
        return Observations(self.lower[rows], self.upper[rows], self.floor[rows], self.ceiling[rows])

    @property
    def is_missing(self) -> Flags:
        return np.asarray(np.isnan(self.lower))

    @property
    def is_exact(self) -> Flags:
        return np.asarray(self.lower == self.upper)

    @property
    def is_truncated(self) -> Flags:
        return np.asarray(np.isfinite(self.floor) | np.isfinite(self.ceiling))

    @property
    def finite_ends(self) -> Floats:
        """One value for each row that has a finite end: that end, or the middle if both are finite."""
        lower, upper = np.where(np.isinf(self.lower), self.upper, self.lower), self.upper
        middles = np.where(np.isinf(upper), lower, (lower + upper) / 2)
        return np.asarray(middles[np.isfinite(middles)])

    def columns(self) -> Iterable[Any]:
        return self.lower, self.upper, self.floor, self.ceiling

    @staticmethod
    def untruncated(lower: Floats, upper: Floats) -> Observations:
        return Observations(lower, upper, np.full(len(lower), -np.inf), np.full(len(lower), np.inf))

    def or_anywhere_in_the_window(self) -> Observations:
        """Replace each missing outcome by the row's whole window of truncation."""
        lower, upper = np.where(self.is_missing, [self.floor, self.ceiling], [self.lower, self.upper])
        return replace(self, lower=lower, upper=upper)


def limit_values(table: Table, expansion: NumberExpansion, options: Sequence[str]) -> LimitValues:
    """Evaluate the expressions of these `options`, out of "censored" and "truncated", in each row."""
    symbols = expansion.limits.symbols
    wanted = {key: expression for key, expression in expansion.limits.expressions.items() if key[0] in options}
    values = {key: np.full(len(table), build.value_of(each)) for key, each in wanted.items() if each.is_Number}
    keys = [key for key in wanted if key not in values]
    used = [symbols.inputs[symbol] for key in keys for symbol in symbols.symbols_in(wanted[key])]
    require_columns(table, {reading.column: symbols.places[reading.column] for reading in used})
    if not len(table):
        return {key: np.zeros(0) for key in wanted}
    computed = values_by_row([wanted[key] for key in keys], symbols, read_inputs(table, used, {}), len(table))
    return values | {keys[number]: column for number, column in computed}


def read_window(table: Table, expansion: NumberExpansion) -> tuple[Floats, Floats]:
    """Read the floor and the ceiling of the truncation alone, from rows that need have no outcome."""
    return _window(table, expansion, limit_values(table, expansion, ["truncated"]))


def read_observations(table: Table, expansion: NumberExpansion) -> tuple[Observations, LimitValues]:
    """Read each row's outcome with its censoring and truncation, and refuse rows in which these conflict."""
    nodes, is_count, support = outcome_nodes(expansion.spec), expansion.is_count, expansion.support
    require_columns(table, {node.word: node.span for node in nodes})
    names = [node.word for node in nodes]
    limits = limit_values(table, expansion, ["censored", "truncated"])
    written = _from_cells(table, names[0], is_count) if len(names) == 1 else _from_ends(table, names, is_count)
    lower, upper = events.censor(*written, limits)
    floor, ceiling = _window(table, expansion, limits)

    def refuse_if(faulty: Flags, problem: str) -> None:
        if (faulty := faulty & ~np.isnan(lower)).any():
            row = int(faulty.argmax())
            shown = (
                describe(lower[row], upper[row]) if lower[row] <= upper[row] else f"{lower[row]:g} to {upper[row]:g}"
            )
            left, right = limits.get(("truncated", "left"), floor), limits.get(("truncated", "right"), ceiling)
            window = f"{left[row]:g} < Y ≤ {right[row]:g}"
            raise table.refuse(faulty, names if len(names) > 1 else names[0], problem.format(shown, window=window))

    both = [limits.get(("censored", side), np.zeros(len(table))) == 1 for side in ("left", "right")]
    refuse_if(both[0] & both[1], "censored() marks this row on the left and on the right")
    refuse_if(lower > upper, "the ends of {} are reversed, or no value lies between them")
    refuse_if(
        (lower == np.inf) | (upper == -np.inf), "the outcome is infinite; if it was not seen, mark it as censored"
    )
    refuse_if(
        (upper < support[0]) | (lower > support[1]), f"the outcome, {{}}, is outside the support, {describe(*support)}"
    )
    if is_count:
        is_outside = (upper < floor) | (lower > ceiling)
    else:
        # A time of censoring before the time of entry would give the probability 1, but it is surely a slip.
        is_outside = (upper <= floor) | (lower > ceiling) | ((lower == ceiling) & (lower < upper))
        is_outside |= (both[1] & (lower < floor)) | (both[0] & (upper > ceiling))
    refuse_if(is_outside, "the outcome, {}, is outside its truncation, {window}")
    return Observations(*events.within(lower, upper, floor, ceiling, support, is_count), floor, ceiling), limits


def describe(lower: float, upper: float) -> str:
    if lower == upper:
        return f"{lower:.10g}"
    if np.isfinite([lower, upper]).all():
        return f"{lower:.10g} to {upper:.10g}"
    return f"{lower:.10g} or more" if np.isfinite(lower) else f"{upper:.10g} or less"


def _window(table: Table, expansion: NumberExpansion, limits: LimitValues) -> tuple[Floats, Floats]:
    floor, ceiling = events.window_of(limits, expansion.support, expansion.is_count, len(table))
    if (is_empty := floor - expansion.is_count >= ceiling).any():
        row = int(is_empty.argmax())
        raise table.refuse(
            is_empty,
            list(expansion.limits.symbols.places) or outcome_nodes(expansion.spec)[0].word,
            f"no value lies within the truncation, {floor[row] - expansion.is_count:g} < Y ≤ {ceiling[row]:g}",
        )
    return floor, ceiling


def _from_ends(table: Table, names: Sequence[str], is_count: bool) -> tuple[Floats, Floats]:
    """Read the two columns of between(). One empty cell is an unbounded end, and two are a missing outcome."""
    lower, upper = (_checked(table, name, table.numbers(name), is_count) for name in names)
    is_known = ~(np.isnan(lower) & np.isnan(upper))
    return np.where(is_known & np.isnan(lower), -np.inf, lower), np.where(is_known & np.isnan(upper), np.inf, upper)


def _from_cells(table: Table, name: str, is_count: bool) -> tuple[Floats, Floats]:
    """Read the lower and upper ends from one column, whose cells are numbers or ranges such as 20-30."""
    column = None if table.plain_numbers(name) is not None else table.distinct(name)
    parts = [] if column is None else list(map(events.ends_in, column.texts))
    if column is None or all(part[:2] == (text, text) for part, text in zip(parts, column.texts, strict=True)):
        values = _checked(table, name, table.numbers(name), is_count)
        return values, values
    ends = []
    for side, outward in enumerate((-1, 1)):
        texts = [str(part[side] or outward * np.inf) for part in parts]
        numbers = table.parse(name, Distinct(column.codes, texts, column.cells))
        if None in numbers:
            bad = column.rows_with(number is None for number in numbers)
            first = column.codes[bad.argmax()]
            problem = f"'{column.texts[first][:60]}' is neither a number nor a range such as 20-30, 60+ or <5"
            raise table.refuse(bad, name, problem + table.advice_for(name, column.cells[first]))
        values = _checked(table, name, np.array([*numbers, np.nan], float)[column.codes], is_count)
        ends.append(values - outward * is_count * column.rows_with(bool(part[2 + side]) for part in parts))
    return ends[0], ends[1]


def _checked(table: Table, name: str, values: Floats, is_count: bool) -> Floats:
    """Refuse counts that are negative or not whole, and round the rest. Continuous values pass unchanged."""
    if not is_count:
        return values
    with np.errstate(invalid="ignore"):
        is_finite = np.isfinite(values)
        faults = [(is_finite & ~is_nearly_whole(values), "a whole number"), (is_finite & (values < -0.5), "0 or more")]
    for faulty, demand in faults:
        if faulty.any():
            raise table.refuse(faulty, name, f"{values[faulty.argmax()]:.10g} is not a count: it must be {demand}")
    return np.round(values) + 0.0
