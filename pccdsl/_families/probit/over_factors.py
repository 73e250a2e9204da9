"""A row's likelihood as an integral over the factors, and the choice between that and integrating over the stages.

Given the factors f, the responses are independent, with the means λ′f and the unique sds ψ. So a node costs one normal
probability for each response. The nodes lie around the row's posterior mode. The score is then the posterior mean of
the score given f (Fisher's identity), and the Hessian adds that score's posterior covariance (Louis's).

`FactorIntegral` gives derivatives in each response's own arguments, and `FactorTerms` takes them to the coefficients.
No pair of responses is ever visited, so a value or a gradient costs time in proportion to the responses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.design import as_array
from pccdsl._data.identities import row_keys
from pccdsl._families.probit.over_stages.chunk import LimitTerms, ProbitChunk, Rectangles
from pccdsl._families.probit.over_stages.plan import DETERMINED, variance_to_add
from pccdsl._families.probit.over_stages.sweep import exp_or_zero, truncated_normal
from pccdsl._families.probit.points import SimulationSettings, chosen_by_share, log_total_and_shares, normal_nodes
from pccdsl._families.probit.structure import ProbitStructure
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.numerics.gaussian import LOG_ROOT_TWO_PI
from pccdsl._parallel.lanes import in_lanes, map_in_lanes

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


_CELLS_IN_A_PIECE = 40_000
"""The size of a piece, in rows × responses × nodes. It trades the overhead of a call against fitting the cache."""
_FEWEST_STAGES = 6
"""With fewer ordinal responses, the integral over the stages has few dimensions, and is taken without a trial."""
_ROWS_IN_A_TRIAL = 48
"""The rows on which both integrals are tried. More would choose more surely, but the trial recurs with every plan."""
_NEGLIGIBLE_ERROR = 1e-4
"""An error in a row's log-likelihood so small that the integral over the stages need not be tried."""


@dataclass(frozen=True, eq=False)
class FactorChunk:
    """Consecutive rows, with the centres of their integrals over the factors.

    `added_variance` is added to each response's unique variance. `hessian_rule` may have fewer points than `rule`.
    """

    span: slice
    rectangles: Rectangles
    centres: Centres
    added_variance: Floats
    rule: SimulationSettings
    hessian_rule: SimulationSettings

    @staticmethod
    def planned(
        span: slice, rectangles: Rectangles, coefficients: Floats, rule: SimulationSettings, hessian: SimulationSettings
    ) -> FactorChunk:
        """Make a chunk whose nodes are centred on each row's posterior mode at these coefficients."""
        model = rectangles.model
        unique = 1 - (model.loadings(coefficients) ** 2).sum(axis=1)
        added_variance = variance_to_add(unique, rule.max_jitter) * model.is_ordinal
        with np.errstate(all="ignore"):
            centres = centres_of(
                _factor_rows(rectangles, rectangles.ends(coefficients)[0], coefficients, added_variance)
            )
        return FactorChunk(span, rectangles, centres, added_variance, rule, hessian)

    def at(self, coefficients: Floats, with_derivatives: bool) -> FactorTerms:
        return FactorTerms(self, coefficients, with_derivatives)


def _factor_rows(rectangles: Rectangles, ends: Floats, coefficients: Floats, added_variance: Floats) -> FactorRows:
    model, count = rectangles.model, rectangles.count
    loadings, is_measured = model.loadings(coefficients), rectangles.observed & ~model.is_ordinal
    unique_sds = np.sqrt(1 - (loadings**2).sum(axis=1) + added_variance)
    return FactorRows(ends[:, :count], ends[:, count:], is_measured, loadings, unique_sds)


class FactorTerms(LimitTerms):
    """A chunk's log-likelihoods at some coefficients, with their derivatives.

    `gradients` is rows × responses × arguments. The arguments are those of `FactorIntegral`: 0 and 1 are the limits, 2
    is −ln ψ, and the loadings follow.
    """

    def __init__(self, chunk: FactorChunk, coefficients: Floats, with_derivatives: bool) -> None:
        self.chunk, self.rectangles, self.model = chunk, chunk.rectangles, chunk.rectangles.model
        ends, scales, self.jets = self.rectangles.ends(coefficients)
        with np.errstate(all="ignore"):
            self.rows = _factor_rows(self.rectangles, ends, coefficients, chunk.added_variance)
            self.centres = chunk.centres.recentred(self.rows)

        def read(piece: slice) -> list[Floats]:
            integral = self._integral(piece, chunk.rule)
            return [integral.value, integral.gradient()] if with_derivatives else [integral.value]

        logs, *first = map(np.concatenate, zip(*map_in_lanes(read, self._pieces(chunk.rule)), strict=True))
        self.values: Floats = np.where(np.isfinite(scales), logs + scales, scales)
        if with_derivatives:
            self.gradients = first[0]
            self.slopes = np.hstack([self.gradients[:, :, 0], self.gradients[:, :, 1]])

    def _pieces(self, rule: SimulationSettings) -> list[slice]:
        (rows, count), rank = self.rows.low.shape, self.model.correlations.rank
        size = max(1, _CELLS_IN_A_PIECE // (count * (rule.points if rank else 1)))
        return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    def _integral(self, piece: slice, rule: SimulationSettings) -> FactorIntegral:
        nodes = normal_nodes(self.rectangles.keys[piece], self.model.correlations.rank, rule)
        return FactorIntegral(self.rows.take(piece), self.centres.take(piece), *nodes)

    def means(self) -> Floats:
        """Compute the expected latent values, as rows × responses."""
        rule = self.chunk.rule
        return np.concatenate(map_in_lanes(lambda piece: self._integral(piece, rule).means(), self._pieces(rule)))

    def drawn(self, random: np.random.Generator) -> Floats:
        """Draw latent values given each row, as rows × responses, with NaN in an impossible row."""
        rule = self.chunk.rule
        drawn = np.concatenate([self._integral(piece, rule).drawn(random) for piece in self._pieces(rule)])
        return np.where(np.isfinite(self.values)[:, None], drawn, np.nan)

    def pair_slopes(self, weights: Floats) -> Floats:
        """Differentiate the weighted log-likelihood in each pair's correlation.

        By Plackett's identity, that is the mixed derivative of the likelihood in the two responses' means.
        """
        total = np.zeros((self.rectangles.count,) * 2)
        for piece in self._pieces(self.chunk.rule):
            integral = self._integral(piece, self.chunk.rule)
            slopes = integral.in_means()
            weighted = slopes * (weights[piece, None] * integral.shares)[:, None]
            total += np.tensordot(weighted, slopes, ([0, 2], [0, 2]))
        return np.asarray(total[self.model.correlations.first, self.model.correlations.second])

    @property
    def _entries(self) -> tuple[Indices, Indices, Floats]:
        """For each loading that is a coefficient: its response, its factor, and the derivative of −ln ψ in it."""
        response, factor = np.array(self.model.expansion.correlation.entries, np.intp).reshape(-1, 2).T
        return response, factor, self.rows.loadings[response, factor] / self.rows.unique_sds[response] ** 2

    def scores(self) -> Floats:
        scores, (response, factor, of_scale) = self._scores_through_limits(), self._entries
        in_loadings = self.gradients[:, response, 3 + factor] + self.gradients[:, response, 2] * of_scale
        scores[self.model.correlation_positions] += in_loadings.T
        return scores

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        from scipy import sparse

        weights = sign * weights
        half, rule = totals.half_hessian, self.chunk.hessian_rule
        totals.gradient += self.scores() @ weights
        self._add_curvature_of_limits(half, weights)
        self._add_curvature_of_scales(half, weights)
        jacobian, size = self._jacobian(len(half)), self.gradients[0].size

        def work(pieces: Iterator[slice]) -> Floats:
            """Sum both terms of Louis's identity over these pieces, as coefficients × coefficients."""
            total = np.zeros(half.shape)
            for piece in pieces:
                hessians, deviations = self._integral(piece, rule).second_derivatives()
                chain, rows = jacobian[piece.start * size : piece.stop * size], len(hessians)
                blocks = (hessians * weights[piece, None, None, None]).reshape(-1, *hessians.shape[2:])
                diagonal = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
                own, entries = (chain.T @ (diagonal @ chain)).tocoo(), chain.tocoo()
                total[own.row, own.col] += own.data
                # Each row's deviations go through its own chain rule, and come out as coefficients × (rows × nodes).
                row = entries.row // size
                by_row = sparse.csr_array(
                    (entries.data * np.sqrt(sign * weights[piece])[row], (entries.col * rows + row, entries.row)),
                    shape=(len(half) * rows, rows * size),
                )
                spread = (by_row @ deviations.reshape(rows * size, -1)).reshape(len(half), -1)
                total += sign * (spread @ spread.T)
            return total

        half += 0.5 * np.sum(in_lanes(work, self._pieces(rule)), axis=0)

    def _add_curvature_of_scales(self, half_hessian: Floats, weights: Floats) -> None:
        """Add the term that arises because −ln ψ is not linear in the loadings."""
        (response, _, of_scale), positions = self._entries, self.model.correlation_positions
        same_response = response[:, None] == response
        second = np.diag(self.rows.unique_sds[response] ** -2) + 2 * np.outer(of_scale, of_scale) * same_response
        half_hessian[np.ix_(positions, positions)] += 0.5 * second * (weights @ self.gradients[:, :, 2])[response]

    def _jacobian(self, coefficients: int) -> Any:
        """Build the sparse Jacobian of the arguments, as (rows × responses × arguments) × coefficients."""
        from scipy import sparse

        place, count = np.arange(self.gradients.size).reshape(self.gradients.shape), self.rectangles.count
        (response, factor, of_scale), positions = self._entries, self.model.correlation_positions
        parts: list[tuple[Any, Any, Any]] = [
            (1.0, place[:, response, 3 + factor], positions),
            (of_scale, place[:, response, 2], positions),
        ]
        designs = [None if design is None else as_array(design) for design in self.rectangles.rows.designs]
        for limit, jets in zip(self.rectangles.limits, self.jets, strict=True):
            if limit.column is None:
                continue
            cells, template = limit.cells, limit.cells.formula.template
            argument = place[cells.row, limit.column % count, limit.column // count, None]
            for parameter, elements, first in zip(template.parameters, template.elements, jets.first, strict=True):
                design, block = designs[parameter], self.model.coefficients.blocks[parameter]
                regressors = 1.0 if design is None else design[:, cells.row].T
                parts.append((first[:, None] * regressors, argument, block.positions[elements[cells.member]]))
        values, rows, columns = (
            np.concatenate([array.ravel() for array in arrays])
            for arrays in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        return sparse.csr_array((values, (rows, columns)), shape=(place.size, coefficients))


def is_better_over_factors(
    model: ProbitStructure, rows: Rows, responses: Floats, coefficients: Floats, rule: SimulationSettings
) -> bool:
    """Decide whether to integrate over the factors, by a trial on a few rows unless only one way suits the model."""
    if len(responses) > _limits.RESPONSES_IN_PAIRS:
        return True
    rank, stages = model.correlations.rank, int(model.is_ordinal.sum())
    # A plan that neglects nothing is meant to hold at any coefficients, and a trial at these says nothing of others.
    if not rank or not rule.neglect or model.df_block is not None or stages < max(_FEWEST_STAGES, 2 * rank + 2):
        return False
    if not rows.count:
        return False
    # A response that the factors all but determine makes the integrand nearly a step or a spike.
    if not (model.loadings(coefficients) ** 2).sum(axis=1).max() < 1 - DETERMINED:
        return False
    # Chosen by their content, so that the order of the rows does not matter.
    chosen = np.argsort(row_keys([*responses.reshape(-1, rows.count), *rows.inputs.values()]))[:_ROWS_IN_A_TRIAL]
    few = Rectangles(model, rows.take(chosen), responses[:, :, chosen])
    span = slice(0, len(chosen))
    rule = SimulationSettings()
    over_factors = _error(FactorChunk.planned(span, few, coefficients, rule, rule), coefficients)
    if over_factors < _NEGLIGIBLE_ERROR:
        return True
    over_stages = _error(ProbitChunk(span, few, few.plan(coefficients, rule), rule, rule), coefficients)
    # A point over the stages costs more, chiefly in the Hessian. An error falls as the points to the power 0.75.
    return bool(over_factors < over_stages * (stages / 3) ** 0.75)


def _error(chunk: FactorChunk | ProbitChunk, coefficients: Floats) -> float:
    """Measure the root mean square difference of two independent estimates. An impossible row counts as 0."""
    with np.errstate(all="ignore"):
        first, second = (
            replace(chunk, rule=SimulationSettings(seed=seed)).at(coefficients, False).values for seed in (0, 1)
        )
        return float(np.sqrt(np.mean(np.where(np.isfinite(first), first - second, 0) ** 2)))
