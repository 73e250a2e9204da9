"""Finding the coefficients whose Wald interval is nothing like their profile interval.

A maximum can be proper and still barely higher than a limit, so that the data allow values at any distance, or sit so
close to a boundary that the standard error is many times too large.
"""

from __future__ import annotations

import math

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Pulled
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.problem import Problem

_Z = 1.96
"""The normal quantile of a 95% interval."""
_MISLEADING_RATIO = 4
"""How many times longer or shorter than the Wald interval the profile interval must be."""
_LARGE_ERROR = 0.4
"""A standard error in unconstrained coordinates. With less, a log or logit is too nearly linear to mislead."""
_MOST_SUSPECTS = 60
"""The most coefficients that get the cheap test for a parabola, which takes two values of the likelihood."""
_MOST_PROFILED = 12
"""The most of those that are then profiled, which takes up to four climbs each."""
_STEPS = 25
"""The Newton steps in each such climb. It need only show roughly how far the interval reaches."""
_WORK_ALLOWED = 2e7
"""The budget for these checks, in the units of `Problem.work_of_a_step`. It lowers both counts for a costly model."""


def weak_coefficients(problem: Problem, optimum: Optimum) -> list[int]:
    """Find the positions of weakly determined coefficients. In a costly fit, only the least precise are checked."""
    u, regular = optimum.point.u, optimum.geometry.regular / math.sqrt(_observations_per_unit(problem))
    if not np.linalg.norm(regular, axis=1).max(initial=0) > _LARGE_ERROR:
        return []
    factor = problem.user_jacobian(u) @ regular
    errors = np.linalg.norm(factor, axis=1)
    # Each column moves one coefficient by its standard error, with the others following as the Hessian would have it.
    paths = regular @ (factor / np.where(errors > 0, errors, np.inf)[:, None]).T
    lengths = np.abs(paths).max(axis=0)
    suspects = [int(position) for position in np.argsort(-lengths) if lengths[position] > _LARGE_ERROR]
    allowed = int(_WORK_ALLOWED / problem.work_of_a_step)
    profiles_left, estimates = min(_MOST_PROFILED, allowed // 20), problem.user_coefficients(u)
    weak: set[int] = set()
    for position in suspects[: max(2, min(_MOST_SUSPECTS, allowed))]:
        check = _IntervalCheck(problem, optimum, position, float(errors[position]), paths[:, position])
        if position in weak or check.is_quadratic():
            continue
        if check.is_misleading(steps=_STEPS if profiles_left > 0 else 0):
            # A point that the data allow counts against every coefficient that is far from its estimate there.
            distances = np.abs(problem.user_coefficients(check.furthest) - estimates)
            weak |= {position, *np.flatnonzero((errors > 0) & (distances > _MISLEADING_RATIO * _Z * errors)).tolist()}
            profiles_left = min(profiles_left, 2)
        profiles_left -= 1
    return sorted(weak)


def _observations_per_unit(problem: Problem) -> float:
    """Return the observations for a weight of 1. Importance weights may be counts, but tiny ones count as 1."""
    return max(1.0, problem.observations_per_weight)


class _IntervalCheck:
    """Compares one coefficient's Wald and profile intervals. `path` moves it by one standard `error`."""

    def __init__(self, problem: Problem, optimum: Optimum, position: int, error: float, path: Floats) -> None:
        self.problem, self.optimum, self.position, self.error, self.path = problem, optimum, position, error, path
        self.estimate, self.furthest = self._coefficient(optimum.point.u), optimum.point.u

    def _coefficient(self, u: Unconstrained) -> float:
        with np.errstate(all="ignore"):
            return float(self.problem.user_coefficients(u)[self.position])

    def _deviance(self, u: Unconstrained) -> float:
        return 2 * (self.optimum.point.value - self.optimum.surface.value(u)) * _observations_per_unit(self.problem)

    def _distance(self, u: Unconstrained) -> float:
        """Measure the coefficient's distance from its estimate, in half-widths of the Wald interval."""
        return (self._coefficient(u) - self.estimate) / (_Z * self.error)

    def is_quadratic(self) -> bool:
        """Say whether the log-likelihood at both ends of the Wald interval is roughly as a parabola predicts."""
        ends = [Unconstrained(self.optimum.point.u + side * _Z * self.path) for side in (-1, 1)]
        return all(0.75 < self._deviance(u) / _Z**2 < 1.5 and 0.5 < abs(self._distance(u)) < 2 for u in ends)

    def _reach(self, distance: float, steps: int) -> float:
        """Find how far toward `distance` the profile interval is shown to extend; 0 if the point reached is outside."""
        slope = np.eye(1, self.problem.transform.count, self.position)[0]
        pulled = Pulled(
            self.problem,
            self.optimum.surface,
            lambda values: (float(values[self.position]), slope),
            is_linear=True,
            target=self.estimate + distance * _Z * self.error,
            scale=self.error * min(1, abs(distance)),
            noise=1e-3,
        )
        straight = Unconstrained(self.optimum.point.u + distance * _Z * self.path)
        if self._deviance(straight) < _Z**2 and self._distance(straight) / distance > 0.7:
            return abs(distance)
        if not steps:
            return 0.0 if abs(distance) > 1 else abs(distance)
        u = maximise(pulled, pulled.point(self.optimum.point.u), steps, follow_valleys=False, enough=0.02).point.u
        if not self._deviance(u) < _Z**2:
            return 0.0
        self.furthest = u
        return abs(self._distance(u))

    def is_misleading(self, steps: int) -> bool:
        """Say whether the profile interval is far longer than Wald's on one side, or far shorter on both."""
        if any(self._reach(side * _MISLEADING_RATIO, steps) > 0.9 * _MISLEADING_RATIO for side in (-1, 1)):
            return True
        return all(self._reach(side / _MISLEADING_RATIO, steps) < 0.7 / _MISLEADING_RATIO for side in (-1, 1))
