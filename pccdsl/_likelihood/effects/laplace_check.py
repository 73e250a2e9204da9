"""How far Laplace's approximation is off, by importance sampling from the normal distribution that it assumes.

Weights over thousands of effects at once would be useless. So each part is taken in turn, group by group, with the
other parts held at their modes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pccdsl._arrays import Floats
from pccdsl._likelihood.effects.adaptive_rule import around, hermite_rule, toward_mode
from pccdsl._likelihood.effects.channels import ChannelLikelihood
from pccdsl._likelihood.effects.grouping import of_groups
from pccdsl._likelihood.effects.laplace import LaplaceLikelihood
from pccdsl._likelihood.effects.laplace_point import LaplacePoint

_MOST_ROWS = 8_000
_NODES = {1: 15, 2: 7, 3: 5}
_DRAWS = 200
_STRETCH = 0.05


@dataclass(frozen=True)
class LaplaceError:
    """What the log-likelihood lacks, and that term's slope in the logarithm of each part's sds."""

    loglik: float
    slopes: list[float]


def laplace_error(likelihood: LaplaceLikelihood, coefficients: Floats) -> LaplaceError:
    if (point := likelihood.point(coefficients)) is None:
        return LaplaceError(np.nan, [np.nan] * len(likelihood.layout.parts))
    with np.errstate(all="ignore"):
        errors = np.array([_of_part(likelihood, point, part) for part in range(len(likelihood.layout.parts))])
    return LaplaceError(float(errors.mean(axis=1).sum()), ((errors[:, 1] - errors[:, 0]) / (2 * _STRETCH)).tolist())


def _of_part(likelihood: LaplaceLikelihood, point: LaplacePoint, part: int) -> list[float]:
    """With the part's sds a little smaller, and a little larger. On large data, from a sample of its groups."""
    codes, span, places = (
        likelihood.of_distinct.codes[part],
        likelihood.layout.spans[part],
        likelihood.pattern.places[part],
    )
    count, size = min(len(places), max(10, len(places) * _MOST_ROWS // len(codes))), places.shape[1]
    chosen = np.sort(np.random.default_rng(0).choice(len(places), count, replace=False))
    row = np.flatnonzero(np.isin(codes, chosen))
    groups, rows = (
        np.searchsorted(chosen, codes[row]),
        ChannelLikelihood(likelihood.by_row, likelihood.distinct[row], likelihood.repeats[row]),
    )
    loadings, modes = (
        np.broadcast_to(point.loadings, (*point.loadings.shape[:2], len(codes)))[:, span, row],
        point.mode[places[chosen]],
    )
    of_the_others = point.channels[:, row] - np.einsum("cjn,nj->cn", loadings, modes[groups])
    weights = likelihood.weights[of_groups(likelihood.of_distinct.units, codes)[chosen]] * len(places) / count

    def error(stretch: float) -> float:
        def log_joint(effects: Floats) -> Floats:
            channels = (of_the_others + stretch * np.einsum("cjn,nj->cn", loadings, each[groups]) for each in effects)
            sums = [np.bincount(groups, rows.values(point.coefficients, each)) for each in channels]
            return np.asarray(np.array(sums) - (effects**2).sum(axis=2) / 2)

        search = modes / stretch, 0 * modes, np.tile(0.3 * np.eye(size), (count, 1, 1)), np.full(count, -np.inf)
        for _ in range(3):
            search = toward_mode(log_joint, search, np)
        mode, _, spread, at_the_mode = search
        effects, log_weights = _sample(mode, spread)
        return float(weights @ (scipy.special.logsumexp(log_joint(effects) + log_weights, axis=0) - at_the_mode))

    return [error(np.exp(side * _STRETCH)) for side in (-1, 1)]


def _sample(mode: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Effects, and the logs of their weights. In few dimensions, Gauss and Hermite's nodes beat random draws."""
    if (size := mode.shape[1]) in _NODES:
        points, log_weights = hermite_rule(_NODES[size], size)
        return around(mode, spread, points), log_weights[:, None]
    draws = np.random.default_rng(1).normal(size=(_DRAWS // 2, *mode.shape))
    draws = np.concatenate([draws, -draws])
    return mode + np.einsum("gij,kgj->kgi", spread, draws), (draws**2).sum(axis=2) / 2 - np.log(_DRAWS)
