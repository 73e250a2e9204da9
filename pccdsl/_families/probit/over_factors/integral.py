"""A row's likelihood as an integral over the factors, with its derivatives.

Given the factors f, the responses are independent, with the means λ′f and the unique sds ψ. So a node costs one normal
probability for each response. The nodes lie around the row's posterior mode. The score is then the posterior mean of
the score given f (Fisher's identity), and the Hessian adds that score's posterior covariance (Louis's).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.probit.over_stages.sweep import exp_or_zero, truncated_normal
from pccdsl._families.probit.points import chosen_by_share, log_total_and_shares
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI

_MOST_NEWTON_STEPS = 60
"""A safeguard in the search for the mode. A halved step counts as one, so it is generous."""
_MOST_DRIFT, _MOST_CHANGE_OF_CURVATURE = 1.0, 0.75
"""How far a posterior may move, in its own sds, and change its relative curvature, before the nodes are centred anew.
"""


@dataclass(frozen=True)
class FactorRows:
    """Some rows' standardised limits, with the model's loadings (responses × factors) and unique sds.

    `low`, `high` and `is_measured` are rows × responses. A missing response has two open ends.
    """

    low: Floats
    high: Floats
    is_measured: Flags
    loadings: Floats
    unique_sds: Floats

    def take(self, rows: slice | Indices) -> FactorRows:
        return FactorRows(self.low[rows], self.high[rows], self.is_measured[rows], self.loadings, self.unique_sds)


class GivenFactors:
    """Each response's log-likelihood given the factors, as a function of its standardised limits α and β.

    `factors` is rows × factors × nodes, and the results are rows × responses × nodes. A measurement is at α.
    """

    def __init__(self, rows: FactorRows, factors: Floats) -> None:
        self.measured, sds = np.nonzero(rows.is_measured), rows.unique_sds
        means = (rows.loadings / sds[:, None]) @ factors
        self.alpha, self.beta = ((end / sds)[:, :, None] - means for end in (rows.low, rows.high))
        self.logs = truncated_normal(self.alpha, self.beta, None, None)[0]
        self.logs[self.measured] = -0.5 * self.alpha[self.measured] ** 2 - np.log(sds[self.measured[1], None])
        self.log_joint = self.logs.sum(axis=1) - 0.5 * (factors**2).sum(axis=1)

    def first(self) -> tuple[Floats, Floats]:
        """Differentiate in α and in β."""
        offset = -LOG_ROOT_TWO_PI - self.logs
        at_a, at_b = (exp_or_zero(offset - 0.5 * end * end) for end in (self.alpha, self.beta))
        at_a[self.measured], at_b[self.measured] = self.alpha[self.measured], 0
        return -at_a, at_b

    def second(self, in_a: Floats, in_b: Floats) -> tuple[Floats, Floats, Floats]:
        """Compute the second derivatives from the first: in α twice, in both, and in β twice."""
        aa = -in_a * (self.alpha + in_a)
        aa[self.measured] = -1
        return aa, -in_a * in_b, -in_b * (self.beta + in_b)


@dataclass(frozen=True)
class Centres:
    """Each row's posterior mode of the factors, and a square root of the inverse curvature there.

    `modes` is rows × factors, and `roots` is rows × factors × factors.
    """

    modes: Floats
    roots: Floats

    def take(self, rows: slice) -> Centres:
        return Centres(self.modes[rows], self.roots[rows])

    def recentred(self, rows: FactorRows) -> Centres:
        """Find new centres for the rows whose posterior has moved far.

        The rest stay, so that the estimate is smooth.
        """
        _, slope, curvature = _log_posterior(rows, self.modes)
        change = self.roots.mT @ curvature @ self.roots - np.eye(self.modes.shape[1])
        has_drifted = np.linalg.norm((slope[:, None] @ self.roots)[:, 0], axis=1) > _MOST_DRIFT
        stale = np.flatnonzero(has_drifted | (np.linalg.norm(change, axis=(1, 2)) > _MOST_CHANGE_OF_CURVATURE))
        if not len(stale):
            return self
        modes, roots, new = self.modes.copy(), self.roots.copy(), centres_of(rows.take(stale))
        modes[stale], roots[stale] = new.modes, new.roots
        return Centres(modes, roots)


def _log_posterior(rows: FactorRows, factors: Floats) -> tuple[Floats, Floats, Floats]:
    """Compute the factors' log-posterior, its gradient and minus its Hessian, at the point of each row in `factors`."""
    given, scaled_loadings = GivenFactors(rows, factors[:, :, None]), rows.loadings / rows.unique_sds[:, None]
    in_a, in_b = given.first()
    aa, ab, bb = given.second(in_a, in_b)
    # It is 1 less the variance of a truncated normal, but rounding can take it elsewhere.
    information = np.clip(np.nan_to_num(-(aa + 2 * ab + bb)), 0, 1)
    curvature = np.eye(scaled_loadings.shape[1]) + np.nan_to_num((information * scaled_loadings).mT @ scaled_loadings)
    return given.log_joint[:, 0], np.nan_to_num(-(in_a + in_b)[:, :, 0] @ scaled_loadings) - factors, curvature


def centres_of(rows: FactorRows) -> Centres:
    """Find each row's mode by Newton's method with step halving. The posterior is log-concave, so it has only one."""
    modes, length = np.zeros((len(rows.low), rows.loadings.shape[1])), np.ones(len(rows.low))
    value, slope, curvature = _log_posterior(rows, modes)
    for _ in range(_MOST_NEWTON_STEPS):
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        moving = np.flatnonzero(((step * slope).sum(axis=1) * length > 1e-6) & np.isfinite(value))
        if not len(moving):
            break
        trial = modes[moving] + length[moving, None] * step[moving]
        there = _log_posterior(rows.take(moving), trial)
        is_higher = there[0] > value[moving]
        for old, new in zip((modes, value, slope, curvature), (trial, *there), strict=True):
            old[moving[is_higher]] = new[is_higher]
        length[moving] = np.where(is_higher, 1, length[moving] / 2)
    return Centres(modes, np.linalg.inv(np.linalg.cholesky(curvature)).mT)


class FactorIntegral:
    """Some rows' integrals over the factors. `value` has their logarithms, and `shares` each node's posterior weight.

    `nodes` is rows × factors × nodes, and with `log_weights` it is a rule for the standard normal distribution.
    Derivatives are in each response's own arguments: its low and its high limit, −ln ψ, and its loadings.
    """

    def __init__(self, rows: FactorRows, centres: Centres, nodes: Floats, log_weights: Floats) -> None:
        self.rows, self.factors = rows, centres.modes[:, :, None] + centres.roots @ nodes
        self.given = GivenFactors(rows, self.factors)
        logs = self.given.log_joint + log_weights + 0.5 * (nodes**2).sum(axis=1)
        log_total, self.shares = log_total_and_shares(logs)
        volume = np.log(centres.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self.value: Floats = log_total + volume

    def _mean(self, values: Floats) -> Floats:
        """Average rows × responses × nodes over the posterior, to rows × responses × 1."""
        return np.asarray(values @ self.shares[:, :, None])

    def _mean_times_factors(self, values: Floats) -> Floats:
        return np.asarray(values @ (self.factors * self.shares[:, None]).mT)

    def gradient(self) -> Floats:
        """Compute the score by Fisher's identity, as rows × responses × arguments."""
        given, inverse = self.given, 1 / self.rows.unique_sds[:, None]
        in_a, in_b = given.first()
        in_scale = self._mean(given.alpha * in_a + given.beta * in_b) + self.rows.is_measured[:, :, None]
        in_loadings = -inverse * self._mean_times_factors(in_a + in_b)
        return np.concatenate([inverse * self._mean(in_a), inverse * self._mean(in_b), in_scale, in_loadings], axis=2)

    def second_derivatives(self) -> tuple[Floats, Floats]:
        """Compute the two terms of Louis's identity.

        The mean Hessian given f is rows × responses × arguments × arguments. The deviations of the score are
        rows × responses × arguments × nodes, scaled so that their products sum to the covariance.
        """
        given, inverse, factors = self.given, 1 / self.rows.unique_sds[:, None], self.factors
        rows, rank, nodes = factors.shape
        alpha, beta = given.alpha, given.beta
        in_a, in_b = given.first()
        aa, ab, bb = given.second(in_a, in_b)
        a_scale, b_scale = alpha * aa + beta * ab + in_a, alpha * ab + beta * bb + in_b
        aa, ab, bb = (second * inverse**2 for second in (aa, ab, bb))
        with_scale = [a_scale * inverse, b_scale * inverse, alpha * a_scale + beta * b_scale]
        hessian = np.empty((rows, len(inverse), 3 + rank, 3 + rank))
        for s, line in enumerate([[aa, ab, with_scale[0]], [ab, bb, with_scale[1]], with_scale]):
            hessian[:, :, s, :3] = np.concatenate([self._mean(second) for second in line], axis=2)
            # A loading moves both limits alike.
            hessian[:, :, s, 3:] = hessian[:, :, 3:, s] = -self._mean_times_factors(line[0] + line[1])
        squares = (factors[:, :, None] * (factors * self.shares[:, None])[:, None]).reshape(rows, rank * rank, nodes)
        hessian[:, :, 3:, 3:] = ((aa + 2 * ab + bb) @ squares.mT).reshape(rows, len(inverse), rank, rank)

        scores = np.empty((rows, len(inverse), 3 + rank, nodes))
        scores[:, :, 0], scores[:, :, 1], scores[:, :, 2] = inverse * in_a, inverse * in_b, alpha * in_a + beta * in_b
        scores[:, :, 3:] = -(scores[:, :, 0] + scores[:, :, 1])[:, :, None] * factors[:, None]
        scores -= scores @ self.shares[:, None, :, None]
        scores *= np.sqrt(self.shares)[:, None, None]
        return hessian, scores

    def in_means(self) -> Floats:
        """Differentiate each response's log-likelihood in its mean, as rows × responses × nodes."""
        in_a, in_b = self.given.first()
        return np.asarray(-(in_a + in_b) / self.rows.unique_sds[:, None])

    def drawn(self, random: np.random.Generator) -> Floats:
        """Draw latent values, as rows × responses.

        A node is chosen by its weight, and given that they are independent.
        """
        rows, given = np.arange(len(self.shares)), self.given
        node = chosen_by_share(self.shares, random)
        alpha = given.alpha[rows, :, node]
        u = random.uniform(1e-12, 1, self.rows.low.shape)
        own = np.where(self.rows.is_measured, alpha, truncated_normal(alpha, given.beta[rows, :, node], u, 1 - u)[1])
        return np.asarray(self.factors[rows, :, node] @ self.rows.loadings.T + self.rows.unique_sds * own)

    def means(self) -> Floats:
        """Compute the expected latent values, as rows × responses."""
        own = self.in_means() * self.rows.unique_sds[:, None] ** 2
        return self._mean(self.rows.loadings @ self.factors + own)[:, :, 0]
