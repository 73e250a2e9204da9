"""Laplace's approximation, for any family and any arrangement of effects: its likelihood, and its error.

The error is estimated by importance sampling from the normal distribution that the approximation assumes. Weights over
thousands of effects at once would be useless, so each part is taken in turn, group by group, with the other parts held
at their modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import listing
from pccdsl._likelihood.effects.averaging import NormalEffects
from pccdsl._likelihood.effects.grouping import Grouping, of_groups
from pccdsl._likelihood.effects.random_predictors import FIVE_POINTS, THREE_POINTS, RandomPredictorLikelihood, Stencil
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.integrated import GroupEffects, IntegratedLikelihood
from pccdsl._likelihood.integrators.integrator import HARMFUL_ERROR, DataSize, EffectsRule, RuleDoubt, RuleError, SdBias
from pccdsl._likelihood.integrators.jax_form import around, hermite_rule, toward_mode
from pccdsl._likelihood.integrators.laplace_point import LaplacePoint, ModeSearch
from pccdsl._likelihood.integrators.modes import Modes, missed_by
from pccdsl._likelihood.integrators.pattern import Pattern
from pccdsl._likelihood.integrators.precision import MOST_FACTORISED
from pccdsl._likelihood.integrators.schur import PROBES_AT_ONCE

_STEP = 3e-4
"""The step of the differences that give the Hessian, in each coefficient's natural scale."""
_SAME_HESSIAN = 0.1
"""The last Hessian is reused within this many such steps. Over so short a way standard errors keep five digits."""
_MOST_ROWS = 8_000
"""The error is estimated from a sample of groups with about this many rows, since it is wanted only roughly."""
_NODES = {1: 15, 2: 7, 3: 5}
"""By the number of effects in a part, the Gauss–Hermite nodes in each dimension with which its error is estimated."""
_DRAWS = 200
"""With more effects a product rule is too large, and this many antithetic draws take its place."""
_STRETCH = 0.05
"""The step in the logarithm of the sds for the central difference that gives the slope of the error."""
_HARMFUL_BIAS = 0.25
"""A bias of an sd, in its standard errors, that takes the coverage of a 95% interval down to about 94%."""
_EVALUATIONS_FOR_A_COEFFICIENT = 20
"""The Hessian takes two gradients for each coefficient, and each of those a search for the mode and a stencil."""
_SMALL_ERROR, _LARGE_ERROR = 0.3, 1.0
"""Probes are added until the determinant's error in the log-likelihood is within the first. That error changes so
slowly with the coefficients that this moves them by about 0.01 standard errors. Above the second there is a warning."""
_MOST_PROBES = 128
"""With so many, the determinant takes most of a fit's time. The effects' posterior always has so many."""


class LaplaceLikelihood(IntegratedLikelihood):
    """The likelihood under Laplace's approximation. Its Hessian is from finite differences of its gradient.

    They are taken in the entries of the Cholesky factor L, in which an sd of 0 or a correlation of ±1 is no boundary.
    `probes` is that of `Precision`.
    """

    def __init__(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None = None, probes: int = 0
    ) -> None:
        super().__init__(by_row, grouping, weights, repeats)
        self._probes = probes
        self.layout.require_plain_formulas()
        self.of_distinct = grouping.take(self.distinct)
        self.pattern, units = Pattern(self.of_distinct, self.layout.spans), self.of_distinct.units
        self.search = ModeSearch(RandomPredictorLikelihood(by_row, self.distinct, self.repeats), self.pattern, units)
        self._membership = scipy.sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units)))))
        self._is_rough = False
        self._last_point: tuple[Floats, LaplacePoint | None] | None = None
        self._last_hessian: tuple[Floats, Floats, Floats, Floats] | None = None

    def on(self, by_row: RowLikelihood, grouping: Grouping, weights: Floats) -> Self:
        return type(self)(by_row, grouping, weights, None, self._probes)

    def roughly(self) -> Self:
        """Return a copy with the quickest determinant, whose Hessian is from one-sided differences."""
        twin = copy(self)
        twin._is_rough, twin._last_hessian, twin._last_point = True, None, None
        return twin

    @property
    def probes(self) -> int:
        return self.search.quickest_probes if self._is_rough else self._probes

    def _with_factor(self, coefficients: Floats) -> Floats:
        """Copy the coefficients, with the entries of L in the places of the sds and correlations."""
        replaced = coefficients.copy()
        replaced[self.layout.positions] = self.layout.factor(coefficients)[self.layout.entries]
        return replaced

    def _point(self, replaced: Floats, stencil: Stencil, probes: int) -> LaplacePoint | None:
        factor = np.zeros((len(self.layout), len(self.layout)))
        factor[self.layout.entries] = replaced[self.layout.positions]
        with self._lock, np.errstate(all="ignore"):
            return self.search.at(replaced, factor, stencil, probes) if np.isfinite(replaced).all() else None

    def point(self, coefficients: Floats) -> LaplacePoint | None:
        """Return the approximation at these coefficients, or None if no mode is found. The last one is cached."""
        with self._lock:
            if self._last_point is None or not np.array_equal(self._last_point[0], coefficients):
                self._last_point = None
                self._last_point = (
                    coefficients.copy(),
                    self._point(self._with_factor(coefficients), FIVE_POINTS, self.probes),
                )
            return self._last_point[1]

    def values(self, coefficients: Floats) -> Floats:
        point = self.point(coefficients)
        return np.full(len(self.weights), np.nan) if point is None else point.values()

    def values_and_scores(self, coefficients: Floats) -> tuple[Floats, Floats]:
        if (point := self.point(coefficients)) is None:
            return self.values(coefficients), np.full((len(coefficients), len(self.weights)), np.nan)
        scores, places = (self._membership @ point.row_scores().T).T, self.layout.positions
        scores[places] = self.layout.factor_derivatives(coefficients)[0].T @ scores[places]
        return point.values(), scores

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        weights = self.weights if weights is None else weights
        totals = Totals.zero(len(coefficients))
        with self._lock:
            point, values = self.point(coefficients), self.values(coefficients)
            totals.value, totals.magnitude = float(weights @ values), float(weights @ np.abs(values))
            if derivatives and point is not None:
                by_row, places = weights[self.of_distinct.units], self.layout.positions
                gradient = point.row_scores() @ by_row
                first, second = self.layout.factor_derivatives(coefficients)
                jacobian = np.eye(len(coefficients))
                jacobian[np.ix_(places, places)] = first
                totals.gradient = gradient @ jacobian
                totals.half_hessian = jacobian.T @ self._hessian(point, gradient, weights) @ jacobian / 2
                totals.half_hessian[np.ix_(places, places)] += np.tensordot(gradient[places], second, 1) / 2
        return totals

    def _hessian(self, point: LaplacePoint, gradient: Floats, weights: Floats) -> Floats:
        """Take differences of the gradient along the point's natural moves. `weights` are the units'.

        Coefficients that leave the determinant alone, as the mean's do in a normal model, need no differences. A rough
        Hessian takes all but L's entries as such.
        """
        replaced = point.coefficients
        if self._last_hessian is not None:
            place, to_steps, last_weights, hessian = self._last_hessian
            if (np.abs(to_steps @ (replaced - place)) < _SAME_HESSIAN).all() and np.array_equal(last_weights, weights):
                return hessian
        with np.errstate(all="ignore"):
            to_steps = np.asarray(np.linalg.inv(moves := _STEP * point.natural_moves()), float)
            is_direct = point.leaves_the_curvatures_alone() | self._is_rough
            is_direct[self.layout.positions] = False
            changes, direct = np.zeros(moves.shape), np.flatnonzero(is_direct)
            for number in np.flatnonzero(~is_direct):
                changes[number] = self._change_along(moves[:, number], point, gradient, weights)
            hessian = np.asarray(to_steps.T @ changes)
            if len(direct):
                hessian[direct] = hessian[:, direct].T
                hessian[np.ix_(direct, direct)] = point.hessian_without_the_determinant(direct, weights)
        self.search.last = point.mode, point.precision
        self._last_hessian = replaced, to_steps, weights, hessian
        return hessian

    def _change_along(self, move: Floats, point: LaplacePoint, gradient: Floats, weights: Floats) -> Floats:
        """Take the difference of the gradient over one move.

        The errors of the three-point stencil and of an estimated determinant nearly cancel between two sides. If only
        one side is valid, the differences are taken with five points and the point's own determinant.
        """
        sides, by_row = 1 if self._is_rough else 2, weights[self.of_distinct.units]

        def differences(share: float, stencil: Stencil, probes: int) -> list[Floats]:
            self.search.last = point.mode, point.precision
            found: list[Floats] = []
            for side in (share, -share):
                if len(found) < sides and (moved := self._point(point.coefficients + side * move, stencil, probes)):
                    found.append((moved.row_scores() @ by_row - gradient) / side)
                    self.search.last = 2 * point.mode - moved.mode, point.precision
            return found

        if len(found := differences(1, THREE_POINTS, self.probes or self.search.quickest_probes)) < sides:
            found = differences(1, FIVE_POINTS, self.probes) or differences(0.01, FIVE_POINTS, self.probes)
        return np.mean(found, axis=0) if found else np.nan * move

    def _mode_and_covariances(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the mode of all effects, and each row's posterior covariance as rows × effects × effects."""
        if (point := self.point(coefficients)) is None:
            index = self.pattern.index
            return np.full(self.pattern.size, np.nan), np.full((index.shape[1], len(index), len(index)), np.nan)
        return point.mode, point.covariances.T

    def of_groups(self, coefficients: Floats) -> list[GroupEffects]:
        mode, covariances = self._mode_and_covariances(coefficients)
        rows = np.arange(len(self.distinct))
        return [
            GroupEffects(mode[places], covariances[of_groups(rows, codes), span, span], mode[places])
            for places, span, codes in zip(self.pattern.places, self.layout.spans, self.of_distinct.codes, strict=True)
        ]

    def _in_the_same_groups(self, codes: Sequence[Indices]) -> Indices:
        """Find for each row a distinct row with all its groups, and so with its posterior, or else −1."""
        cells = np.unique(np.hstack([self.of_distinct.codes, codes]), axis=1, return_inverse=True)[1].ravel()
        of_cells = np.full(cells.max() + 1, -1)
        of_cells[cells[: len(self.distinct)]] = np.arange(len(self.distinct))
        return of_cells[cells[len(self.distinct) :]]

    def covariances_in(self, coefficients: Floats, codes: Sequence[Indices]) -> Floats:
        """For groups that share no row of the fit, solve for the columns of the inverse that link them."""
        twin, covariances = self._in_the_same_groups(codes), super().covariances_in(coefficients, codes)
        covariances[twin >= 0] = self._mode_and_covariances(coefficients)[1][twin[twin >= 0]]
        if (point := self.point(coefficients)) is not None and len(row := np.flatnonzero(twin < 0)):
            index = np.hstack([places[own[row]] for places, own in zip(self.pattern.places, codes, strict=True)])
            for effect in self.pattern.rest:
                for position in np.unique(index[:, effect]):
                    column, has_it = (
                        point.precision.solve(np.eye(1, self.pattern.size, position)[0]),
                        index[:, effect] == position,
                    )
                    covariances[row[has_it], effect] = covariances[row[has_it], :, effect] = column[index[has_it]]
        return covariances

    def of_rows(self, coefficients: Floats) -> NormalEffects:
        mode, covariances = self._mode_and_covariances(coefficients)
        twin = self._in_the_same_groups(self.grouping.codes)
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariances))
        roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
        return NormalEffects.of(
            self.layout, self.by_row.rows, coefficients, mode[self.pattern.index].T[twin], roots[twin]
        )

    def _rough_draw(self, coefficients: Floats, random: np.random.Generator) -> list[Floats]:
        point = self.point(coefficients)
        drawn = np.full(self.pattern.size, np.nan) if point is None else point.mode + point.precision.draw(random)
        return [drawn[places] for places in self.pattern.places]


@dataclass(frozen=True)
class Laplace(EffectsRule):
    """Laplace's approximation. It is judged by the bias that it gives the sds. Only its determinant can be refined."""

    is_by_choice: bool
    """Whether the model could have had quadrature instead."""
    probes: int = 0
    """The number of random vectors from which the determinant is estimated, or 0 if it is exact."""
    nodes = 1
    differentiates_numerically = True
    needs_the_groups = True

    @property
    def note_on_the_posterior(self) -> str:
        estimated = " The standard deviations are estimated by random probes, to a few percent." * bool(self.probes)
        return f"Under Laplace's approximation, the mean is the mode.{estimated}"

    def for_groups(self, grouping: Grouping, spans: Sequence[slice]) -> Laplace:
        """Estimate the determinant if these groups link too many effects for a factor."""
        may_be_too_many = len(spans) > 1 and sum(grouping.counts) * spans[-1].stop > MOST_FACTORISED
        is_too_many = may_be_too_many and Pattern(grouping, spans).linked > MOST_FACTORISED
        return replace(self, probes=PROBES_AT_ONCE * is_too_many)

    def refined(self, error_of: Callable[[EffectsRule], RuleError], size: DataSize) -> EffectsRule:
        if not (0 < self.probes < _MOST_PROBES and (excess := error_of(self).of_determinant / _SMALL_ERROR) > 1):
            return self
        batches = math.ceil(self.probes * excess**2 / PROBES_AT_ONCE)
        return replace(self, probes=min(PROBES_AT_ONCE * batches, _MOST_PROBES))

    def for_the_posterior(self, size: DataSize) -> EffectsRule:
        return replace(self, probes=self.probes and _MOST_PROBES)

    def likelihood(
        self, by_row: RowLikelihood, grouping: Grouping, weights: Floats, repeats: Floats | None
    ) -> LaplaceLikelihood:
        return LaplaceLikelihood(by_row, grouping, weights, repeats, self.probes)

    @property
    def points(self) -> int:
        return 1

    def evaluations(self, coefficients: int) -> int:
        return _EVALUATIONS_FOR_A_COEFFICIENT * coefficients

    @property
    def is_costly(self) -> bool:
        return True

    def cheaper(self) -> EffectsRule:
        """Its Hessian costs many gradients, so quasi-Newton steps on the very same rule save work."""
        return self

    def error(self, likelihood: IntegratedLikelihood, scaled: Floats) -> RuleError:
        assert isinstance(likelihood, LaplaceLikelihood)
        parts = len(likelihood.layout.parts)
        if (point := likelihood.point(scaled)) is None:
            return RuleError(np.nan, np.full(parts, np.nan))
        with np.errstate(all="ignore"):
            errors = np.array([_errors_of_part(likelihood, point, part) for part in range(parts)])
        smaller, larger, missed = errors.T
        loglik = float(((smaller + larger) / 2 + missed).sum())
        of_determinant = 3 * point.precision.error_of_determinant(likelihood.weights)
        return RuleError(loglik, (larger - smaller) / (2 * _STRETCH), float(missed.sum()), of_determinant)

    def statement(self, error: RuleError) -> str:
        size = f"about {float(f'{error.loglik:.2g}'):+g}" if abs(error.loglik) > 1e-4 else "less than 0.0001"
        estimated = (
            f" Its determinant is estimated from {self.probes} random probes, which leaves the log-likelihood good to "
            f"{error.of_determinant:.1g}."
        )
        said = f"By Laplace's approximation; importance sampling would change the log-likelihood by {size}."
        return said + estimated * bool(self.probes)

    def doubts(self, error: RuleError, biases: Sequence[SdBias]) -> list[RuleDoubt]:
        remedy = "Leave out intpoints(1) for" if self.is_by_choice else "Compare with a simpler random(), which allows"
        about_modes = (
            "Some groups' effects have a posterior with several peaks, and Laplace's approximation sees one. The "
            f"others would add about {error.of_further_modes:.2g} to the log-likelihood. {remedy} quadrature."
        )
        about_probes = (
            "So many effects are linked that their determinant is estimated, and the log-likelihood may be off "
            f"by {error.of_determinant:.1g}. Allow for that when you compare models."
        )
        general = {
            about_modes: error.of_further_modes > HARMFUL_ERROR,
            about_probes: error.of_determinant > _LARGE_ERROR,
        }
        return [RuleDoubt([], message) for message, applies in general.items() if applies] + [
            RuleDoubt(
                names,
                f"Laplace's approximation is poor here, as with few binary rows in a group: it makes {listing(names)} "
                f"too {'small' if shift > 0 else 'large'} by about {abs(shift):.1f} standard errors, and moves other "
                f"coefficients with it. {remedy} quadrature.",
            )
            for names, shift in biases
            if abs(shift) > _HARMFUL_BIAS
        ]


def _errors_of_part(likelihood: LaplaceLikelihood, point: LaplacePoint, part: int) -> list[float]:
    """Estimate one part's error with its sds a little smaller and a little larger, and then what further modes add.

    Large data are sampled by group.
    """
    codes = likelihood.of_distinct.codes[part]
    span = likelihood.layout.spans[part]
    places = likelihood.pattern.places[part]
    count = min(len(places), max(10, len(places) * _MOST_ROWS // len(codes)))
    size = places.shape[1]
    chosen = np.sort(np.random.default_rng(0).choice(len(places), count, replace=False))
    row = np.flatnonzero(np.isin(codes, chosen))
    groups = np.searchsorted(chosen, codes[row])
    rows = RandomPredictorLikelihood(likelihood.by_row, likelihood.distinct[row], likelihood.repeats[row])
    loadings = np.broadcast_to(point.loadings, (*point.loadings.shape[:2], len(codes)))[:, span, row]
    modes = point.mode[places[chosen]]
    of_the_others = point.predictors[:, row] - np.einsum("cjn,nj->cn", loadings, modes[groups])
    weights = likelihood.weights[of_groups(likelihood.of_distinct.units, codes)[chosen]] * len(places) / count

    def log_joint(stretch: float, effects: Floats) -> Floats:
        predictors = (of_the_others + stretch * np.einsum("cjn,nj->cn", loadings, each[groups]) for each in effects)
        sums = [np.bincount(groups, rows.values(point.coefficients, each)) for each in predictors]
        return np.asarray(np.array(sums) - (effects**2).sum(axis=2) / 2)

    def near_the_mode(stretch: float) -> tuple[Floats, Floats, Floats, Floats]:
        search = modes / stretch, 0 * modes, np.tile(0.3 * np.eye(size), (count, 1, 1)), np.full(count, -np.inf)
        for _ in range(3):
            search = toward_mode(partial(log_joint, stretch), search, np)
        return search

    def error(stretch: float) -> float:
        mode, _, spread, at_the_mode = near_the_mode(stretch)
        effects, log_weights = _sample(mode, spread)
        logs = log_joint(stretch, effects) + log_weights
        return float(weights @ (scipy.special.logsumexp(logs, axis=0) - at_the_mode))

    missed = 0.0
    if size in _NODES and not likelihood.by_row.model.is_concave_in_effects(likelihood.by_row.outcome):
        mode, _, spread, height = near_the_mode(1.0)
        seen = Modes(mode[None], spread[None], (height + np.linalg.slogdet(spread)[1])[None])
        missed = float(weights @ missed_by(seen, partial(log_joint, 1.0)))
    return [*(error(np.exp(side * _STRETCH)) for side in (-1, 1)), missed]


def _sample(mode: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Return points × groups × effects around the mode, and their log-weights. Few dimensions use Gauss–Hermite."""
    if (size := mode.shape[1]) in _NODES:
        points, log_weights = hermite_rule(_NODES[size], size)
        return around(mode, spread, points), log_weights[:, None]
    draws = np.random.default_rng(1).normal(size=(_DRAWS // 2, *mode.shape))
    draws = np.concatenate([draws, -draws])
    return mode + np.einsum("gij,kgj->kgi", spread, draws), (draws**2).sum(axis=2) / 2 - np.log(_DRAWS)
