"""Looking for other maxima across the range of each bounded parameter.

The parameter is held at values from one end of its range to the other, and the rest are fitted at each. Where that
profile turns upward again there is another hill, as for the correlation of Heckman's model (Olsen 1982).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.inference.diagnostics import interior_point
from pccdsl._estimate.optimiser.newton import curvature_scale, maximise
from pccdsl._estimate.optimiser.objective import Held, Point
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.coordinates.constraints import Bounded
from pccdsl._likelihood.problem import Problem

_MOST_PARAMETERS = 8
_LOGITS = np.array([-5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0])
_LOG_FACTORS = np.array([-4.5, -3.0, -1.5, -0.7, 0.7, 1.5, 3.0, 4.5])
_STEPS_AT_A_VALUE = 12
_ROUGH = 0.01
_A_RIVAL = 5
_HOPELESS = 0.25
"""A fall in log-likelihood for each observation, beyond which the rest of a range is left untried.

With one limit only, the values tried are factors apart, and a fifth of this is enough.
"""


def starts_across_ranges(problem: Problem, optimum: Optimum) -> Iterator[Unconstrained]:
    """Unconstrained points on the slopes of other hills than the optimum's."""
    if not optimum.converged:
        return
    # A coefficient that has run to a boundary could not feel the slope from there.
    origin = optimum.surface.point(interior_point(optimum)) if optimum.geometry.flat.size else optimum.point
    for coordinate, values, hopeless in list(_grids(problem, origin.u, optimum.centre))[:_MOST_PARAMETERS]:
        lowest = optimum.point.value - 20 - hopeless * optimum.surface.size
        for side in (-1, 1):
            beyond = side * np.sort(side * values[side * (values - optimum.point.u[coordinate]) > 0.3])
            yield from _walk(optimum, origin, coordinate, beyond.tolist(), side, lowest)


def _grids(problem: Problem, u: Unconstrained, centre: Unconstrained) -> Iterator[tuple[int, Floats, float]]:
    """Each bounded coordinate with the values to try and what fall is hopeless, those with two limits first."""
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
    """An estimate far from the neutral value has another hill most likely on the way there, or beyond."""
    further = centre + np.array([-4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5])
    is_beyond = np.sign(centre - estimate) * (further - estimate) > _LOG_FACTORS[-1] + 0.7
    return np.concatenate([estimate + _LOG_FACTORS, further[is_beyond & (abs(centre - estimate) > 1.5)]])


def _walk(
    optimum: Optimum, origin: Point, coordinate: int, values: Sequence[float], side: int, lowest: float
) -> Iterator[Unconstrained]:
    """Away from the optimum; gives the last point of each stretch on which the profile rises."""
    point, last_value, slope, on_rise = origin, optimum.point.value, 0.0, None
    for value in values:
        if value == point.u[coordinate]:
            continue  # The walk starts on this value of the grid.
        last, last_slope = point, slope
        point, slope = _held_at(optimum, last, coordinate, value)
        if point.value == -math.inf:
            break
        # That of the cubic through both points, which shows a hill too narrow for the grid.
        slope_between = 1.5 * (point.value - last_value) / (value - last.u[coordinate]) - (slope + last_slope) / 4
        if point.value > last_value + 2 * _ROUGH or side * slope > _ROUGH:
            on_rise = point.u
        elif on_rise is not None:
            yield on_rise
            on_rise = None
        elif last is not origin and side * slope_between > _ROUGH and last_value > optimum.point.value - _A_RIVAL:
            yield Unconstrained((last.u + point.u) / 2)
        last_value = point.value
        if on_rise is None and last_value < lowest:
            break
    if on_rise is not None:
        yield on_rise


def _following(point: Point, coordinate: int, size: float) -> Floats:
    """How the other coordinates follow this one along the profile, as far as the Hessian knows."""
    rest, scale = np.arange(len(point.u)) != coordinate, curvature_scale(point, size)
    if point.value == -math.inf:
        return np.zeros(rest.sum())
    values, vectors = np.linalg.eigh(-(point.hessian / np.outer(scale, scale))[np.ix_(rest, rest)])
    known = vectors[:, values > 1e-4] / scale[rest, None]
    return np.asarray(known @ (point.hessian[coordinate, rest] @ known / values[values > 1e-4]))


def _held_at(optimum: Optimum, last: Point, coordinate: int, value: float) -> tuple[Point, float]:
    """A rough maximum over the other coordinates, and the profile's slope there."""
    held, u = Held(optimum.surface, coordinate, value), Unconstrained(np.delete(last.u, coordinate))
    change = _following(last, coordinate, held.size) * (value - last.u[coordinate])
    start = held.point(u + change / max(1.0, float(np.abs(change).max(initial=0)) / 4))
    if start.value == -math.inf:
        start = held.point(u)
    if start.value > -math.inf:
        maximise(held, start, _STEPS_AT_A_VALUE, follow_valleys=False, enough=_ROUGH)
    point = held.highest
    assert point is not None
    if point.value == -math.inf:
        return point, 0.0
    others = np.delete(point.gradient, coordinate) @ _following(point, coordinate, held.size)
    return point, float(point.gradient[coordinate] + others)
