"""The estimation sample: which rows are used, why the others are not, and their weights."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data import varlist
from pccdsl._data.design import Design, check_fewest_coefficients, plan_design, read_inputs
from pccdsl._data.identities import warn_of_doubtful_identities
from pccdsl._data.missing_codes import may_have_extended_missing, warn_of_missing_codes
from pccdsl._data.table import Table
from pccdsl._errors import DataError, OfAllRows, caution, counted, listing, respelling
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.computed import expand_calls
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import FUNCTIONS, Function, entry_of
from pccdsl._expand.parameters import RESERVED, Parameter
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.formulas.formula import values_by_row
from pccdsl._likelihood.observations.rows import at_harrells_quantiles, refuse_unless_finite
from pccdsl._syntax.model import ModelSpec
from pccdsl._syntax.parser import Node
from pccdsl._syntax.source import Source, Span


@dataclass
class Selection:
    """Narrows a table step by step, and counts the rows that it leaves out.

    `dropped` maps each reason to its number of rows. `excluded` counts those that fail the `if` condition.
    """

    table: Table
    dropped: dict[str, int] = field(default_factory=dict)
    excluded: int = 0
    origin: Indices | None = None
    """After `split`, the row that each was made from, numbered from 0."""
    frequencies: Floats | None = None
    """After `split`, how many people each row stands for, beyond its weight."""

    def split(self, rows: Indices, frequencies: Floats | None) -> None:
        """Repeat rows that hold several observations. This is the last step. `rows` ascend, and leave none out."""
        self.table, self.origin, self.frequencies = self.table.take(rows), rows, frequencies

    @property
    def unsplit(self) -> Table:
        """The rows used, as the user has them."""
        return self.table if self.origin is None else self.table.take(np.unique(self.origin, return_index=True)[1])

    def where(self, keep: Flags) -> Selection:
        origin = None if self.origin is None else np.unique(self.origin[keep], return_inverse=True)[1]
        return Selection(self.table.where(keep), origin=origin)

    def drop(self, rows: Flags, reason: str) -> None:
        if rows.any():
            self.dropped[reason] = self.dropped.get(reason, 0) + int(rows.sum())
            self.table = self.table.where(~rows)
        self.require_rows()

    def drop_missing(self, columns: Iterable[str]) -> None:
        for column in dict.fromkeys(columns):
            self.drop(self.table.is_missing(column), f"'{column}' is missing")

    def require_rows(self) -> None:
        if not len(self.table):
            reasons = [f"{reason} in {counted(count, 'row')}" for reason, count in self.dropped.items()]
            reasons += [f"the if condition leaves out {counted(self.excluded, 'row')}"] if self.excluded else []
            error = NoRowLeft(
                f"{self.table.name}: no row is left to fit" + (f": {listing(reasons)}" if reasons else "")
            )
            error.dropped, error.excluded = self.dropped, self.excluded
            raise error


class NoRowLeft(DataError):
    """Raised when every row is dropped. It carries the counts, since in one shard of the data that is no fault."""

    dropped: dict[str, int]
    excluded: int


@dataclass(frozen=True)
class Whole:
    """The size of all the data, where a sample is only a part of them."""

    nobs: int
    weight: float


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that a fit uses, with their inputs and weights."""

    selection: Selection
    inputs: Mapping[Input, Floats]
    weights: Floats
    weight_kind: str | None
    whole: Whole | None = None

    @property
    def nobs(self) -> int:
        if self.whole:
            return self.whole.nobs
        return round(float(self.weights.sum())) if self.weight_kind == "fw" else len(self.weights)

    @cached_property
    def unit_weight(self) -> float:
        """The mean weight of an observation. The optimiser divides by it, so that its tolerances keep their meaning."""
        return (self.whole.weight if self.whole else float(self.weights.sum())) / self.nobs

    def where(self, keep: Flags) -> Sample:
        inputs = {key: values[keep] for key, values in self.inputs.items()}
        return Sample(self.selection.where(keep), inputs, self.weights[keep], self.weight_kind)


def require_columns(table: Table, places: Mapping[str, Span], parameters: Sequence[Parameter] = ()) -> None:
    """Raise an error for an unknown column, at the place where the model asks for it."""
    for column, place in places.items():
        try:
            table.position(column)
        except DataError as error:
            braced = column in (*RESERVED, *(parameter.name for parameter in parameters))
            problem = f"{table.name} has no column '{column}'; did you mean {{{column}}}?" if braced else str(error)
            raise DataError(str(place.error(problem))) from None


def variable_places(parameters: Sequence[Parameter]) -> dict[str, Span]:
    """Map each name in the parameters' lists of covariates to its place in the model's text."""
    lists = [parameter.varlist for parameter in parameters if parameter.varlist]
    return {node.word: node.span for written in lists for node in written.walk() if node.kind == "name"}


def select(
    table: Table, spec: ModelSpec, symbols: Symbols, functions: Mapping[str, Function], also: Iterable[str]
) -> Selection:
    """Apply the `if` condition, and drop rows that lack a weight, a covariate or one of the columns in `also`."""
    selection = Selection(table)
    selection.require_rows()
    require_columns(table, symbols.places | variable_places(symbols.parameters), symbols.parameters)
    check_fewest_coefficients(symbols.parameters, table)
    # As in Stata, a covariate listed after pccfit must be present even where the model does not use it.
    lists = list(filter(None, [spec.covariates, *(parameter.varlist for parameter in symbols.parameters)]))
    listed = [variable for written in lists for term in varlist.terms(written, table) for variable in term]
    of_calls = expand_calls(varlist.calls_in(lists, table), functions, None).symbols
    require_columns(table, of_calls.places)
    table.expect(of_calls.places)
    listed = [variable for variable in listed if not variable.call]
    listed += [varlist.Variable(column, "c") for column in of_calls.places if column not in of_calls.tested_for_missing]
    also = list(also)
    weight = [spec.weight.column.word] if spec.weight else []
    table.expect([*symbols.places, *(variable.column for variable in listed), *weight])
    table.expect(
        [*also, *(variable.column for variable in listed if variable.operator not in ("", "c"))], as_typed=True
    )
    if spec.condition is not None:
        _apply_condition(selection, spec, functions)
    if spec.weight is not None:
        require_columns(table, {spec.weight.column.word: spec.weight.column.span})
        selection.drop_missing([spec.weight.column.word])
        selection.drop(read_weights(selection.table, spec) == 0, "the weight is 0")
    selection.drop_missing(variable.column for variable in listed)
    for column in symbols.places:
        if column not in symbols.tested_for_missing:
            missing = selection.table.is_missing(column)
            advice = (
                f" (only in a branch of cond() that is not taken; to keep such rows, add a test of "
                f"missing({column if column.isidentifier() else f'`{column}`'}) to the condition)"
            )
            is_unused = missing.any() and _is_in_untaken_branches(column, selection.table.where(missing), symbols)
            selection.drop(missing, f"'{column}' is missing{advice if is_unused else ''}")
    selection.drop_missing(also)
    _warn_of_extended_missing(selection.table, symbols)
    return selection


def _is_in_untaken_branches(column: str, table: Table, symbols: Symbols) -> bool:
    """Say whether, in all these rows, the column is used only in branches of cond() that are not taken."""
    readings = {symbol for symbol, reading in symbols.inputs.items() if reading.column == column}
    paths = set().union(*paths_to(readings, symbols).values())
    if not paths or not all(paths):
        return False
    try:
        inputs = read_inputs(table, symbols.covariates, {})
    except DataError:
        return False  # A faulty cell in a row that is dropped anyway is no error.
    return not rows_on(paths, symbols, inputs, len(table)).any()


def _warn_of_extended_missing(table: Table, symbols: Symbols) -> None:
    for column, place in symbols.equated_with_missing.items():
        if may_have_extended_missing(table, column):
            problem = (
                f"missing values such as .a in '{column}' count as . here, but in Stata they differ from it; "
                f"write {column} < . or missing({column}), which mean the same in both"
            )
            caution(str(place.error(problem)))


def _apply_condition(selection: Selection, spec: ModelSpec, functions: Mapping[str, Function]) -> None:
    assert spec.condition is not None
    may_hold, unknown = evaluate_condition(spec.condition, selection.table, functions)
    selection.excluded = int((~may_hold).sum())
    selection.table = selection.table.where(may_hold)
    selection.drop(unknown[may_hold], "the if condition compares a missing value")


def evaluate_condition(node: Node, table: Table, functions: Mapping[str, Function]) -> tuple[Flags, Flags]:
    """Flag the rows in which a condition is not false, and those in which it compares a missing value."""
    symbols = Symbols()
    condition = Expander(symbols, functions=functions).expand(node)
    require_columns(table, symbols.places)
    table.expect(symbols.places)
    inputs = read_inputs(table, symbols.inputs.values(), {})
    warn_of_doubtful_inputs(table, inputs, node.span.source)
    _warn_of_extended_missing(table, symbols)
    warn_of_fractional_counts(table, symbols, inputs)
    ((_, holds),) = values_by_row([condition], symbols, inputs, len(table))
    compared = [values for key, values in inputs.items() if key.column not in symbols.tested_for_missing]
    return holds != 0, np.asarray(np.isnan([holds, *compared]).any(axis=0))


def warn_of_doubtful_inputs(table: Table, inputs: Mapping[Input, Floats], source: Source) -> None:
    """Warn of values that look like codes for missing, and of comparisons with text that may be misspelt."""
    for key, values in inputs.items():
        if key.reading == "value":
            warn_of_missing_codes(table, key.column, values, source.original)
        elif key.reading == "equals" and (values == 1).any():
            warn_of_doubtful_identities(table, key.column, table.distinct(key.column).texts, like=key.text)
        elif key.reading == "equals":
            hint = respelling(key.text, table.distinct(key.column).texts[:1000])
            caution(OfAllRows(f"{table.name}: no row has \"{key.text}\" in column '{key.column}'{hint}"))


def read_weights(table: Table, spec: ModelSpec) -> Floats:
    """Read and check the weights. Analytic weights are rescaled to a mean of 1."""
    if spec.weight is None:
        return np.ones(len(table))
    column = spec.weight.column.word
    weights = table.numbers(column)
    faults = [((weights < 0) | np.isinf(weights), "a weight must be finite and not negative")]
    if spec.weight.kind == "fw":
        faults.append((weights != np.round(weights), "a frequency weight is a whole number; for fractions, use iw"))
    for fault, problem in faults:
        if fault.any():
            raise table.refuse(fault, column, f"{weights[fault.argmax()]:g} will not do: {problem}")
    return np.asarray(weights / weights.mean()) if spec.weight.kind == "aw" and weights.any() else weights


def read_row_counts(table: Table, spec: ModelSpec) -> Indices:
    """Read how often each row occurs within its groups: once, unless the table has the column of rowcounts()."""
    if spec.rowcounts is None or not table.has(column := spec.rowcounts.word):
        return np.ones(len(table), np.intp)
    counts = np.nan_to_num(table.numbers(column), posinf=0.5, neginf=-1)
    if (faulty := ~is_nearly_whole(counts) | (counts < -0.5)).any():
        value = table.numbers(column)[faulty.argmax()]
        raise table.refuse(faulty, column, f"{value:.10g} is not a count: it must be a whole number, 0 or more")
    if counts.sum() > _limits.REPEATED_ROWS:
        raise DataError(f"{table.name}: rowcounts() is over the limit of {_limits.REPEATED_ROWS:,} observations")
    return np.round(counts).astype(np.intp)


def read_covariates(
    table: Table, symbols: Symbols, design: Design | None, functions: Mapping[str, Function], frequencies: Floats
) -> tuple[Design, dict[Input, Floats]]:
    """Read all that the model needs of a row apart from its outcome. Without a `design`, plan one from the table."""
    if design is None:
        calls = varlist.calls_in([parameter.varlist for parameter in symbols.parameters], table)
        computed = expand_calls(calls, functions, at_harrells_quantiles(table, frequencies))
        design = plan_design(symbols.parameters, table, computed)
    inputs = read_finite_inputs(table, dict.fromkeys([*design.inputs, *symbols.covariates]), design)
    refuse_unless_finite(design.computed, inputs, table)
    warn_of_fractional_counts(table, symbols, inputs)
    return design, inputs


def read_finite_inputs(table: Table, keys: Iterable[Input], design: Design) -> dict[Input, Floats]:
    inputs = read_inputs(table, keys, design.levels)
    for key in design.inputs:
        if key in inputs and (infinite := np.isinf(inputs[key])).any():
            raise table.refuse(infinite, key.column, "a covariate cannot be infinite")
    return inputs


def frequency_column(spec: ModelSpec, table: Table) -> str | None:
    """Name the column that says how many people a row stands for, if there is one. A group's weight is not that."""
    frequencies = spec.weight.column if spec.weight and spec.weight.kind == "fw" else None
    column = spec.rowcounts if spec.groupings else frequencies
    return column.word if column and table.has(column.word) else None


def read_frequencies(table: Table, spec: ModelSpec) -> Floats:
    """Read how many people each row stands for: by rowcounts() within groups, and otherwise by its weight."""
    return read_row_counts(table, spec).astype(float) if spec.groupings else read_weights(table, spec)


# Which rows reach a part of the model through the branches of cond(), and a warning about counts that uses this.


def warn_of_fractional_counts(table: Table, symbols: Symbols, inputs: Mapping[Input, Floats]) -> None:
    """Warn where a function that takes a count gets a fraction, in a row that reaches the call."""
    # A count that holds the outcome is left to the outcome's own checks.
    counts = [count for count in symbols.counts.items() if symbols.is_of_covariates(count[0][1])]
    rows = len(table)
    if not counts or not rows:
        return
    warned = set()
    for number, values in values_by_row([argument for (_, argument), _ in counts], symbols, inputs, rows):
        (call, _), (description, place) = counts[number]
        with np.errstate(invalid="ignore"):
            fractional = np.isfinite(values) & ~is_nearly_whole(values)
        if (description, place) in warned or not fractional.any():
            continue
        # A call within an integral is on no path, and is taken to be reached in every row.
        fractional &= rows_on(paths_to({call}, symbols)[call] or {frozenset()}, symbols, inputs, rows)
        if fractional.any():
            warned.add((description, place))
            first, more = int(fractional.argmax()), int(fractional.sum()) - 1
            others = f" ({counted(more, 'more row')} like this)" if more else ""
            caution(
                f"{table.place(first)}: {description} is a count, but here it is {values[first]:.10g}{others}. "
                "It is rounded down; correct the data, or write round() or floor() to settle it."
            )


Path = frozenset[tuple[Expr, bool]]
"""The conditions on the way to a part, each with whether it holds there."""


def paths_to(parts: Collection[Expr], symbols: Symbols) -> dict[Expr, set[Path]]:
    """Find the paths to each part. A condition on a parameter or the outcome may go either way, and is left out."""
    paths: dict[Expr, set[Path]] = defaultdict(set)
    pending: list[tuple[Expr, Path]] = [(expression, frozenset()) for expression in symbols.expressions]
    seen = set()
    while pending:
        part, path = pending.pop()
        if (id(part), path) in seen:
            continue
        seen.add((id(part), path))
        if part in parts:
            paths[part].add(path)
        if part.is_Function and entry_of(part) is FUNCTIONS["cond"] and symbols.is_of_covariates(part.args[0]):
            condition, yes, no = part.args
            pending += [(condition, path), (yes, path | {(condition, True)}), (no, path | {(condition, False)})]
        else:
            pending += [(operand, path) for operand in part.args]
    return paths


def rows_on(paths: Collection[Path], symbols: Symbols, inputs: Mapping[Input, Floats], rows: int) -> Flags:
    """Mark the rows that take any of the paths. Where a condition is missing, a row counts for both branches."""
    conditions = list({condition for path in paths for condition, _ in path})
    tests = [build.apply(FUNCTIONS["!="], [condition, build.number(0)]) for condition in conditions]
    may_be = {}
    for number, truth in values_by_row(tests, symbols, inputs, rows):
        may_be[conditions[number], True], may_be[conditions[number], False] = truth != 0, truth != 1
    reached = np.zeros(rows, bool)
    for path in paths:
        reached |= np.all([may_be[turn] for turn in path], axis=0)
    return reached
