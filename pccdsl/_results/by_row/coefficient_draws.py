"""Draws of the coefficients from their posterior, for multiple imputation and for the test of fit.

A normal distribution on the unconstrained scale serves where the log-likelihood is near a parabola there. It does not
for a dispersion of 0.003 with a standard error of 0.026: its logarithm has one of 9, and a draw may be thousands of
times too large. Such draws follow the likelihood itself, by slice sampling (Neal 2003).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pccdsl._arrays import Floats, UserCoefficients
from pccdsl._errors import DataError, caution
from pccdsl._likelihood.coordinates.constraints import inside
from pccdsl._likelihood.problem import Problem
from pccdsl._results.fitted import Fitted

_LARGE_ERROR = 0.4
"""A standard error on the scale of the search. With less, a log or logit is too nearly linear to mislead."""
_MOST_CHECKED = 12
"""The most coefficients that are checked for a parabola, the least precise first. Each check takes two values."""
_LEAST_FALL, _MOST_FALL = 0.8, 5.0
"""At two standard errors a parabola has fallen by 2. Within these limits, normal draws are near enough."""
_WIDTH_OF_THE_PRIOR = 3
"""A doubtful coefficient has a Cauchy prior of this many standard errors: flat where the data speak, and yet proper."""
_WIDTH_OF_A_SLICE = 8.0
"""The length, in standard errors, of the interval from which a step is first drawn. It shrinks until one is taken."""
_SWEEPS, _FIRST_SWEEPS = 2, 3
"""The passes over all directions between two draws, and before the first. One pass nearly forgets its start."""
_MOST_TRIES = 100
"""The most proposals for one step or draw. It only guards against a likelihood that is nowhere valid."""


def coefficient_draws(fitted: Fitted, random: np.random.Generator) -> Callable[[], Floats]:
    """Make a function that draws the user's coefficients. What has no standard error is held at its estimate."""
    normal = _Normal(fitted)
    if (problem := _problem_to_follow(fitted)) is not None:
        if (chain := _Chain(fitted, normal, problem, random)).doubtful:
            return chain.draw
    elif (np.linalg.norm(normal.factor[len(normal.transform.free) :], axis=1) > _LARGE_ERROR).any():
        return lambda: normal.within_the_limits(random)
    elif any(diagnostic.kind == "weak" for diagnostic in fitted.estimates.diagnostics):
        caution("without the fit's own data, a weak coefficient is drawn from a normal distribution, and may be absurd")
    return lambda: normal.at(random.normal(size=normal.factor.shape[1]))


def _problem_to_follow(fitted: Fitted) -> Problem | None:
    try:
        return fitted.estimation_problem() if fitted.estimates.converged else None
    except DataError:
        return None  # A saved fit may impute in other rows than its own.


class _Normal:
    """The normal approximation: the unconstrained numbers are `centre` + `factor` @ a standard normal vector."""

    def __init__(self, fitted: Fitted) -> None:
        self.estimates, self.transform = fitted.estimates, fitted.model.bijection
        self.centre = inside(self.transform, self.estimates.values)
        self.jacobian = self.transform.jacobian(self.centre)
        sizes = np.linalg.norm(self.jacobian, axis=0)
        # A coefficient hardly moves with its unconstrained number at a limit, but also if it is just in small units.
        moves_one_without_error = self.jacobian[list(self.estimates.status)].any(axis=0)
        is_drawn = sizes > np.where(moves_one_without_error, 1e-7, 0)
        solved = np.linalg.lstsq(self.jacobian[:, is_drawn] / sizes[is_drawn], self.estimates.factor, rcond=1e-7)[0]
        self.factor = np.zeros((len(self.centre), self.estimates.factor.shape[1]))
        self.factor[is_drawn] = solved / sizes[is_drawn, None]

    def at(self, standard: Floats) -> Floats:
        return np.asarray(self.transform.constrain(self.centre + self.factor @ standard))

    def within_the_limits(self, random: np.random.Generator) -> Floats:
        """Draw from the normal approximation on the coefficients' own scale, truncated to their constraints."""
        for _ in range(_MOST_TRIES):
            values = self.estimates.values + self.jacobian @ self.factor @ random.normal(size=self.factor.shape[1])
            with np.errstate(all="ignore"):
                if np.isfinite(self.transform.unconstrain(values)).all():
                    return np.asarray(values)
        return self.estimates.values


class _Chain:
    """A Markov chain in the standard coordinates of the normal approximation.

    `doubtful` are the coefficients that are far from normal. A slice sampler moves along each of the directions that
    they span, and an elliptical one (Murray, Adams and MacKay 2010) in all the other directions together.
    Under a sandwich or a bootstrap, the log-likelihood is divided by the mean `design_effect` (Rao and Scott 1981).
    """

    def __init__(self, fitted: Fitted, normal: _Normal, problem: Problem, random: np.random.Generator) -> None:
        self.normal, self.problem, self.random, self.estimates = normal, problem, random, fitted.estimates
        self.state = np.zeros(normal.factor.shape[1])
        self.errors = np.linalg.norm(self.estimates.factor, axis=1)
        self.paths = self.estimates.factor / np.where(self.errors > 0, self.errors, np.inf)[:, None]
        self.design_effect = 1.0
        self.doubtful = self._far_from_normal()
        axes, sizes, _ = np.linalg.svd(self.paths[self.doubtful].T, full_matrices=False)
        self.directions = axes[:, sizes > 1e-6]
        self.sweeps = _FIRST_SWEEPS

    def _far_from_normal(self) -> list[int]:
        transform, scaling = self.normal.transform, self.problem.scaling
        moves = self.normal.factor @ self.paths.T
        # A free coefficient's standard error means something only in the units of the search.
        in_units = np.linalg.solve(scaling.matrix, self.normal.jacobian @ moves).T / self.problem.transform.units.sizes
        lengths = np.abs(np.vstack([in_units.T[transform.free], moves[len(transform.free) :]])).max(axis=0, initial=0)
        lengths[list(self.estimates.status)] = 0
        if not (suspects := [int(at) for at in np.argsort(-lengths)[:_MOST_CHECKED] if lengths[at] > _LARGE_ERROR]):
            return []
        highest, curvature = self._loglik(self.estimates.values), np.eye(len(self.state))
        if self.estimates.vce.kind != "oim":
            factor = np.linalg.solve(scaling.matrix, self.estimates.factor)
            hessian = self.problem.likelihood.totals(scaling.scaled(self.estimates.values)).hessian
            curvature = -factor.T @ hessian @ factor * self.problem.observations_per_weight
            self.design_effect = float(np.trace(curvature)) / np.count_nonzero(factor.any(axis=0))

        def is_a_parabola(path: Floats) -> bool:
            falls = (highest - self._loglik(self.normal.at(times * path)) for times in (-2, 2))
            return all(_LEAST_FALL < fall / (path @ curvature @ path) < _MOST_FALL for fall in falls)

        with np.errstate(all="ignore"):
            return [position for position in suspects if not is_a_parabola(self.paths[position])]

    def _loglik(self, values: Floats) -> float:
        if not np.isfinite(values).all():
            return -math.inf
        scaled = self.problem.scaling.scaled(UserCoefficients(values))
        value = self.problem.likelihood.totals(scaled, False).value * self.problem.observations_per_weight
        return value if math.isfinite(value) and self.problem.in_every_class.admits(scaled) else -math.inf

    def _log_posterior(self, standard: Floats) -> float:
        """Compute it under a prior that is flat in the user's coefficients, but for the far tails of the doubtful."""
        values = self.normal.at(standard)
        distances = (values - self.estimates.values)[self.doubtful] / (_WIDTH_OF_THE_PRIOR * self.errors[self.doubtful])
        log_jacobian = self.normal.transform.log_jacobian(self.normal.centre + self.normal.factor @ standard)
        return float(self._loglik(values) / self.design_effect + log_jacobian - np.log1p(distances**2).sum())

    def _step(self, curve: Callable[[float], Floats], width: float) -> None:
        """Move along a curve through the state, to a point that is drawn from a slice under the posterior."""

        def height(standard: Floats) -> float:
            """Take out the normal density in the other directions, which an ellipse preserves by itself."""
            return self._log_posterior(standard) + float(np.sum(self._across(standard) ** 2)) / 2

        level, low = height(self.state) - self.random.exponential(), -width * self.random.uniform()
        high = low + width
        for _ in range(_MOST_TRIES):
            if height(point := curve(distance := self.random.uniform(low, high))) > level:
                self.state = point
                return
            low, high = (distance, high) if distance < 0 else (low, distance)

    def _across(self, standard: Floats) -> Floats:
        return np.asarray(standard - self.directions @ (standard @ self.directions))

    def _sweep(self) -> None:
        def line(direction: Floats) -> Callable[[float], Floats]:
            return lambda distance: self.state + distance * direction

        for direction in self.directions.T:
            self._step(line(direction), _WIDTH_OF_A_SLICE)
        own, other = self._across(self.state), self._across(self.random.normal(size=len(self.state)))
        self._step(lambda angle: self.state + (math.cos(angle) - 1) * own + math.sin(angle) * other, 2 * math.pi)

    def draw(self) -> Floats:
        with np.errstate(all="ignore"):
            for _ in range(self.sweeps):
                self._sweep()
        self.sweeps = _SWEEPS
        return self.normal.at(self.state)
