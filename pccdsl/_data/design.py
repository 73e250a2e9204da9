"""The regressors of each parameter: decided once from the estimation data, then replayed on any data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import _limits
from pccdsl._arrays import Floats
from pccdsl._data import cells, varlist
from pccdsl._data.identities import level_codes, levels_of
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, listing
from pccdsl._expand.computed import Computed
from pccdsl._expand.parameters import Parameter
from pccdsl._expand.symbols import Input
from pccdsl._syntax.parser import SMOOTH, Node

Values = Mapping[Input, Any]
CONSTANT = "_cons"
DesignMatrix = Any
"""Regressors × rows: an array, or with many indicators SciPy's `csc_array`."""
_MANY_INDICATORS = 100
"""From this many, a matrix is sparse. With fewer, a dense one is small enough, and can be whitened."""


@dataclass(frozen=True)
class Regressor:
    """A product of columns. A factor with a level is that level's indicator; no factor at all is the constant."""

    factors: tuple[tuple[str, str | None], ...]

    @property
    def name(self) -> str:
        plain = "c." if len(self.factors) > 1 else ""
        return (
            "#".join(f"{plain}{column}" if level is None else f"{level}.{column}" for column, level in self.factors)
            or CONSTANT
        )

    @property
    def is_indicator(self) -> bool:
        return bool(self.factors) and all(level is not None for _, level in self.factors)


@dataclass(frozen=True)
class Design:
    """What the design matrices are made of: each parameter's regressors, and each factor's levels."""

    regressors: tuple[tuple[Regressor, ...], ...]
    levels: Mapping[str, tuple[str, ...]]
    computed: Computed = field(default_factory=Computed)

    @property
    def inputs(self) -> list[Input]:
        keys = self.inputs_of(itertools.chain(*self.regressors))
        return list(dict.fromkeys(keys + [Input(column, "level") for column in self.levels]))

    def inputs_of(self, regressors: Iterable[Regressor]) -> list[Input]:
        keys = [self.key_of(*factor) for regressor in regressors for factor in regressor.factors]
        return [
            each
            for key in keys
            for each in (self.computed.inputs_of(key.column) if key.reading == "computed" else [key])
        ]

    @property
    def required_columns(self) -> list[str]:
        """The columns in which a missing value drops the row."""
        named = {column for regressor in itertools.chain(*self.regressors) for column, _ in regressor.factors}
        optional = self.computed.symbols.tested_for_missing - named - self.levels.keys()
        return list(dict.fromkeys(key.column for key in self.inputs if key.column not in optional))

    def key_of(self, column: str, level: str | None) -> Input:
        return Input(
            column, "level" if level is not None else "computed" if column in self.computed.expressions else "value"
        )

    def column(self, regressor: Regressor, values: Values) -> Any:
        """Compute the regressor's value in each row. The constant is the number 1."""
        parts = [
            values[self.key_of(column, None)]
            if level is None
            else values[Input(column, "level")] == self.levels[column].index(level)
            for column, level in regressor.factors
        ]
        return math.prod(parts[1:], start=parts[0]) if parts else 1.0

    def matrix(self, parameter: int, values: Values, rows: int) -> DesignMatrix | None:
        """Build the design matrix, regressors × rows, or return None for a parameter that is only a constant."""
        regressors = self.regressors[parameter]
        if regressors == (Regressor(()),):
            return None
        if self._is_sparse[parameter]:
            return self._sparse_matrix(regressors, values, rows)
        if len(regressors) * rows > _limits.DESIGN_CELLS:
            raise DataError(
                f"{rows:,} rows × {len(regressors):,} regressors is over the limit of {_limits.DESIGN_CELLS:,} cells"
            )
        matrix = np.empty((len(regressors), rows))
        for position, regressor in enumerate(regressors):
            matrix[position] = self.column(regressor, values)
        return matrix

    @cached_property
    def _is_sparse(self) -> list[bool]:
        """Whether each parameter's matrix is sparse. Only indicators can do without whitening, which would fill it."""
        others = [[regressor for regressor in own if not regressor.is_indicator] for own in self.regressors]
        return [
            len(own) - len(rest) >= _MANY_INDICATORS > len(rest) and not any(map(_is_of_a_smooth, rest))
            for own, rest in zip(self.regressors, others, strict=True)
        ]

    def _sparse_matrix(self, regressors: Sequence[Regressor], values: Values, rows: int) -> DesignMatrix:
        from scipy import sparse

        terms: dict[tuple[str, ...], list[int]] = {}
        entries = []
        for position, regressor in enumerate(regressors):
            if regressor.is_indicator:
                terms.setdefault(tuple(column for column, _ in regressor.factors), []).append(position)
            else:
                entries.append(
                    (np.full(rows, position), np.arange(rows), np.ones(rows) * self.column(regressor, values))
                )
        for columns, positions in terms.items():
            code_of = [{level: code for code, level in enumerate(self.levels[column])} for column in columns]
            cells_of_term = [
                [float(codes[str(level)]) for codes, (_, level) in zip(code_of, regressors[place].factors, strict=True)]
                for place in positions
            ]
            of_rows = pd.MultiIndex.from_arrays(
                [np.broadcast_to(values[Input(name, "level")], rows) for name in columns]
            )
            found = pd.MultiIndex.from_arrays(np.transpose(cells_of_term)).get_indexer(of_rows)
            row = np.flatnonzero(found >= 0)
            entries.append((np.array(positions)[found[row]], row, np.ones(len(row))))
        regressor_of, row_of, numbers = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((numbers, (regressor_of, row_of)), shape=(len(regressors), rows))


def _is_of_a_smooth(regressor: Regressor) -> bool:
    return any(column.startswith(SMOOTH) for column, _ in regressor.factors)


def as_array(design: DesignMatrix) -> Floats:
    return design if isinstance(design, np.ndarray) else np.asarray(design.toarray())


def _too_many_coefficients(parameter: Parameter, reason: str) -> ModelError:
    return parameter.span.error(
        f"the model is over the limit of {_limits.COEFFICIENTS:,} coefficients{reason and ': ' + reason}"
    )


def check_fewest_coefficients(parameters: Sequence[Parameter], table: Table) -> None:
    """Refuse too large a model before any column is read, counting one coefficient for each term."""
    total = 0
    for parameter in parameters:
        terms = len(varlist.terms(parameter.varlist, table)) if parameter.varlist else 0
        total += (terms + parameter.has_constant) * len(parameter.equations)
        if total > _limits.COEFFICIENTS:
            raise _too_many_coefficients(parameter, f"{len(parameter.equations):,} × {terms:,} terms" if terms else "")


def plan_design(parameters: Sequence[Parameter], table: Table | None, computed: Computed) -> Design:
    """Settle the regressors and levels. Without a table, every variable must be a plain name, and is numeric."""
    levels: dict[str, tuple[str, ...]] = {}
    regressors = []
    total = 0
    for parameter in parameters:
        terms = varlist.terms(parameter.varlist, table) if parameter.varlist else []
        typed = [tuple(_typed(variable, table, levels) for variable in term) for term in terms]
        if parameter.varlist and table is not None:
            typed = _with_one_base(typed, parameter.varlist, table)
            typed = [tuple(_with_level_found(variable, table, levels) for variable in term) for term in typed]
            _warn_of_columns_before_brackets(parameter.varlist, table)
        present = set(map(varlist.signature, typed))
        of_parameter: list[Regressor] = []
        for term in typed:
            choices = _choices(term, present, levels, parameter, computed)
            # Less one, for a cell of base levels.
            fewest = len(of_parameter) + math.prod(map(len, choices)) - 1
            if total + fewest * len(parameter.equations) > _limits.COEFFICIENTS:
                raise _too_many_coefficients(parameter, _sizes(term, levels))
            of_parameter += [
                Regressor(factors) for factors in itertools.product(*choices) if factors != _base_cell(term, levels)
            ]
        of_parameter = list(dict.fromkeys(of_parameter))
        regressors.append((*of_parameter, Regressor(())) if parameter.has_constant else tuple(of_parameter))
        if not regressors[-1]:
            raise parameter.span.error(
                "nothing is left of this equation: each of its factors has only one level in the data"
            )
        total += len(regressors[-1]) * len(parameter.equations)
        if total > _limits.COEFFICIENTS:
            raise _too_many_coefficients(parameter, _sizes(itertools.chain(*typed), levels))
    return Design(tuple(regressors), levels, computed)


def _warn_of_columns_before_brackets(written: Node, table: Table) -> None:
    for call in varlist.columns_before_brackets(written, table):
        problem = (
            f"the data have a column '{call.word}', so this is read as that column and a list in brackets, and not as "
            "a function; put a space before the bracket, or rename the column"
        )
        caution(str(call.span.error(problem)))


def _with_level_found(
    variable: varlist.Variable, table: Table, levels: Mapping[str, tuple[str, ...]]
) -> varlist.Variable:
    """Replace ib(last) and ib("Low") by "ib=" and the level itself."""
    if not variable.operator.startswith("ib("):
        return variable
    written, known = variable.operator[3:-1].strip(), levels[variable.column]
    by_label = {label: code for code, label in table.labels_of(variable.column).items() if label not in known}
    text = " ".join(written.strip('"').split())
    level = {"first": known[0], "last": known[-1]}.get(written, by_label.get(text, text))
    return varlist.Variable(variable.column, f"ib={level}")


def _sizes(variables: Iterable[varlist.Variable], levels: Mapping[str, tuple[str, ...]]) -> str:
    factors = dict.fromkeys(variable.column for variable in variables if variable.operator != "c")
    return listing(f"{column} has {len(levels[column]):,} levels" for column in factors)


def _with_one_base(terms: list[varlist.Term], written: Node, table: Table) -> list[varlist.Term]:
    """Apply a base level that is stated in one term to that variable throughout the list, as Stata does."""
    bases = varlist.stated_bases(written, table)
    for position, operators in bases.items():
        if len(set(operators)) > 1:
            name = table.names[position]
            stated = listing(f"{operator}.{name}" for operator in operators)
            caution(str(written.span.error(f"{stated} name different bases, so each term keeps its own; state one")))

    def with_base(variable: varlist.Variable) -> varlist.Variable:
        stated = bases.get(table.position(variable.column)) if variable.operator == "i" else None
        return varlist.Variable(variable.column, stated[0]) if stated else variable

    return [tuple(map(with_base, term)) for term in terms]


def _typed(variable: varlist.Variable, table: Table | None, levels: dict[str, tuple[str, ...]]) -> varlist.Variable:
    """Decide whether a variable is continuous or a factor, and add a factor's levels to `levels`."""
    column, operator = variable.column, variable.operator
    if table is None or variable.call:
        return replace(variable, operator="c")
    if not operator and len(table.labels_of(column)) > 2 and not table.is_text(column):
        caution(
            f"'{column}' has value labels but is used as a number, as in Stata; "
            f"write i.{column} or c.{column} to settle it"
        )
    operator = operator or ("i" if table.is_text(column) else "c")
    if operator != "c" and column not in levels:
        levels[column] = levels_of(table, column)
        if len(levels[column]) == 1:
            caution(f"'{column}' has the one level {levels[column][0]} in the rows used, so it gets no coefficient")
    return varlist.Variable(column, operator)


def _base(variable: varlist.Variable, levels: Mapping[str, tuple[str, ...]]) -> str | None:
    stated = variable.operator[2:].removeprefix("=")
    return {"i": levels[variable.column][0], "ibn": None}.get(variable.operator, stated)


def _base_cell(term: varlist.Term, levels: Mapping[str, tuple[str, ...]]) -> tuple[tuple[str, str | None], ...] | None:
    """Return the cell in which all of a term's factors are at their base, which the constant covers.

    A term with any other kind of variable has none.
    """
    if any(variable.role != "i" for variable in term):
        return None
    return tuple((variable.column, _base(variable, levels)) for variable in term)


def _choices(
    term: varlist.Term,
    present: set[tuple[tuple[str, str], ...]],
    levels: Mapping[str, tuple[str, ...]],
    parameter: Parameter,
    computed: Computed,
) -> list[list[tuple[str, str | None]]]:
    """List the regressors of each variable in a term, whose products are the term's regressors.

    A factor drops its base level where the term without that factor is also in the equation.
    """
    choices: list[list[tuple[str, str | None]]] = []
    place = parameter.varlist.span if parameter.varlist else parameter.span
    for position, variable in enumerate(term):
        if variable.operator == "c":
            if not variable.call and variable.column in computed.expressions:
                raise place.error(f"'{variable.column}' is both a column and a computed covariate; rename the column")
            names = computed.columns[variable.column] if variable.call else [variable.column]
            choices.append([(name, None) for name in names])
            continue
        known = levels[variable.column]
        if variable.role != "i":
            if variable.role[1:] not in known:
                raise place.error(f"'{variable.column}' has no level {variable.role[1:]}, only {listing(known)}")
            choices.append([(variable.column, variable.role[1:])])
            continue
        if (base := _base(variable, levels)) is not None and base not in known:
            raise place.error(f"'{variable.column}' has no level {base} to be the base, only {listing(known)}")
        covered = varlist.signature(term[:position] + term[position + 1 :]) in present
        choices.append([(variable.column, level) for level in known if not (covered and level == base)])
    return choices


def read_inputs(table: Table, inputs: Iterable[Input], levels: Mapping[str, Sequence[str]]) -> dict[Input, Floats]:
    """Read each input as numbers, with NaN where its column is missing."""
    values = {}
    for key in inputs:
        if key.reading == "level":
            values[key] = level_codes(table, key.column, levels[key.column])
        elif key.reading == "missing":
            values[key] = table.is_missing(key.column).astype(float)
        elif key.reading == "equals":
            column = table.distinct(key.column)
            labelled = [code for code, label in table.labels_of(key.column).items() if label == key.text]
            number = cells.as_number(key.text) if table.is_stored_as_numbers(key.column) else None
            wanted = {cells.as_text(key.text), cells.as_text(number), *labelled}
            values[key] = np.array([*(text in wanted for text in column.texts), np.nan], dtype=float)[column.codes]
        else:
            values[key] = table.numbers(key.column)
    return values
