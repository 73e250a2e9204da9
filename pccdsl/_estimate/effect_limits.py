"""Ends of an effect's sd that a climb misjudges, because the way there or back is curved."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.diagnostics import flat_coefficients
from pccdsl._estimate.geometry import against_walls, examine
from pccdsl._estimate.newton import Climb, maximise
from pccdsl._estimate.objective import Objective, Subspace, Surface
from pccdsl._estimate.optimum import Optimum
from pccdsl._likelihood.integrators import Quadrature
from pccdsl._likelihood.problem import Problem

_STEPS = 60
_AS_HIGH = 1e-6


def _sd_coordinates(problem: Problem) -> list[int]:
    sds = problem.model.effects.sds
    return [part.start for constraint, part in problem.transform.parts if constraint.positions[0] in sds]


def _held_at(surface: Surface, u: Floats, coordinate: int, value: float) -> Climb:
    """The maximum over all the other coordinates."""
    axes = np.eye(len(u))
    rest = Subspace(surface, value * axes[coordinate], np.delete(axes, coordinate, axis=1))
    start = rest.point(np.delete(u, coordinate))
    climb = maximise(rest, start, _STEPS if start.value > -math.inf else 0, enough=1e-10)
    return replace(climb, point=surface.point(rest.origin + rest.basis @ climb.point.u))


def with_sd_at_infinity(problem: Problem, optimum: Optimum) -> Optimum | None:
    """If the likelihood still rises far beyond the `optimum` of a cruder rule, as when each group's rows all agree.

    It then nears its limit only as 1/sd does, and a climb would go on until its digits ran out.
    """
    if not (isinstance(problem.integrator, Quadrature) and problem.integrator.by_panels and _sd_coordinates(problem)):
        return None
    surface, (coordinate,), u = (
        Objective(problem.likelihood, problem.transform),
        _sd_coordinates(problem),
        optimum.point.u,
    )
    highest = surface.value(u)
    for factor in (30, 3):
        climb = _held_at(surface, u, coordinate, u[coordinate] + math.log(factor))
        if not (climb.settled and climb.point.value > highest):
            return None
        before, u, highest = u, climb.point.u, climb.point.value
    geometry = against_walls(surface, climb.point, [coordinate])
    # What grows in step with the sd runs to infinity with it.
    growing = np.flatnonzero(
        (np.abs(u) > 2 * np.abs(before)) & (np.abs(u) > 0.1 * np.linalg.norm(geometry.regular, axis=1))
    )
    geometry = against_walls(surface, climb.point, sorted({coordinate, *growing.tolist()}))
    return Optimum(surface, climb, geometry, True, optimum.centre, optimum.start)


def off_a_ridge(problem: Problem, optimum: Optimum) -> Optimum:
    """An sd that other coefficients can make up for, as with one binary row in each group, may have drifted toward 0.

    That would pass for a boundary. If its neutral value fits as well, the optimum is moved there.
    """
    if not optimum.converged or set(flat_coefficients(problem, optimum)) <= set(problem.model.effects.positions):
        return optimum
    for coordinate in _sd_coordinates(problem):
        if optimum.geometry.is_on_plateau[coordinate] and optimum.point.u[coordinate] < optimum.centre[coordinate] - 1:
            climb = _held_at(optimum.surface, optimum.point.u, coordinate, optimum.centre[coordinate] - 0.5)
            if climb.settled and climb.point.value > optimum.point.value - _AS_HIGH:
                geometry = examine(optimum.surface, climb.point)
                optimum = replace(optimum, climb=replace(optimum.climb, point=climb.point), geometry=geometry)
    return optimum


def way_back_from_zero(problem: Problem, optimum: Optimum) -> Floats | None:
    """A higher point, if an sd went to 0 only because its correlations had the wrong sign.

    At 0 they have no slope, so a climb cannot turn them.
    """
    layout, is_flat, centre = problem.model.effects, optimum.geometry.is_on_plateau, optimum.centre
    parts = [part for each, part in problem.transform.parts if each.positions[0] in layout.positions[len(layout) :]]
    correlations = [place for part in parts for place in range(part.start, part.stop) if is_flat[place]]
    vanished = [
        place for place in _sd_coordinates(problem) if is_flat[place] and optimum.point.u[place] < centre[place]
    ]
    best, highest = None, optimum.point.value + _AS_HIGH
    for place, logit, below in itertools.product(correlations if vanished else (), (-2, 2), (0, 2, 4)):
        u = optimum.point.u.copy()
        u[correlations], u[vanished] = 0, centre[vanished] - below
        u[place] = logit
        if (value := optimum.surface.value(u)) > highest:
            best, highest = u, value
    return best
