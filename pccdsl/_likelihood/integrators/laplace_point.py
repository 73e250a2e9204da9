"""Laplace's approximation at one value of the coefficients: the mode of all the effects, and what follows from it.

With A a row's loadings, which map its standardised effects z to its random predictors, and W the negative curvature of
its log-likelihood ℓ in those, the approximation is Σ ℓ − z′z/2 − ln |H|/2 at the mode, where H = I + Σ A′WA.

L is the factor of the effects' covariance, so that the effects are Lz. `pattern.index` is effects × rows, and has the
place of each of a row's effects in the vector of all. `rows.places` picks the random predictors' rows of the scores.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._likelihood.effects.centring import orthogonalising
from pccdsl._likelihood.effects.random_predictors import RandomPredictorLikelihood, Stencil
from pccdsl._likelihood.integrators.pattern import Pattern
from pccdsl._likelihood.integrators.precision import Precision, quickest_probes

_MOST_STEPS = 200
"""The search for the mode gives up after this many Newton steps, so that a hopeless trial point takes bounded time."""
_AT_THE_MODE = 1e-8
"""The search ends when no standardised effect would move further. Values and scores allow for that last step."""
_STEP = 4e-3
"""The finite-difference step in a random predictor, as a share of the scale on which a row's likelihood varies."""
_LEAST_SHRINKAGE, _LONGEST_REUSED_STEP = 20, 0.1
"""An old precision matrix is kept if its step is this many times shorter than the last, and below this many prior sds.

Stricter values factorise more often, and looser ones take more steps.
"""
_ROUNDING_OF_A_UNIT = 1e-12
"""A unit's log-density may fall by this share in a step, since near the mode its changes are rounding error."""
_MOST_BACKTRACKS = 50
"""The line search gives up after this many trials, when a step has shrunk to about 1e-15 of itself."""
_NO_CHANGE = 1e-9
"""A slope of the scores that changes by less than this share over a finite-difference step does so by rounding."""


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply a matrix by a vector in each row. The rows are the last axis."""
    return np.asarray(np.einsum("ijn,jn->in", matrices, vectors))


def _product(left: Floats, right: Floats) -> Floats:
    """Multiply two matrices in each row. The rows are the last axis."""
    return np.asarray(np.einsum("ijn,jkn->ikn", left, right))


class ModeSearch:
    """Finds the mode of the effects by Newton's method, starting from the last mode and its precision matrix."""

    def __init__(self, rows: RandomPredictorLikelihood, pattern: Pattern, units: Indices) -> None:
        self.rows, self.pattern, self.units = rows, pattern, units
        self.multipliers = rows.layout.multipliers(rows.rows)
        self.quickest_probes = quickest_probes(pattern)
        self.last: tuple[Floats, Precision] | None = None

    def by_unit(self, of_rows: Floats, of_effects: Floats) -> Floats:
        """Sum a term for each row and a term for each effect within the units."""
        return np.asarray(np.bincount(self.units, of_rows) + np.bincount(self.pattern.units, of_effects), float)

    def at(self, coefficients: Floats, factor: Floats, stencil: Stencil, probes: int) -> LaplacePoint | None:
        """Return the approximation, or None if no mode is found.

        `factor` is L, and replaces the sds and rhos. `probes` is that of `Precision`.
        """
        for start in [*filter(None, [self.last]), (np.zeros(self.pattern.size), None)]:
            try:
                point = LaplacePoint(self, coefficients, factor, stencil, probes, *start)
            except np.linalg.LinAlgError:
                continue
            self.last = point.mode, point.precision
            return point
        return None


class LaplacePoint:
    """The approximation at one value of the coefficients. It raises a LinAlgError if no mode is found from `start`.

    `mode` is the vector of all standardised effects. `loadings` is random predictors × effects × rows, and `predictors`
    has the random predictors at the mode, as predictors × rows.
    """

    def __init__(
        self,
        search: ModeSearch,
        coefficients: Floats,
        factor: Floats,
        stencil: Stencil,
        probes: int,
        start: Floats,
        precision: Precision | None,
    ) -> None:
        self.search, self.rows, self.pattern, self.coefficients = search, search.rows, search.pattern, coefficients
        self.loadings = np.einsum("cjn,jk->ckn", search.multipliers, factor)
        self._move_to(start)
        self._climb(precision)
        derivatives = self.rows.derivatives(coefficients, self.predictors, self._scores, self._steps(), stencil)
        curvatures = -derivatives.first[:, self.rows.places]
        self._derivatives, self._curvatures = derivatives, (curvatures + curvatures.swapaxes(0, 1)) / 2
        self.precision = self._precision(self._curvatures, probes)

    def _move_to(self, effects: Floats) -> None:
        self.mode, self.predictors = effects, _times(self.loadings, effects[self.pattern.index])
        values, self._scores = self.rows.values_and_scores(self.coefficients, self.predictors)
        self._joint = self.search.by_unit(values, -(effects**2) / 2)

    def _to_effects(self, of_predictors: Floats) -> Floats:
        return self.pattern.summed(_times(self.loadings.swapaxes(0, 1), of_predictors))

    @property
    def _gradient(self) -> Floats:
        return self._to_effects(self._scores[self.rows.places]) - self.mode

    def _steps(self) -> Floats:
        """Choose the finite-difference step of each random predictor, from its prior sd and the size of its scores."""
        spreads = np.sqrt((self.loadings**2).sum(axis=1).mean(axis=1))
        slopes = np.sqrt((self._scores[self.rows.places] ** 2 / np.maximum(self.rows.repeats, 1) ** 2).mean(axis=1))
        # The last term keeps the step above 0 where an sd is 0.
        return np.asarray(_STEP * spreads / (1 + spreads * slopes) + 1e-50)

    def _precision(self, curvatures: Floats, probes: int) -> Precision:
        by_row = _product(self.loadings.swapaxes(0, 1), _product(curvatures, self.loadings))
        precision = Precision(self.pattern, by_row, probes)
        self.search.quickest_probes = min(self.search.quickest_probes, quickest_probes(self.pattern, precision.steps))
        return precision

    def _rough_precision(self) -> Precision:
        curvatures = self.rows.rough_curvatures(self.coefficients, self.predictors, self._scores, self._steps())
        probes = self.search.quickest_probes
        try:
            return self._precision(curvatures, probes)
        except np.linalg.LinAlgError:
            # Away from the mode, a row's log-likelihood may be convex. Its eigenvalues are then made positive.
            sizes, axes = np.linalg.eigh(curvatures.T)
            return self._precision((axes * np.abs(sizes)[:, None] @ axes.swapaxes(1, 2)).T, probes)

    def _climb(self, precision: Precision | None) -> None:
        """Take Newton steps to the mode. The precision matrix is reused for as long as the steps shrink quickly."""
        last = np.inf
        for _ in range(_MOST_STEPS):
            if not np.isfinite(self._joint).all():
                break
            gradient = self._gradient
            step = None if precision is None else precision.solve(gradient)
            if step is None or not np.abs(step).max() < max(
                min(last / _LEAST_SHRINKAGE, _LONGEST_REUSED_STEP), _AT_THE_MODE
            ):
                step = (precision := self._rough_precision()).solve(gradient)
            if (last := np.abs(step).max()) < _AT_THE_MODE:
                return
            self._search_line(step)
        raise np.linalg.LinAlgError

    def _search_line(self, step: Floats) -> None:
        """Backtrack along the step. Each unit halves its own part until its log-density does not fall."""
        start, lowest = self.mode, self._joint - _ROUNDING_OF_A_UNIT * (1 + np.abs(self._joint))
        for _ in range(_MOST_BACKTRACKS):
            self._move_to(start + step)
            if not (is_worse := ~(self._joint >= lowest)).any():
                return
            step = np.where(is_worse[self.pattern.units], step / 2, step)
        raise np.linalg.LinAlgError

    @cached_property
    def covariances(self) -> Floats:
        """The posterior covariance of each row's standardised effects, as effects × effects × rows."""
        return self.precision.covariances()

    @cached_property
    def _of_determinant(self) -> tuple[Floats, Floats]:
        """The rows' scores of −ln |H|/2 through W alone, and H⁻¹ times its gradient in the effects."""
        spreads = _product(self.loadings, _product(self.covariances, self.loadings.swapaxes(0, 1)))
        scores = np.einsum("abn,abpn->pn", spreads, self._derivatives.second) / 2
        return scores, self.precision.solve(self._to_effects(scores[self.rows.places]))

    def values(self) -> Floats:
        """Return each unit's log-likelihood.

        The determinant, unlike the other terms, is not stationary at the mode, so it is corrected for the step left.
        """
        rest = self._of_determinant[1] * self._gradient - self.precision.half_log_determinant
        return np.asarray(self._joint + np.bincount(self.pattern.units, rest))

    def row_scores(self) -> Floats:
        """Return the scores as coefficients × rows, with the entries of L in the places of the sds and correlations.

        The mode moves with the coefficients. One solve, by the adjoint method, allows for that in all of them at once.
        """
        layout, places = self.rows.layout, self.rows.places
        of_determinant, adjoint = self._of_determinant
        shift = (adjoint + self.precision.solve(self._gradient))[self.pattern.index]
        scores = self._scores + of_determinant
        scores += np.einsum("cn,cpn->pn", _times(self.loadings, shift), self._derivatives.first)
        in_loadings = scores[places][:, None] * self.mode[self.pattern.index] + self._scores[places][:, None] * shift
        in_loadings -= _product(self._curvatures, _product(self.loadings, self.covariances))
        for position, row, column in zip(layout.positions, *layout.entries, strict=True):
            scores[position] = (self.search.multipliers[:, row] * in_loadings[:, column]).sum(axis=0)
        return scores

    def leaves_the_curvatures_alone(self) -> Flags:
        """Mark the coefficients with which no row's W changes, either directly or through the mode."""
        first, second = (np.abs(each).max(axis=-1) for each in (self._derivatives.first, self._derivatives.second))
        changes = (second * self._steps()[:, None, None]).max(axis=(0, 1))
        is_constant = changes <= _NO_CHANGE * first.max(axis=0)
        return np.asarray(is_constant & is_constant[self.rows.places].all() & (first.max(axis=0) > 0))

    def hessian_without_the_determinant(self, chosen: Indices, weights: Floats) -> Floats:
        """Differentiate Σ ℓ − z′z/2 twice in some coefficients outside L, while z follows the mode.

        `weights` are the units'.
        """
        at_fixed_effects = self.rows.hessian(self.coefficients, self.predictors, weights[self.search.units])
        mixed = np.array([self._to_effects(self._derivatives.first[:, each]) for each in chosen])
        moves = np.array([self.precision.solve(each) for each in mixed])
        return np.asarray(at_fixed_effects[np.ix_(chosen, chosen)] + (mixed * weights[self.pattern.units]) @ moves.T)

    def natural_moves(self) -> Floats:
        """Return, as columns, changes of the coefficients on the scale over which the likelihood varies.

        L's entries are placed as in `row_scores`. Within a column of L the changes are those of centred slopes, since
        the entries themselves may nearly cancel.
        """
        layout, repeats = self.rows.layout, np.maximum(self.rows.repeats, 1)
        scales = np.sqrt(repeats.sum() / (self._scores**2 / repeats).sum(axis=1))
        moves = np.diag(np.fmin(scales, max(1.0, np.abs(self.coefficients).max())))
        groups = [len(places) for places in self.pattern.places for _ in range(places.shape[1])]
        in_effects = self.rows.in_effects(self._scores)
        for column, count in enumerate(groups):
            is_own = layout.entries[1] == column
            own, multipliers = layout.positions[is_own], self.search.multipliers[:, layout.entries[0][is_own]]
            mixing = orthogonalising(in_effects[layout.entries[0][is_own]])[0]
            centred = mixing.T @ multipliers
            curvatures = np.einsum("ajn,abn,bjn->jn", centred, self._curvatures, centred)
            of_a_group = np.sqrt(count / np.abs(curvatures).sum(axis=1))
            sizes = np.abs(np.linalg.solve(mixing, self.coefficients[own]))
            moves[np.ix_(own, own)] = mixing * (np.where(np.isfinite(of_a_group), of_a_group, 1) + sizes)
        return np.asarray(moves)
