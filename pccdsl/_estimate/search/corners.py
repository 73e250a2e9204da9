"""Maxima at a corner of the log-likelihood, where it has no derivative in some coefficient.

The median of a Laplace distribution is one, and so is the largest value as the end of a uniform distribution. Newton's
method stalls there before the other coefficients are fitted. So the coefficient at the corner is held, the others are
fitted, and it is then searched by values alone. That proves a maximum only if the corner lies across one coordinate.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Unconstrained
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.optimiser.geometry import with_coordinates_fixed
from pccdsl._estimate.optimiser.newton import curvature_scale, maximise
from pccdsl._estimate.optimiser.objective import Held, Point, Surface
from pccdsl._estimate.optimiser.optimum import Optimum, is_at_maximum
from pccdsl._likelihood.problem import Problem

_MOST_COORDINATES = 60
"""A larger model is not examined, since each coordinate takes two values of the likelihood."""
_PROBE = 1e-6
"""A step this long, as a share of the coordinate's size, is beyond the error with which a climb finds a corner."""
_MARGIN = 1e-12
"""The coefficient is held this far, as the same share, from the corner. That is too little to show in any result."""
_ROUNDS = 20
"""The most turns between the corner and the other coefficients. Each may move on to the next row's corner."""


def at_a_corner(problem: Problem, stalled: Optimum) -> Optimum | None:
    """Finish a climb that has stalled at a corner in one coordinate. Return None if that is not what happened."""
    surface, point = stalled.surface, stalled.point
    if stalled.converged or not stalled.climb.settled or not problem.spec.iterate or len(point.u) > _MOST_COORDINATES:
        return None
    for _ in range(_ROUNDS):
        if len(corners := _corners(surface, point)) != 1:
            return None
        # On the very end of a support, rounding would decide whether the extreme row is possible.
        inward = -np.sign(point.gradient[corners[0]]) * _MARGIN * (1 + abs(point.u[corners[0]]))
        held = Held(surface, corners[0], point.u[corners[0]] + inward)
        rest = maximise(held, held.point(Unconstrained(np.delete(point.u, corners))), problem.spec.iterate)
        point = surface.point(held.whole(rest.point.u))
        if _corners(surface, point) == corners:
            geometry = with_coordinates_fixed(surface, point, corners)
            is_sound = is_at_maximum(point, geometry, problem.tolerance) and problem.admits(point.u)
            # The corner is no limit from which later searches must be moved back.
            centre = Unconstrained(np.where(np.arange(len(point.u)) == corners[0], point.u, stalled.centre))
            return replace(stalled.moved_to(point, geometry), converged=True, centre=centre) if is_sound else None
        point = maximise(surface, point, problem.spec.iterate).point
    return None


def _corners(surface: Surface, point: Point) -> list[int]:
    """Find the coordinates in which the log-likelihood falls both ways, though its slope on one side is not 0."""
    corners, scale = [], curvature_scale(point, surface.size)
    for coordinate, step in enumerate(np.diag(_PROBE * (1 + np.abs(point.u)))):
        falls = [point.value - surface.value(Unconstrained(point.u + side * step)) for side in (1, -1)]
        is_steep = max(falls) > max(100 * (scale[coordinate] * step[coordinate]) ** 2, 100 * point.noise)
        if is_steep and min(falls) > -point.noise and point.value > -math.inf:
            corners.append(coordinate)
    return corners


def report_on_the_corner(problem: Problem, findings: Findings) -> None:
    """Add a diagnostic for the coefficients that move with the coordinate at the corner."""
    optimum = findings.optimum
    positions = np.flatnonzero(problem.user_jacobian(optimum.point.u)[:, list(optimum.geometry.held)].any(axis=1))
    findings.explained |= set(positions.tolist())
    names = [problem.coefficients.names[position] for position in positions]
    message = (
        f"The maximum lies at a corner of the log-likelihood in {', '.join(names)}, as at a kink of abs() or max(), or "
        "where an end of the support meets the most extreme value. There is no standard error there, and the others "
        "take it as given. Other corners may be higher."
    )
    findings.diagnostics.append(Diagnostic("boundary", names, message))
