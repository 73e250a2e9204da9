"""Derivatives for many bootstrap draws at once, in a model without covariates.

Such a model has only K cells. They come from the fit's own kernels, and the sums over rows are matrix products.
"""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._families.categorical.likelihood import CoarsenedLikelihood
from pccdsl._likelihood.formula_cells import AllCells
from pccdsl._likelihood.rows import Rows
from pccdsl._lower.kernel import slot_pairs


def batch_derivatives(likelihood: CoarsenedLikelihood, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Gradients and Hessians. The arguments have a row for each draw."""
    expressions, (draws, size) = likelihood.expressions, coefficients.shape
    blocks, count = expressions.coefficients.blocks, expressions.count
    predictors = [coefficients[:, block.positions[:, 0]].T for block in blocks]
    logs, slopes, bends = np.empty((count, draws)), np.zeros((count, size, draws)), np.zeros((count, size, size, draws))
    for formula in expressions.formulas:
        template = formula.template
        jets = AllCells(formula, Rows(draws, {}, ())).jets(predictors, 2, expressions.workload, in_sum=True)
        places = [
            blocks[parameter].positions[elements, 0]
            for parameter, elements in zip(template.parameters, template.elements, strict=True)
        ]
        logs[template.members] = jets.value
        for place, first in zip(places, jets.first, strict=True):
            slopes[template.members, place] = first
        for number, (s, t) in enumerate(slot_pairs(len(places))):
            second = jets.first[s] * jets.first[t] if jets.second is None else jets.second[number]
            bends[template.members, places[s], places[t]] = bends[template.members, places[t], places[s]] = second
    sizes, stated = np.exp(logs - logs.max(axis=0)).T, likelihood.outcome.weights[likelihood.outcome.patterns]
    slopes, sums, shares = slopes.transpose(2, 0, 1), sizes @ stated.T, sizes / sizes.sum(axis=1, keepdims=True)
    total = weights.sum(axis=1, keepdims=True) * (not likelihood.model.is_normalised)
    excess = sizes * ((weights / sums) @ stated) - total * shares
    together = ((weights / sums**2) @ (stated[:, :, None] * stated[:, None]).reshape(len(stated), -1)).reshape(
        draws, count, count
    )
    outer = total[:, :, None] * shares[:, :, None] * shares[:, None] - together * sizes[:, :, None] * sizes[:, None]
    return (excess[:, None] @ slopes)[:, 0], np.einsum("dk,kabd->dab", excess, bends) + slopes.mT @ outer @ slopes
