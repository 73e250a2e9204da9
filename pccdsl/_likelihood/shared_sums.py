"""The sums that `_lower/series.py` has taken out of formulas, in some rows at one value of the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._likelihood.formula_cells import AllCells, Cells
from pccdsl._likelihood.formulas import SharedSums
from pccdsl._likelihood.jax_form import weighted_sums
from pccdsl._likelihood.rows import Rows
from pccdsl._lower.kernel import Jets


@dataclass(frozen=True, eq=False)
class SumsAt:
    """`jets` are those of the terms, whose `cells` are terms × rows. `weights` is sums × terms."""

    weights: Floats
    cells: AllCells
    jets: Jets

    def take(self, rows: Rows, row: Indices) -> SumsAt:
        """For first derivatives in `rows`, which are those numbered `row` here."""
        jets = Jets(self.jets.value[:, :0], self.jets.first[..., row], None)
        return replace(self, cells=AllCells(self.cells.formula, rows), jets=jets)


def sums_in(cells: Sequence[Cells]) -> dict[int, SharedSums]:
    return {parameter: sums for part in cells for parameter, sums in part.formula.sums.items()}


def with_sums(
    predictors: Sequence[Floats], cells: Sequence[Cells], order: int, workload: int
) -> tuple[dict[int, Floats], dict[int, SumsAt]]:
    """The predictors by parameter, now with the sums that these cells need, as sums × rows; and their derivatives."""
    extended, found = dict(enumerate(predictors)), {}
    for parameter, sums in sums_in(cells).items():
        terms = AllCells(sums.terms, cells[0].rows)
        found[parameter] = SumsAt(sums.weights, terms, terms.jets(predictors, order, workload))
        extended[parameter] = weighted_sums(sums.weights, found[parameter].jets.value, np)
    return extended, found
