"""The formulas of one model on any rows, chunk by chunk, and the logarithm of their weighted sum.

That log-sum-exp, ln Σ_k w_k f_k, is both the numerator of a row's likelihood and its normalising constant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.formulas.assembly import (
    Curvature,
    PairIndex,
    Slopes,
    Totals,
    add_products,
    curvature_across_sums,
)
from pccdsl._likelihood.formulas.cells import AllCells, Cells, sums_in, with_sums
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.kernel import compile_fully, slot_pairs
from pccdsl._lower.program import Program
from pccdsl._parallel.lanes import map_in_lanes

_CHUNK_CELLS = 32_768
"""The rows in a chunk with one cell for each. More would overflow the processor's cache, and fewer cost more calls."""
_CHUNK_SCORES = 1_000_000
"""The most rows × coefficients in a chunk, which keeps its scores within 8 MB."""
_SAFE_EXPONENT = 600
"""Logs smaller than this in size are exponentiated without subtracting their maximum. exp() overflows near 709."""


class FormulaSet:
    """The formulas of `count` expressions, such as the categories' probabilities.

    `workload` is the expected number of cells, by which the kernels decide whether to be optimised.
    """

    def __init__(self, formulas: Sequence[Formula], coefficients: Coefficients, expected_rows: int) -> None:
        self.formulas, self.coefficients, self.expected_rows = formulas, coefficients, expected_rows
        self.count = sum(len(formula.template.members) for formula in formulas)
        shared = {sums for formula in formulas for sums in formula.sums.values()}
        self.shared_terms = sum(sums.weights.shape[1] for sums in shared)
        with_terms = [*formulas, *(sums.terms for sums in shared)]
        self.inputs = {key for formula in with_terms for key in formula.template.inputs}
        self.workload = max(1, expected_rows * min(self.count, 4))
        self.index = PairIndex(formulas, coefficients.blocks)

    def of_other(self, formulas: Sequence[Formula]) -> FormulaSet:
        """Prepare other formulas with the same workload, so that those with the same programs share their kernels."""
        other = FormulaSet(formulas, self.coefficients, self.expected_rows)
        other.workload = self.workload
        return other

    def spans(self, rows: int, cells_per_row: float) -> list[slice]:
        """Split the rows into runs whose cells and scores fit the processor's cache."""
        cells_per_row += self.shared_terms
        most = min(
            _CHUNK_CELLS / cells_per_row**0.5,
            2 * _CHUNK_CELLS / cells_per_row,
            _CHUNK_SCORES / (1 + len(self.coefficients)),
        )
        size = max(16, int(most))
        return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    def chunk(self, span: slice, rows: Rows, cells: Sequence[Cells]) -> LogSumChunk:
        return LogSumChunk(span, rows, cells, self.index, self.workload)

    def whole_chunks(self, rows: Rows) -> list[LogSumChunk]:
        """Build chunks in which every expression is evaluated in every row."""
        parts = [(span, rows.take(span)) for span in self.spans(rows.count, self.count)]
        return [self.chunk(span, part, [AllCells(formula, part) for formula in self.formulas]) for span, part in parts]

    def values(self, rows: Rows, coefficients: Floats) -> Floats:
        """Evaluate as expressions × rows. Scaled formulas give logs: −∞ for 0, and NaN for a negative value."""
        values = np.empty((self.count, rows.count))

        def fill(chunk: LogSumChunk) -> None:
            own = chunk.rows.predictors(self.coefficients.blocks, coefficients)
            predictors, _ = with_sums(own, chunk.cells, 0, self.workload)
            for cells in chunk.cells:
                values[cells.formula.template.members, chunk.span] = cells.jets(predictors, 0, self.workload).value

        map_in_lanes(fill, self.whole_chunks(rows))
        return values


class LogSum:
    """The log of each row's weighted sum of cells, at one value of the coefficients.

    `shares` are each cell's part of its row's sum. They are None if no row has several cells, or if `order` is 0.
    """

    def __init__(self, chunk: LogSumChunk, coefficients: Floats, order: int, workload: int) -> None:
        cells, rows, index = chunk.cells, chunk.rows, chunk.index
        self.cells, self.rows, self.index = cells, rows, index
        predictors, self.sums = with_sums(rows.predictors(index.blocks, coefficients), cells, order, workload)
        is_sum = sum(math.prod(part.shape) for part in cells) > rows.count
        self.jets = [part.jets(predictors, order, workload, is_sum) for part in cells]
        logs = [
            jets.value if part.log_weights is None else jets.value + part.log_weights
            for part, jets in zip(cells, self.jets, strict=True)
        ]
        self.shares: list[Floats] | None = None
        if not is_sum:
            self.values: Floats = sum(part.sum_by_row(array) for part, array in zip(cells, logs, strict=True))  # type: ignore[assignment]
            return
        top = None
        if not all(array.min() > -_SAFE_EXPONENT and array.max() < _SAFE_EXPONENT for array in logs):
            top = np.full(rows.count, -np.inf)
            for part, array in zip(cells, logs, strict=True):
                part.raise_to_max(top, array)
            top[np.isinf(top)] = 0
            logs = [array - part.of_rows(top) for part, array in zip(cells, logs, strict=True)]
        terms = [np.exp(array) for array in logs]
        sums = np.sum([part.sum_by_row(array) for part, array in zip(cells, terms, strict=True)], axis=0)
        self.values = np.log(sums) if top is None else np.log(sums) + top
        if not order:
            return
        inverse = 1 / sums
        self.shares = [
            np.multiply(array, part.of_rows(inverse), out=array) for part, array in zip(cells, terms, strict=True)
        ]

    def slopes(self, by_row: bool) -> Slopes:
        return Slopes(self.index.blocks, self.rows, by_row, self.sums)

    def scores(self) -> Floats:
        """Return each row's gradient, as coefficients × rows."""
        return self._slopes_by_row().finish()

    def _slopes_by_row(self) -> Slopes:
        slopes = self.slopes(by_row=True)
        for number, (cells, jets) in enumerate(zip(self.cells, self.jets, strict=True)):
            for slot, first in enumerate(jets.first):
                slopes.add(cells, slot, first if self.shares is None else first * self.shares[number])
        return slopes

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        """Add `sign` times the weighted gradient and Hessian to `totals`."""
        signed = sign * weights
        slopes = self.slopes(by_row=False)
        curvature = Curvature(self.index, self.rows, totals.half_hessian)
        for position, (cells, jets) in enumerate(zip(self.cells, self.jets, strict=True)):
            weight = cells.of_rows(signed) if self.shares is None else cells.of_rows(signed) * self.shares[position]
            weighted = weight * jets.first
            is_shared = [parameter in self.sums for parameter in cells.formula.template.parameters]
            for slot, values in enumerate(weighted):
                if self.shares is None or is_shared[slot]:
                    slopes.add(cells, slot, values)
            if self.shares is None and jets.second is None:
                continue
            across: dict[tuple[int, int], Floats] = {}
            for number, (s, t) in enumerate(slot_pairs(len(weighted))):
                values = weight * jets.second[number] if jets.second is not None else weighted[s] * jets.first[t]
                if s == t:
                    values *= 0.5
                if not (is_shared[s] or is_shared[t]):
                    curvature.add(cells, number, values)
                elif values.any():
                    across[(s, t) if is_shared[s] else (t, s)] = values
            if across:
                totals.half_hessian += curvature_across_sums(self.index.blocks, cells, self.sums, across)
        for parameter, sums in self.sums.items():
            if sums.jets.second is not None:
                by_term = sums.weights.T @ slopes.by_sum[parameter]
                for number, (s, t) in enumerate(slot_pairs(len(sums.jets.first))):
                    curvature.add(sums.cells, number, by_term * sums.jets.second[number] * (0.5 if s == t else 1))
        curvature.finish()
        if self.shares is None:
            totals.gradient += slopes.finish()
            return
        # The Hessian of a log-sum is the shares' mean of f″/f, less the outer product of the row's score.
        scores = self._slopes_by_row().as_design()
        totals.gradient += scores @ signed
        if isinstance(scores, np.ndarray):
            # A product with its own transpose costs half.
            scores *= np.sqrt(weights)
            totals.half_hessian -= (0.5 * sign) * (scores @ scores.T)
        else:
            add_products(totals.half_hessian, scores, -0.5 * signed, scores)


@dataclass(frozen=True, eq=False)
class LogSumChunk:
    """A chunk of the engine for any likelihood that is one scaled formula in each row, or a weighted sum of such."""

    span: slice
    rows: Rows
    cells: Sequence[Cells]
    index: PairIndex
    workload: int

    @cached_property
    def _programs(self) -> list[Program]:
        formulas = [*(cells.formula for cells in self.cells), *(sums.terms for sums in sums_in(self.cells).values())]
        return [formula.program for formula in formulas]

    def at(self, coefficients: Floats, with_derivatives: bool = True) -> LogSum:
        # One kernel serves both cases, since a second compilation would cost more than the derivatives do.
        compile_fully(self._programs, self.workload, with_derivatives)
        # But quadrature asks for so many values alone that a kernel for them may repay its compilation.
        workload = 0 if self.rows.will_change and not with_derivatives else self.workload
        return LogSum(self, coefficients, 2 if with_derivatives else 0, workload)

    def with_scores_only(self, coefficients: Floats) -> LogSum:
        """Evaluate with first derivatives only. Results have formulas of their own, and Hessians compile slowly."""
        return LogSum(self, coefficients, 1, self.workload)
