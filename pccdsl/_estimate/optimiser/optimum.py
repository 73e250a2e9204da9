"""One climb to a maximum, and the verdict on where it ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pccdsl._arrays import Unconstrained
from pccdsl._estimate.optimiser.geometry import (
    Geometry,
    advance,
    ends_at_zero,
    examine,
    off_the_saddle,
    retreat,
    with_coordinates_fixed,
)
from pccdsl._estimate.optimiser.newton import Climb, Watcher, maximise
from pccdsl._estimate.optimiser.objective import Point, Surface
from pccdsl._estimate.optimiser.tolerances import TOLERANCES

_LAST_STEPS = 40
"""The iterations that a restart may take even if the limit is used up, so that a nearly finished climb can end."""
_MOST_RESTARTS = 6
"""How often a climb is resumed, from another point on a plateau or for its last steps. It guards against cycling."""


@dataclass(frozen=True)
class Optimum:
    """The end of a climb, with the geometry there and the verdict on convergence."""

    surface: Surface
    climb: Climb
    geometry: Geometry
    converged: bool
    centre: Unconstrained
    """A neutral point, from which a boundary is far."""
    start: Unconstrained
    other_maxima: tuple[float, ...] = ()
    """How much lower each other maximum that was seen lies, in increasing order. Negative for a higher one,
    and −∞ where another search rose without limit.
    """

    @property
    def point(self) -> Point:
        return self.climb.point

    def moved_to(self, point: Point, geometry: Geometry) -> Optimum:
        """Replace the end of the climb by a point that has been evaluated, with the geometry there."""
        return replace(self, climb=replace(self.climb, point=point, last_step=None), geometry=geometry)

    def after(self, steps: int) -> Optimum:
        """Count so many earlier steps among its iterations."""
        return replace(self, climb=replace(self.climb, iterations=steps + self.climb.iterations))


def maximise_and_check(
    surface: Surface,
    start: Point,
    centre: Unconstrained,
    iterations: int,
    tolerance: float,
    watch: Watcher | None = None,
) -> Optimum:
    """Climb, restart from a better point on any plateau that was reached, and judge whether the end is a maximum."""
    climb = maximise(surface, start, iterations, watch)
    geometry, has_advanced = examine(surface, climb.point), False
    for _ in range(_MOST_RESTARTS):
        if climb.settled:
            better = retreat(surface, climb.point, geometry, centre)
            point = None if better is None else surface.point(better)
            if point is None and not has_advanced and not climb.lost_digits:
                point, has_advanced = advance(surface, climb.point, geometry, centre), True
            if point is None or point.value == -math.inf:
                break
            again = maximise(surface, point, max(iterations - climb.iterations, _LAST_STEPS), watch)
        elif iterations and geometry.decrement < tolerance:
            again = maximise(surface, climb.point, _LAST_STEPS, watch)
        else:
            break
        climb = replace(
            again, iterations=climb.iterations + again.iterations, met_saddle=climb.met_saddle or again.met_saddle
        )
        geometry = examine(surface, climb.point)
    if geometry.is_saddle and climb.settled and off_the_saddle(surface, climb.point, geometry) is None:
        geometry = replace(geometry, is_saddle=False)
    converged = is_at_maximum(climb.point, geometry, tolerance) and (climb.settled or not iterations)
    if converged and (held := ends_at_zero(surface, climb.point)):
        geometry = with_coordinates_fixed(surface, climb.point, held)
        converged = is_at_maximum(climb.point, geometry, tolerance)
    return Optimum(surface, climb, geometry, converged, centre, start.u)


def is_at_maximum(point: Point, geometry: Geometry, tolerance: float) -> bool:
    is_level = geometry.decrement < max(tolerance, 1e-3 * point.noise) and geometry.flat_slope < max(tolerance, 1e-7)
    return is_level and not geometry.is_saddle


def highest_of(optima: Sequence[Optimum]) -> Optimum:
    """Choose the first optimum, unless another has converged higher, or the first is unbounded and another regular."""
    best = optima[0]
    regular = [optimum for optimum in optima if optimum.converged and not optimum.geometry.flat.size]
    if (
        regular
        and not best.converged
        and best.point.value > max(optimum.point.value for optimum in regular) + TOLERANCES.runaway
    ):
        return replace(highest_of(regular), other_maxima=(-math.inf,))
    for other in optima:
        # A failed search can end a hair above the maximum that it was approaching.
        margin = max(1e-4, 100 * best.point.noise) if best.converged else -1e-5
        if other.converged and other.point.value > best.point.value + margin:
            best = other
    return beside(best, optima)


def beside(chosen: Optimum, optima: Sequence[Optimum]) -> Optimum:
    """Record in the chosen optimum its gaps to the others. A lower plateau, where a search stuck, is no maximum."""
    gaps = {
        round(gap, 3)
        for other in optima
        if other.converged
        and chosen.converged
        and abs(gap := chosen.point.value - other.point.value) > TOLERANCES.same_maximum
        and (gap < 0 or other.geometry.flat.shape[1] <= chosen.geometry.flat.shape[1])
    }
    return replace(chosen, other_maxima=tuple(sorted(gaps)))
