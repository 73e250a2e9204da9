"""The log-likelihood of rows with a coarsened outcome."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._families.categorical.outcomes import Outcomes
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formula_cells import possible_cells
from pccdsl._likelihood.formula_set import FormulaSet
from pccdsl._likelihood.logsum import LogSumChunk
from pccdsl._likelihood.outcome import Outcome
from pccdsl._likelihood.rows import Rows
from pccdsl._parallel.lanes import map_in_lanes

if TYPE_CHECKING:
    from pccdsl._families.categorical.model import CategoricalModel


class CoarsenedLikelihood(RowLikelihood):
    """Σ_i weight_i [ln Σ_k w_ik f_k − ln Σ_k f_k].

    The first sum runs over a row's possible categories only. The second is taken once for each distinct set of
    covariates, and not at all if the model is `exact` or telescopes.
    """

    model: CategoricalModel
    outcome: Outcomes

    def __init__(
        self, model: CategoricalModel, expressions: FormulaSet, rows: Rows, outcome: Outcome, weights: Floats
    ) -> None:
        assert isinstance(outcome, Outcomes)
        self.expressions = expressions
        cells_per_row = float(np.count_nonzero(outcome.weights, axis=1)[outcome.patterns].mean())

        def chunk_of(span: slice) -> LogSumChunk:
            part, patterns = rows.take(span), outcome.patterns[span]
            return expressions.chunk(span, part, possible_cells(expressions.formulas, part, outcome.weights, patterns))

        chunks = map_in_lanes(chunk_of, expressions.spans(rows.count, cells_per_row))
        super().__init__(model, rows, outcome, weights, chunks)
        if not model.is_normalised:
            self.normalisers = expressions.whole_chunks(self.settings[0])

    def on(self, rows: Rows, outcome: Outcome, weights: Floats) -> CoarsenedLikelihood:
        """With the same size of kernel, so that nothing is compiled again."""
        return CoarsenedLikelihood(self.model, self.expressions, rows, outcome, weights)
