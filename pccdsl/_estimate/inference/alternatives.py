"""Other coefficients that fit the data as well as the estimates do. A result is estimable if they all agree on it.

A gradient would show only what happens next to the estimates. It cannot tell a probability that has reached 0 from
one that a search left near 0 on its way to ∞ − ∞.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Subspace
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.problem import Problem

_MOST_DIRECTIONS = 8
"""The most flat directions that are explored. With more, random combinations of them stand in for the rest."""
_WORK_ALLOWED = 3e7
"""The work of a step times the number of directions explored stays below this. See `Problem.work_of_a_step`."""
_EXTRAPOLATIONS = (20, 4, 1)
"""Multiples of the way from the centre, tried in turn. The longest gets nearest a limit, but may leave the plateau."""
_RIDGE_STEPS = (1.0, 0.2, 0.03)
"""Steps along a curved ridge, tried in turn. A long one shows more change, but the way back is harder to find."""


@dataclass(frozen=True)
class Alternatives:
    """Coefficients that are compared with the estimates, each as points × the user's coefficients.

    `level` lie along flat directions. `collinear` differ from the first of them only by giving the omitted terms other
    values than 0, and are None for a fit that was saved without them.
    """

    collinear: Floats | None
    level: Floats
    neutral: Floats
    """At most one point, with whatever is on a boundary put back to the middle of its range. It fits worse."""


def collinear_alternatives(problem: Problem, interior: Floats) -> Floats:
    """Return `interior`, and points near and far from it that differ in the omitted coefficients.

    It must be away from any boundary, where a probability that is nearly 0 would hide the differences.
    """
    directions = problem.scaling.matrix[:, list(problem.scaling.omitted)]
    if not directions.size:
        return np.zeros((0, len(interior)))
    mixed = directions @ np.random.default_rng(0).uniform(0.5, 1.5, directions.shape[1])
    return np.asarray(interior + np.outer([0.0, 1.0, -20.0, 20.0], mixed))


def level_alternatives(problem: Problem, optimum: Optimum) -> Floats:
    """Find points spread widely over the ridge or plateau on which the optimum lies."""
    geometry, points = optimum.geometry, []
    if geometry.flat.size and optimum.converged:
        explorer = _Explorer(optimum, is_costly=problem.work_of_a_step > _WORK_ALLOWED)
        far = explorer.outward(optimum.point.u)
        count = min(geometry.flat.shape[1], _MOST_DIRECTIONS, max(1, int(_WORK_ALLOWED / problem.work_of_a_step)))
        directions = geometry.flat
        if directions.shape[1] > count:
            directions = directions @ np.random.default_rng(0).normal(size=(directions.shape[1], count))
        moved = [explorer.along(far, side * direction) for direction in directions.T for side in (1, -1)]
        with np.errstate(all="ignore"):
            points = [problem.user_coefficients(u) for u in (far, *(point for point in moved if point is not None))]
    points = [point for point in points if np.isfinite(point).all()]
    return np.array(points).reshape(len(points), problem.transform.count)


class _Explorer:
    """Searches along an optimum's flat directions for distant points with the same log-likelihood."""

    def __init__(self, optimum: Optimum, is_costly: bool) -> None:
        self.optimum, self.surface, self.geometry = optimum, optimum.surface, optimum.geometry
        self.is_costly = is_costly
        self.lowest = optimum.point.value - max(1e-9, 100 * optimum.point.noise)

    def _is_level(self, u: Unconstrained) -> bool:
        return self.lowest < self.surface.value(u) < self.lowest + 1e-4

    def outward(self, u: Unconstrained) -> Unconstrained:
        """Extrapolate the flat part of the way from the centre to `u`, so that whatever tends to a limit reaches it."""
        away = self.geometry.along_flat(u - self.optimum.centre)
        trials = (Unconstrained(u + times * away) for times in _EXTRAPOLATIONS)
        return next((far for far in trials if self._is_level(far)), u)

    def along(self, u: Unconstrained, direction: Floats) -> Unconstrained | None:
        """Find by bisection how far the log-likelihood stays level on a line. Failing that, follow a curved ridge."""
        direction = direction / np.abs(direction).max()
        reach = max(4.0, 2 * float(np.abs(self.geometry.along_flat(u - self.optimum.centre)).max()))
        good, bad = 0.0, 2 * reach
        for _ in range(3 if self.is_costly else 7):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self._is_level(u + middle * direction) else (good, middle)
            if good == reach:
                break
        if good:
            return self.outward(u + good * direction)
        return None if self.is_costly else self._on_the_ridge(u, direction)

    def _on_the_ridge(self, u: Unconstrained, direction: Floats) -> Unconstrained | None:
        """Step along `direction`, and maximise over the regular directions to return to the ridge."""
        basis = self.geometry.regular * math.sqrt(self.surface.size)
        for step in _RIDGE_STEPS:
            across = Subspace(self.surface, u + step * direction, basis)
            if (start := across.point(Unconstrained(np.zeros(basis.shape[1])))).value > -math.inf:
                end = Unconstrained(across.origin + basis @ maximise(across, start, 15).point.u)
                if self._is_level(end):
                    return end
        return None
