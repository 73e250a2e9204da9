"""How each row's rectangle is to be integrated: which responses matter together, in what order, and with what tilt.

A plan is made at one value of the coefficients and then held, so that the log-likelihood is a smooth function.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, stdtr

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.probit.over_stages.tails import ScalePlan
from pccdsl._families.probit.points import SimulationSettings
from pccdsl._normal import interval_moments, log_mass

DETERMINED = 0.02
"""The variance, given the other responses, below which one counts as all but determined."""


@dataclass(frozen=True)
class Jobs:
    """Integrals of one shape. `continuous` and `ordinal` list responses; the first has −1 for one that is missing.

    `tilt` is the shift of each ordinal response's draws, and `added_variance` what is added to its variance.
    `scales` is for tails(t).
    """

    rows: Indices
    continuous: Indices
    ordinal: Indices
    tilt: Floats
    added_variance: Floats
    scales: ScalePlan | None = None

    @property
    def dimensions(self) -> int:
        """The stages, and with them any scale."""
        size = int(self.ordinal.shape[1])
        return size + (size > 0 and self.scales is not None)


def make_plan(
    low: Floats,
    high: Floats,
    observed: Flags,
    is_ordinal: Flags,
    members: Sequence[int],
    matrix: Floats,
    rule: SimulationSettings,
    df: float = np.inf,
) -> list[Jobs]:
    """The arrays are rows × responses, with a continuous response's value in `low`. `members` depend on each other.

    Where the others all but determine a response, the integrand has a cliff that scattered points cannot resolve.
    Its derivatives are then mostly error, and a search would climb that. So such a response is lent a little variance.
    """
    together = observed & np.isin(np.arange(len(is_ordinal)), members)
    continuous = np.flatnonzero(~is_ordinal & together.any(axis=0))
    active = together & is_ordinal
    jobs = []
    if together.any():
        mean, covariance, distances = _conditioned(low, together, continuous, matrix)
        measured = together[:, continuous].sum(axis=1).astype(float)
        if active.any(axis=0).sum() > 2 and rule.neglect:
            spread = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
            if df < np.inf:
                spread = spread * np.sqrt((df + distances) / (df + measured))[:, None]
            given, by_itself = (
                ((low - mean) / spread, (high - mean) / spread, (df + measured)[:, None]),
                (low, high, df),
            )
            least = np.where(active, log_mass(*given), 0).min(axis=1, keepdims=True)
            active &= ~(np.maximum(_log_outside(*given), _log_outside(*by_itself)) < np.log(rule.neglect) + least)
        counts, known = active.sum(axis=1), np.where(together[:, continuous], continuous, -1)
        has_job = (together & (active | ~is_ordinal)).any(axis=1)
        for size in np.unique(counts[has_job]):
            rows = np.flatnonzero((counts == size) & has_job)
            chosen = np.nonzero(active[rows])[1].reshape(len(rows), size)
            tilt = added_variance = np.zeros(chosen.shape)
            ends, scales = np.array([low[rows], high[rows]]) - mean[rows], None
            if df < np.inf:
                scales = _scale_plan(chosen, ends, covariance[rows], measured[rows], distances[rows], df)
                ends = ends * np.sqrt((df + scales.count) / (df + scales.distance))[:, None]
            if size > 1:
                steps = _in_order(chosen, ends, covariance[rows], rule.max_jitter * (size + (df < np.inf) > 2))
                chosen, tilt, added_variance = (
                    steps.responses,
                    _minimax_tilt(steps.lower, *steps.ends, steps.means),
                    steps.added_variance,
                )
            jobs.append(
                Jobs(rows, known[rows][:, (known[rows] >= 0).any(axis=0)], chosen, tilt, added_variance, scales)
            )
    alone = observed & ~active & (is_ordinal | ~together)
    for kind in (True, False):
        rows, response = np.nonzero(alone & (is_ordinal == kind))
        nothing, one = np.zeros((len(rows), 0), np.intp), response[:, None]
        if len(rows):
            zeros, none = np.zeros((len(rows), int(kind))), np.zeros(len(rows))
            scales = ScalePlan(none, none, none, none, df) if df < np.inf else None
            jobs.append(Jobs(rows, nothing if kind else one, one if kind else nothing, zeros, zeros, scales))
    return jobs


def variance_to_lend(own: Floats, max_jitter: float) -> Floats:
    """Nothing to a response that has enough of its own, and `max_jitter` to one that has none."""
    return np.asarray(max_jitter * np.maximum(1 - own / DETERMINED, 0) ** 2)


def _log_outside(low: Floats, high: Floats, df: Any) -> Floats:
    if np.isinf(df).all():
        return np.asarray(np.logaddexp(log_ndtr(low), log_ndtr(-high)))
    # An open end is only far out, and so heavy a tail would reach it.
    return np.asarray(np.log(sum(stdtr(df, end) * (end > -1e5) for end in (low, -high))))


def _conditioned(values: Floats, known: Flags, continuous: Indices, matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's mean and covariance given its continuous responses, and their squared Mahalanobis distance."""
    mean, covariance, distances = np.zeros(values.shape), np.tile(matrix, (len(values), 1, 1)), np.zeros(len(values))
    for response in continuous:
        column = covariance[:, response] * known[:, response, None]
        gain = column / covariance[:, response, response, None]
        residual = np.where(known[:, response], values[:, response] - mean[:, response], 0)
        mean += gain * residual[:, None]
        distances += residual**2 / covariance[:, response, response]
        covariance -= gain[:, :, None] * column[:, None]
    covariance[:, continuous, continuous] = 1
    return mean, covariance, distances


@dataclass(frozen=True)
class _Steps:
    """Jobs × steps. With the Cholesky factor's diagonal taken out, `lower` is the rest of it and `ends` the limits.

    `means` and `variances` are of each step's cut normal, with the earlier ones at their means.
    """

    responses: Indices
    lower: Floats
    ends: tuple[Floats, Floats]
    means: Floats
    variances: Floats
    added_variance: Floats


def _scale_plan(
    chosen: Indices, ends: Floats, covariance: Floats, measured: Floats, distances: Floats, df: float
) -> ScalePlan:
    """A narrow stage tells of the scale as a measurement does, and a wide one not at all."""
    count, distance = measured, distances
    for _ in range(2 if chosen.shape[1] else 0):
        square = (df + count) / (df + distance)
        steps = _in_order(chosen, ends * np.sqrt(square)[:, None], covariance, 0)
        count = measured + np.nan_to_num(1 - steps.variances).sum(axis=1)
        distance = distances + np.nan_to_num(steps.means**2).sum(axis=1) / square
    return ScalePlan(measured, count, measured + 0.7 * (count - measured), distance, df)


def _in_order(chosen: Indices, ends: Floats, covariance: Floats, max_jitter: float) -> _Steps:
    """At each step the least probable response that is left comes next (Genz and Bretz 2009, section 4.1.3)."""
    count, size = chosen.shape
    job = np.arange(count)
    low, high = (np.take_along_axis(end, chosen, 1) for end in ends)
    covariance = covariance[job[:, None, None], chosen[:, :, None], chosen[:, None]]
    order, factor, expected = np.zeros((count, size), np.intp), np.zeros((count, size, size)), np.zeros((count, size))
    shifts, left = np.zeros((count, size)), np.ones((count, size), bool)
    added_variance, variances = np.zeros((2, count, size))
    for step in range(size):
        spread = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), 1e-12))
        log, mean, cut_variance = interval_moments((low - shifts) / spread, (high - shifts) / spread)
        order[:, step] = best = np.where(left, np.nan_to_num(log), np.inf).argmin(axis=1)
        added_variance[:, step] = variance_to_lend(spread[job, best] ** 2, max_jitter)
        covariance[job, best, best] = variance = spread[job, best] ** 2 + added_variance[:, step]
        factor[:, :, step] = column = covariance[job, best] / np.sqrt(variance)[:, None]
        expected[:, step], variances[:, step], left[job, best] = mean[job, best], cut_variance[job, best], False
        shifts += column * expected[:, step, None]
        covariance -= column[:, :, None] * column[:, None]
    factor = factor[job[:, None], order]
    diagonal = factor.diagonal(axis1=1, axis2=2)
    low, high = (np.take_along_axis(end, order, 1) / diagonal for end in (low, high))
    lower = np.tril(factor / diagonal[:, :, None], -1)
    return _Steps(np.take_along_axis(chosen, order, 1), lower, (low, high), expected, variances, added_variance)


def _minimax_tilt(lower: Floats, low: Floats, high: Floats, start: Floats) -> Floats:
    """Newton's method on Botev's (2017) saddle-point equations. Any tilt is valid, so it need not converge."""
    count, size = low.shape

    def equations(state: Floats, rows: Indices) -> tuple[Floats, Floats]:
        x, mu = state[:, :size], state[:, size:]
        centre = np.einsum("rij,rj->ri", lower[rows], x) + mu
        _, mean, variance = interval_moments(low[rows] - centre, high[rows] - centre)
        return np.hstack([np.einsum("rij,ri->rj", lower[rows], mean) - mu, mu - x + mean]), variance

    state, length = np.hstack([start, np.zeros((count, size))]), np.ones(count)
    residual, variance = equations(state, np.arange(count))
    for _ in range(25):
        rows = np.flatnonzero((np.abs(residual).max(axis=1) > 1e-3) & (length > 1e-3))
        if not len(rows):
            break
        weighted = (variance[rows] - 1)[:, :, None] * lower[rows]
        mixed = weighted - np.eye(size)
        jacobian = np.block([[lower[rows].mT @ weighted, mixed.mT], [mixed, variance[rows][:, :, None] * np.eye(size)]])
        trial = state[rows] - length[rows, None] * np.linalg.solve(jacobian, residual[rows][:, :, None])[:, :, 0]
        new_residual, new_variance = equations(trial, rows)
        better = np.linalg.norm(new_residual, axis=1) < np.linalg.norm(residual[rows], axis=1)
        state[rows[better]], residual[rows[better]], variance[rows[better]] = (
            trial[better],
            new_residual[better],
            new_variance[better],
        )
        length[rows] = np.where(better, np.minimum(1, 2 * length[rows]), length[rows] / 3)
    return np.where(np.arange(size) < size - 1, np.nan_to_num(state[:, size:]), 0)
