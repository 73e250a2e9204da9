"""Formulas of one model, ready to be evaluated on any rows, chunk by chunk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.assembly import PairIndex
from pccdsl._likelihood.coefficients import Coefficients
from pccdsl._likelihood.formula_cells import AllCells, Cells
from pccdsl._likelihood.formulas import Formula
from pccdsl._likelihood.logsum import LogSumChunk
from pccdsl._likelihood.rows import Rows
from pccdsl._likelihood.shared_sums import with_sums
from pccdsl._parallel.lanes import map_in_lanes

_CHUNK_CELLS = 32_768
_CHUNK_SCORES = 1_000_000


class FormulaSet:
    """`count` expressions, such as the categories' probabilities. `workload` is as the kernels take it."""

    def __init__(self, formulas: Sequence[Formula], coefficients: Coefficients, expected_rows: int) -> None:
        self.formulas, self.coefficients = formulas, coefficients
        self.count = sum(len(formula.template.members) for formula in formulas)
        shared = {sums for formula in formulas for sums in formula.sums.values()}
        self.shared_terms = sum(sums.weights.shape[1] for sums in shared)
        self.workload = max(1, expected_rows * min(self.count, 4))
        self.index = PairIndex(formulas, coefficients.blocks)

    def spans(self, rows: int, cells_per_row: float) -> list[slice]:
        """Runs of rows whose cells and scores fit the processor's cache."""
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
        """With every expression in every row."""
        parts = [(span, rows.take(span)) for span in self.spans(rows.count, self.count)]
        return [self.chunk(span, part, [AllCells(formula, part) for formula in self.formulas]) for span, part in parts]

    def values(self, rows: Rows, coefficients: Floats) -> Floats:
        """Expressions × rows. Scaled formulas give logarithms: −∞ for 0, and NaN for a negative value."""
        values = np.empty((self.count, rows.count))

        def fill(chunk: LogSumChunk) -> None:
            own = chunk.rows.predictors(self.coefficients.blocks, coefficients)
            predictors, _ = with_sums(own, chunk.cells, 0, self.workload)
            for cells in chunk.cells:
                values[cells.formula.template.members, chunk.span] = cells.jets(predictors, 0, self.workload).value

        map_in_lanes(fill, self.whole_chunks(rows))
        return values
