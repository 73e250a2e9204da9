"""Whether a likelihood is integrated over its factors or over its ordinal responses."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Floats
from pccdsl._families.probit.chunk import ProbitChunk, Rectangles
from pccdsl._families.probit.factor_chunk import FactorChunk
from pccdsl._families.probit.plan import DETERMINED
from pccdsl._families.probit.points import Rule
from pccdsl._likelihood.checksums import row_keys
from pccdsl._likelihood.rows import Rows

if TYPE_CHECKING:
    from pccdsl._families.probit.model import ProbitModel

_FEWEST_STAGES = 6
_ROWS_IN_A_TRIAL = 48
_NO_ERROR = 1e-4


def is_better_over_factors(model: ProbitModel, rows: Rows, responses: Floats, coefficients: Floats, rule: Rule) -> bool:
    """By a trial of both ways on a few rows, unless only one of them suits the model."""
    if len(responses) > _limits.RESPONSES_IN_PAIRS:
        return True
    rank, stages = model.correlations.rank, int(model.is_ordinal.sum())
    # A plan that neglects nothing is meant to hold at any coefficients, and a trial at these says nothing of others.
    if not rank or not rule.neglect or model.df_block is not None or stages < max(_FEWEST_STAGES, 2 * rank + 2):
        return False
    if not rows.count:
        return False
    # A response that the factors all but determine is a cliff or a spike among them.
    if not (model.loadings(coefficients) ** 2).sum(axis=1).max() < 1 - DETERMINED:
        return False
    # Chosen by their content, so that the order of the rows does not matter.
    chosen = np.argsort(row_keys([*responses.reshape(-1, rows.count), *rows.inputs.values()]))[:_ROWS_IN_A_TRIAL]
    few, span, rule = Rectangles(model, rows.take(chosen), responses[:, :, chosen]), slice(0, len(chosen)), Rule()
    over_factors = _error(FactorChunk.planned(span, few, coefficients, rule, rule), coefficients)
    if over_factors < _NO_ERROR:
        return True
    over_stages = _error(ProbitChunk(span, few, few.plan(coefficients, rule), rule, rule), coefficients)
    # A point over the stages costs more, chiefly in the Hessian. An error falls as the points to the power 0.75.
    return bool(over_factors < over_stages * (stages / 3) ** 0.75)


def _error(chunk: FactorChunk | ProbitChunk, coefficients: Floats) -> float:
    """The root mean square difference of two independent estimates, in the rows that are possible."""
    with np.errstate(all="ignore"):
        first, second = (replace(chunk, rule=Rule(seed=seed)).at(coefficients, False).values for seed in (0, 1))
        return float(np.sqrt(np.mean(np.where(np.isfinite(first), first - second, 0) ** 2)))
