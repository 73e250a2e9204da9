"""Cells: the pairs of a row and a member at which one formula is evaluated, and the sums that formulas share.

A formula's members are the expressions that it stands for, such as several categories' probabilities. `AllCells` holds
arrays as members × rows. `SomeCells` holds flat arrays, for the categories that rows can be in.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._expand.symbols import Input
from pccdsl._likelihood.formulas.formula import Formula, SharedSums
from pccdsl._likelihood.formulas.jax_form import weighted_sums
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower import kernel
from pccdsl._lower.kernel import Jets


class Cells(ABC):
    """The cells of one formula in some rows. An array with a value for each cell has the given `shape`."""

    shape: tuple[int, ...]
    log_weights: Floats | None = None

    def __init__(self, formula: Formula, rows: Rows) -> None:
        self.formula, self.rows = formula, rows

    def jets(
        self, predictors: Sequence[Floats] | Mapping[int, Floats], order: int, workload: int = 0, in_sum: bool = False
    ) -> kernel.Jets:
        """Evaluate the formula in each cell, with its derivatives in the slots up to `order`."""
        template, program = self.formula.template, self.formula.program
        arguments = np.empty((program.arguments, *self.shape))
        for slot, (parameter, elements) in enumerate(zip(template.parameters, template.elements, strict=True)):
            table = predictors[parameter]
            arguments[slot] = self.of_members(table[elements]) if table.ndim == 1 else self.gather(table, elements)
        for place, constants in enumerate(template.constants, program.slots):
            arguments[place] = self.of_members(constants)
        for place, key in enumerate(template.inputs, program.arguments - len(template.inputs)):
            arguments[place] = self.input(key)
        cells = math.prod(self.shape)
        jets = kernel.evaluate(program, arguments.reshape(program.arguments, cells), order, workload, in_sum)
        if len(self.shape) == 1:
            return jets
        second = None if jets.second is None else jets.second.reshape(-1, *self.shape)
        return kernel.Jets(jets.value.reshape(self.shape), jets.first.reshape(len(jets.first), *self.shape), second)

    def input(self, key: Input) -> Any:
        return self.of_rows(self.rows.inputs[key])

    def rows_and_members(self) -> tuple[Indices, Indices]:
        """Return the row and the member of each cell, as flat arrays."""
        rows, members = np.arange(self.rows.count), np.arange(len(self.formula.template.members))
        row, member = np.broadcast_arrays(self.of_rows(rows), self.of_members(members))
        return row.ravel(), member.ravel()

    @abstractmethod
    def of_rows(self, values: Any) -> Any:
        """Spread a value for each row over the cells."""

    @abstractmethod
    def of_members(self, values: Any) -> Any:
        """Spread a value for each member over the cells."""

    @abstractmethod
    def gather(self, table: Floats, entries: Indices) -> Floats:
        """Return table[entries[member], row] for each cell."""

    @abstractmethod
    def scatter(self, table: Floats, entries: Indices, values: Floats) -> None:
        """Add each cell's value to table[entries[member], row]."""

    @abstractmethod
    def sum_by_row(self, values: Floats) -> Floats: ...

    @abstractmethod
    def sum_by_member(self, values: Floats) -> Floats: ...

    @abstractmethod
    def raise_to_max(self, highest: Floats, values: Floats) -> None:
        """Raise each row's entry of `highest`, in place, to the largest value among its cells."""


class AllCells(Cells):
    """Every member in every row."""

    def __init__(self, formula: Formula, rows: Rows) -> None:
        super().__init__(formula, rows)
        self.shape = (len(formula.template.members), rows.count)

    def of_rows(self, values: Any) -> Any:
        return values[None]

    def of_members(self, values: Any) -> Any:
        return values[:, None]

    def gather(self, table: Floats, entries: Indices) -> Floats:
        return table[entries[0]][None] if (entries == entries[0]).all() else table[entries]

    def scatter(self, table: Floats, entries: Indices, values: Floats) -> None:
        if (entries == entries[0]).all():
            table[entries[0]] += values.sum(axis=0)
        elif (np.diff(entries) == 1).all():
            table[entries[0] : entries[-1] + 1] += values
        else:
            for entry, row in zip(entries, values, strict=True):
                table[entry] += row

    def sum_by_row(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=0))

    def sum_by_member(self, values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1))

    def raise_to_max(self, highest: Floats, values: Floats) -> None:
        np.fmax(highest, values.max(axis=0), out=highest)


class SomeCells(Cells):
    """The cells listed by `row` and `member`, each with the log of its weight unless all weights are 1."""

    def __init__(self, formula: Formula, rows: Rows, row: Indices, member: Indices, log_weights: Floats | None) -> None:
        super().__init__(formula, rows)
        self.row, self.member, self.log_weights, self.shape = row, member, log_weights, row.shape

    def of_rows(self, values: Any) -> Any:
        return values.take(self.row)

    def of_members(self, values: Any) -> Any:
        return values.take(self.member)

    def _flat(self, table: Floats, entries: Indices) -> Indices:
        return self.row if len(table) == 1 else (entries * self.rows.count).take(self.member) + self.row

    def gather(self, table: Floats, entries: Indices) -> Floats:
        return table.take(self._flat(table, entries))

    def scatter(self, table: Floats, entries: Indices, values: Floats) -> None:
        np.add.at(table.reshape(-1), self._flat(table, entries), values)

    def sum_by_row(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.row, values, self.rows.count), dtype=float)

    def sum_by_member(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.member, values, len(self.formula.template.members)), dtype=float)

    def raise_to_max(self, highest: Floats, values: Floats) -> None:
        np.fmax.at(highest, self.row, values)


class CellsAt(SomeCells):
    """One expression in any rows, each cell with its own value of some inputs, such as the outcome {y}."""

    def __init__(
        self, formula: Formula, rows: Rows, row: Indices, own: Mapping[Input, Floats], log_weights: Floats | None = None
    ) -> None:
        super().__init__(formula, rows, row, np.zeros(len(row), np.intp), log_weights)
        self.own = own

    def input(self, key: Input) -> Any:
        return self.own[key] if key in self.own else super().input(key)

    def of_members(self, values: Any) -> Any:
        return values[0]

    def sum_by_member(self, values: Floats) -> Floats:
        return np.asarray(values.sum(keepdims=True))


def possible_cells(formulas: Sequence[Formula], rows: Rows, weights: Floats, patterns: Indices) -> list[Cells]:
    """List the cells whose weight is above 0. `weights` is patterns × categories, and `patterns` has each row's."""
    if len(weights) > len(patterns):
        weights, patterns = weights[patterns], np.arange(len(patterns))
    cells: list[Cells] = []
    for formula in formulas:
        of_members = weights[:, formula.template.members]
        pattern, member = np.nonzero(of_members)
        logs, sizes = np.log(of_members[pattern, member]), np.bincount(pattern, minlength=len(weights))
        in_rows = sizes.take(patterns)
        if len(row := np.repeat(np.arange(len(patterns)), in_rows)):
            # A row's cells are a run of its pattern's entries, and both runs end together.
            entry = (np.cumsum(sizes).take(patterns) - np.cumsum(in_rows)).take(row) + np.arange(len(row))
            own_logs = logs.take(entry) if logs.any() else logs
            cells.append(SomeCells(formula, rows, row, member.take(entry), own_logs if own_logs.any() else None))
    return cells


@dataclass(frozen=True, eq=False)
class SumsAt:
    """The values of sums that `_lower/like_terms.py` has taken out of formulas, at one value of the coefficients.

    `jets` are those of the terms, whose `cells` are terms × rows. `weights` is sums × terms.
    """

    weights: Floats
    cells: AllCells
    jets: Jets

    def take(self, rows: Rows, row: Indices) -> SumsAt:
        """Keep only the first derivatives, for the `rows` that are numbered `row` here."""
        jets = Jets(self.jets.value[:, :0], self.jets.first[..., row], None)
        return replace(self, cells=AllCells(self.cells.formula, rows), jets=jets)


def sums_in(cells: Sequence[Cells]) -> dict[int, SharedSums]:
    return {parameter: sums for part in cells for parameter, sums in part.formula.sums.items()}


def with_sums(
    predictors: Sequence[Floats], cells: Sequence[Cells], order: int, workload: int
) -> tuple[dict[int, Floats], dict[int, SumsAt]]:
    """Evaluate the shared sums that these cells need.

    Return the predictors by parameter, with the sums among them as sums × rows, and the sums' derivatives.
    """
    extended, found = dict(enumerate(predictors)), {}
    for parameter, sums in sums_in(cells).items():
        terms = AllCells(sums.terms, cells[0].rows)
        found[parameter] = SumsAt(sums.weights, terms, terms.jets(predictors, order, workload))
        extended[parameter] = weighted_sums(sums.weights, found[parameter].jets.value, np)
    return extended, found
