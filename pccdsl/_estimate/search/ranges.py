"""A search for other maxima, along one coordinate at a time: across its range, and to the edges of a plateau.

A bounded parameter is held at values from one end of its range to the other, and the rest are fitted at each. Where
that profile turns upward again there is another maximum, as for the correlation of Heckman's model (Olsen 1982).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.inference.diagnostics import interior_point
from pccdsl._estimate.optimiser.newton import curvature_scale, maximise
from pccdsl._estimate.optimiser.objective import Held, Point
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.coordinates.constraints import Bounded
from pccdsl._likelihood.problem import Problem

_MOST_PARAMETERS = 8
"""The most parameters that are profiled. Each costs a rough climb at every value of its grid."""
_LOGITS = np.array([-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0])
"""The grid for a parameter with two limits, in logits. It reaches to within 0.7% of each end."""
_LOG_FACTORS = np.array([-4.5, -3.0, -1.5, -0.7, 0.7, 1.5, 3.0, 4.5])
"""The grid for a parameter with one limit, as logarithms of factors on its estimate. It runs from 1/90 to 90."""
_STEPS_AT_A_VALUE = 12
"""The most Newton steps at each value. They start from the extrapolated profile, and need only its rough height."""
_PROFILE_TOLERANCE = 0.01
"""The gain at which those steps end. A rise or a slope of the profile must be larger to count."""
_RIVAL_GAP = 5
"""A maximum between two values of the grid is looked for only where the profile is within this of the optimum."""
_HOPELESS = 0.25
"""A fall in log-likelihood for each observation, beyond which the rest of a range is left untried.

With one limit only, the values tried are factors apart, and a fifth of this is enough.
"""
_DISTANCES_OVER_A_PLATEAU = (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
"""How far a plateau is followed, in logarithms. The last is a factor of 1e27, which is beyond any change of units."""
_BISECTIONS = 8
"""They bring the last of those steps down to an eighth, so that the point found is on the plateau's very edge."""


def starts_across_ranges(problem: Problem, optimum: Optimum) -> Iterator[Unconstrained]:
    """Yield starts from which a climb may reach another maximum than this optimum."""
    if not optimum.converged:
        return
    # On a boundary the gradient vanishes, so the profiles start from a point inside.
    origin = optimum.surface.point(interior_point(optimum)) if optimum.geometry.flat.size else optimum.point
    for coordinate, values, hopeless in list(_grids(problem, origin.u, optimum.centre))[:_MOST_PARAMETERS]:
        lowest = optimum.point.value - 20 - hopeless * optimum.surface.size
        for side in (-1, 1):
            beyond = side * np.sort(side * values[side * (values - optimum.point.u[coordinate]) > 0.3])
            yield from _scan_profile(optimum, origin, coordinate, beyond.tolist(), side, lowest)


def _grids(problem: Problem, u: Unconstrained, centre: Unconstrained) -> Iterator[tuple[int, Floats, float]]:
    """Yield each bounded coordinate with its grid and its hopeless fall. Those with two limits come first."""
    transform, one_sided, scales = problem.transform, [], problem.shape.scales
    for position, steepness in problem.shape.squeezed.items():
        if position in transform.free:
            yield int(np.searchsorted(transform.free, position)), _LOGITS / steepness, _HOPELESS
    for constraint, part in transform.parts:
        if not isinstance(constraint, Bounded):
            continue
        for coordinate, position in enumerate(constraint.positions.tolist(), part.start):
            if constraint.upper < math.inf:
                yield coordinate, _LOGITS, _HOPELESS
            elif position not in scales:
                one_sided.append((coordinate, _logs_around(u[coordinate], centre[coordinate]), _HOPELESS / 5))
    yield from one_sided


def _logs_around(estimate: float, centre: float) -> Floats:
    """Build a grid around the estimate. If that is far from the neutral value, extend it to there and beyond."""
    further = centre + np.array([-4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5])
    is_beyond = np.sign(centre - estimate) * (further - estimate) > _LOG_FACTORS[-1] + 0.7
    return np.concatenate([estimate + _LOG_FACTORS, further[is_beyond & (abs(centre - estimate) > 1.5)]])


def _scan_profile(
    optimum: Optimum, origin: Point, coordinate: int, values: Sequence[float], side: int, lowest: float
) -> Iterator[Unconstrained]:
    """Follow the profile away from the optimum, and yield the last point of each stretch on which it rises."""
    point, last_value = origin, optimum.point.value
    slope, on_rise = 0.0, None
    for value in values:
        if value == point.u[coordinate]:
            continue  # The walk starts on this value of the grid.
        last, last_slope = point, slope
        point, slope = _held_at(optimum, last, coordinate, value)
        if point.value == -math.inf:
            break
        # The midpoint slope of the cubic through both points shows a maximum that is too narrow for the grid.
        slope_between = 1.5 * (point.value - last_value) / (value - last.u[coordinate]) - (slope + last_slope) / 4
        if point.value > last_value + 2 * _PROFILE_TOLERANCE or side * slope > _PROFILE_TOLERANCE:
            on_rise = point.u
        elif on_rise is not None:
            yield on_rise
            on_rise = None
        elif (
            last is not origin
            and side * slope_between > _PROFILE_TOLERANCE
            and last_value > optimum.point.value - _RIVAL_GAP
        ):
            yield Unconstrained((last.u + point.u) / 2)
        last_value = point.value
        if on_rise is None and last_value < lowest:
            break
    if on_rise is not None:
        yield on_rise


def _profile_tangent(point: Point, coordinate: int, size: float) -> Floats:
    """Compute the derivatives of the other coordinates in this one along the profile, from the Hessian."""
    rest, scale = np.arange(len(point.u)) != coordinate, curvature_scale(point, size)
    if point.value == -math.inf:
        return np.zeros(rest.sum())
    values, vectors = np.linalg.eigh(-(point.hessian / np.outer(scale, scale))[np.ix_(rest, rest)])
    known = vectors[:, values > 1e-4] / scale[rest, None]
    return np.asarray(known @ (point.hessian[coordinate, rest] @ known / values[values > 1e-4]))


def _held_at(optimum: Optimum, last: Point, coordinate: int, value: float) -> tuple[Point, float]:
    """Maximise roughly over the other coordinates. Return the point, and the profile's slope there."""
    held, u = Held(optimum.surface, coordinate, value), Unconstrained(np.delete(last.u, coordinate))
    change = _profile_tangent(last, coordinate, held.size) * (value - last.u[coordinate])
    start = held.point(u + change / max(1.0, float(np.abs(change).max(initial=0)) / 4))
    if start.value == -math.inf:
        start = held.point(u)
    if start.value > -math.inf:
        maximise(held, start, _STEPS_AT_A_VALUE, follow_valleys=False, enough=_PROFILE_TOLERANCE)
    point = held.highest
    assert point is not None
    if point.value == -math.inf:
        return point, 0.0
    others = np.delete(point.gradient, coordinate) @ _profile_tangent(point, coordinate, held.size)
    return point, float(point.gradient[coordinate] + others)


def starts_off_plateaus(problem: Problem, optimum: Optimum) -> Iterator[Unconstrained]:
    """Yield the points at which the log-likelihood begins to change, far out along each flat coordinate.

    A climb cannot tell a coefficient that has no effect from a rate so wrong that its exponential is 0 in every row.
    """
    u, free, is_flat = optimum.point.u, len(problem.transform.free), optimum.geometry.is_on_plateau
    # A flat coefficient that has stayed at 0 would hide the edges of those that it multiplies.
    moved = Unconstrained(np.where(is_flat & (np.abs(u) < _PROFILE_TOLERANCE) & (np.arange(len(u)) < free), 1.0, u))
    u = moved if (moved != u).any() and _is_level(optimum, moved) else u
    for coordinate in np.flatnonzero(is_flat)[:_MOST_PARAMETERS].tolist():
        here, away = float(u[coordinate]), float(u[coordinate] - optimum.centre[coordinate])
        for path in _paths(here, away, is_a_logarithm=coordinate >= free):
            if (edge := _edge_of_the_plateau(optimum, u, coordinate, path)) is not None:
                yield edge


def _is_level(optimum: Optimum, u: Unconstrained) -> bool:
    return abs(optimum.surface.value(u) - optimum.point.value) < _PROFILE_TOLERANCE


def _paths(here: float, away: float, is_a_logarithm: bool) -> Iterator[Callable[[float], float]]:
    """Yield maps from a distance to a coordinate's value. It is `away` from the centre, which a climb looks back to."""
    for side in (-1, 1):
        if side * away > -_DISTANCES_OVER_A_PLATEAU[1]:
            yield partial(lambda sign, far: here + sign * (far if is_a_logarithm else math.expm1(far / 2)), side)
    if here and not is_a_logarithm:
        yield lambda far: here * math.exp(-far)


def _edge_of_the_plateau(
    optimum: Optimum, u: Unconstrained, coordinate: int, path: Callable[[float], float]
) -> Unconstrained | None:
    """Find by bisection where the path leaves the plateau. There is no edge if it never does, or does so at once."""

    def at(distance: float) -> Unconstrained:
        return Unconstrained(np.where(np.arange(len(u)) == coordinate, path(distance), u))

    outer = next((distance for distance in _DISTANCES_OVER_A_PLATEAU if not _is_level(optimum, at(distance))), 0.0)
    if outer <= _DISTANCES_OVER_A_PLATEAU[0]:
        return None
    inner = outer / 2
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if _is_level(optimum, at(middle)) else (inner, middle)
    return at(outer)
