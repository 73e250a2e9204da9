"""The shape of the log-likelihood at its maximum: in which directions it curves down, and in which it is flat."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Flags, Floats, Unconstrained
from pccdsl._estimate.optimiser.newton import curvature_scale
from pccdsl._estimate.optimiser.objective import Point, Subspace, Surface

_DOUBTFUL = 1e-5
_MOST_PROBES = 60
_ORDINARY_IN_A_ROW = 3


@dataclass(frozen=True)
class Geometry:
    """Directions are columns. `regular` @ `regular`′ inverts −H where that can be done."""

    regular: Floats
    flat: Floats
    scale: Floats
    is_saddle: bool
    decrement: float
    """g′(−H)⁻¹g over the regular directions."""
    flat_slope: float
    walls: tuple[int, ...] = ()
    """Coordinates that have crept to 0, beyond which the model is not valid."""

    @property
    def is_on_plateau(self) -> Flags:
        """For each coordinate, whether a flat direction involves it."""
        return np.asarray(np.linalg.norm(self.flat, axis=1) * self.scale > 0.1)

    def along_flat(self, change: Floats) -> Floats:
        return np.asarray(self.flat @ (self.flat.T @ (change * self.scale**2)))


def _is_quadratic(surface: Surface, point: Point, direction: Floats) -> bool:
    """Whether a small fraction of a standard error along `direction` costs what the Hessian says.

    Toward a boundary the Hessian promises a standard error of thousands, and the test fails by a wide margin.
    """
    expected = max(1e-6, 1e3 * point.noise)
    step = math.sqrt(expected) * direction
    return (
        0.8
        < (
            2 * point.value
            - surface.value(Unconstrained(point.u + step))
            - surface.value(Unconstrained(point.u - step))
        )
        / expected
        < 1.25
    )


def _is_one_sided(surface: Surface, point: Point, direction: Floats) -> bool:
    """Whether the log-likelihood falls far less one way along `direction` than the other way.

    `direction` is one standard error long. Within a hundredth of that, a maximum is symmetric even in a curved valley.
    The approach to a boundary is not, however quickly its slope vanishes.
    """
    slope = float(point.gradient @ direction)
    for step in (1e-3, 1e-2):
        if step**2 > 1e3 * point.noise:
            falls = [
                point.value + distance * slope - surface.value(Unconstrained(point.u + distance * direction))
                for distance in (step, -step)
            ]
            if max(falls) > 5 * min(falls):
                return True
    return False


def _split_off_one_sided(surface: Surface, point: Point, regular: Floats) -> tuple[Floats, Floats]:
    """The regular directions less those that lead to a boundary, and these. Only the weakest can be among them."""
    if not np.linalg.norm(regular, axis=1).max(initial=0) > 1:
        return regular, regular[:, :0]
    axes, errors, _ = np.linalg.svd(regular, full_matrices=False)
    verdicts: list[bool] = []
    for position in np.flatnonzero(errors > 1)[:_MOST_PROBES]:
        verdicts.append(_is_one_sided(surface, point, axes[:, position] * errors[position]))
        if len(verdicts) >= _ORDINARY_IN_A_ROW and not any(verdicts[-_ORDINARY_IN_A_ROW:]):
            break
    one_sided = np.flatnonzero(verdicts)
    return np.delete(axes * errors, one_sided, axis=1) if len(one_sided) else regular, axes[:, one_sided]


def examine(surface: Surface, point: Point) -> Geometry:
    scale, diagonal = curvature_scale(point, surface.size), -point.hessian.diagonal()
    for position in np.flatnonzero((diagonal > 0) & (diagonal < 1e-4 * scale**2))[:_MOST_PROBES]:
        # A coefficient in very large units also has little curvature, and is not flat.
        direction = np.eye(1, len(scale), position)[0] / math.sqrt(diagonal[position])
        if _is_quadratic(surface, point, direction) and not _is_one_sided(surface, point, direction):
            scale[position] = math.sqrt(diagonal[position])
    values, vectors = np.linalg.eigh(-point.hessian / np.outer(scale, scale))
    directions = vectors / scale[:, None]
    is_regular = values > _DOUBTFUL
    for position in np.flatnonzero((values > 1e-14) & ~is_regular)[::-1][:_MOST_PROBES]:
        is_regular[position] = _is_quadratic(surface, point, directions[:, position] / math.sqrt(values[position]))
    regular = directions[:, is_regular] / np.sqrt(values[is_regular])
    (regular, one_sided), flat = _split_off_one_sided(surface, point, regular), directions[:, ~is_regular]
    if one_sided.size:
        flat = orthonormal(np.hstack([flat, one_sided]), scale)
    decrement, flat_slope = (float(np.sum((point.gradient @ directions) ** 2)) for directions in (regular, flat))
    is_saddle = bool(values.min(initial=0) < -_DOUBTFUL)
    return Geometry(regular, flat, scale, is_saddle, decrement, flat_slope)


def walls_at_zero(surface: Surface, point: Point) -> list[int]:
    """A dispersion that is not declared positive ends there, where its derivatives are only rounding error."""

    def at(position: int, value: float) -> float:
        return surface.value(Unconstrained(np.where(np.arange(len(point.u)) == position, value, point.u)))

    return [
        int(position)
        for position in np.flatnonzero((np.abs(point.u) < 1e-8) & (point.u != 0))[:_MOST_PROBES]
        if at(position, -math.copysign(1e-6, point.u[position])) == -math.inf
        and abs(at(position, point.u[position] / 8) - point.value) < 1e-5
    ]


def against_walls(surface: Surface, point: Point, walls: list[int]) -> Geometry:
    """The geometry with these coordinates taken as given."""
    is_wall, identity = np.isin(np.arange(len(point.u)), walls), np.eye(len(point.u))
    rest = Subspace(surface, point.u * is_wall, identity[:, ~is_wall])
    off_the_walls = examine(rest, rest.point(Unconstrained(point.u[~is_wall])))
    flat = np.hstack([rest.basis @ off_the_walls.flat, identity[:, is_wall]])
    return replace(
        off_the_walls,
        regular=rest.basis @ off_the_walls.regular,
        flat=flat,
        scale=rest.basis @ off_the_walls.scale + is_wall,
        walls=tuple(walls),
    )


def orthonormal(directions: Floats, scale: Floats) -> Floats:
    """A basis of the same directions, as `Geometry.flat` needs it."""
    return np.asarray(np.linalg.qr(directions * scale[:, None])[0] / scale[:, None])


def depends_on_flat_direction(gradients: Floats, regular: Floats, flat: Floats) -> Flags:
    """Which quantities, with gradients as rows, change along a flat direction and so have no standard error."""
    return np.asarray(np.linalg.norm(gradients @ flat, axis=1) > 1e-4 * np.linalg.norm(gradients @ regular, axis=1))


def _ways_taken(point: Point, geometry: Geometry, centre: Unconstrained) -> list[Floats]:
    """How the search has moved along the flat directions: in all, and in each coordinate that they involve."""
    away = point.u - centre
    involved = np.flatnonzero(geometry.is_on_plateau)[:_MOST_PROBES]
    ways = [away, *(np.eye(1, len(away), position)[0] * away for position in involved)] if len(involved) else []
    return [geometry.along_flat(way) for way in ways]


def retreat(surface: Surface, point: Point, geometry: Geometry, centre: Unconstrained) -> Unconstrained | None:
    """A better point on the way back from a boundary, if the search overshot onto a plateau."""
    for way in _ways_taken(point, geometry, centre):
        length = np.abs(way).max()
        for left in (9.0, 5.0, 2.0) if length > 9 else ():
            candidate = point.u - way * (1 - left / length)
            if surface.value(candidate) > point.value + 10 * point.noise:
                return Unconstrained(candidate)
    return None


def advance(surface: Surface, point: Point, geometry: Geometry, centre: Unconstrained) -> Point | None:
    """A point that is as good and nearer to the boundary, if the slope vanished long before the search got there."""
    reached = point
    for way in _ways_taken(point, geometry, centre):
        length = np.abs(way).max()
        has_moved = abs(way @ (reached.u - point.u)) > 0.5 * way @ way
        if not 0.5 < length < 9 or has_moved or not runs_to_boundary(surface, point, way, centre):
            continue
        for distance in (12.0, 6.0, 3.0):
            u = reached.u + way * distance / length
            if -10 * point.noise < surface.value(u) - point.value < 1e-5 and math.isfinite(
                (trial := surface.point(u)).value
            ):
                reached = trial
                break
    return None if reached is point else reached


def runs_to_boundary(surface: Surface, point: Point, direction: Floats, centre: Unconstrained) -> bool | None:
    """True if the log-likelihood is level one way and falls the other; False if level both ways; else None."""
    if not np.abs(direction).max(initial=0) > 0:
        return False
    unit = direction / np.abs(direction).max()
    distance = max(3.0, abs(float(unit @ (point.u - centre))) / float(unit @ unit))
    outward = unit if unit @ (point.u - centre) >= 0 else -unit
    ahead, behind = (point.value - surface.value(point.u + step * outward) for step in (3.0, -distance))
    least = max(1e-4, 1e3 * point.noise)
    if max(ahead, behind) <= least and (reach := float(np.abs(point.u - centre).max()) + 3) > distance + 6:
        # Other coefficients have carried these so far out that the slope is not felt from half way back.
        ahead, behind = (point.value - surface.value(point.u + step * outward) for step in (reach, -reach))
        return min(ahead, behind) <= least < max(ahead, behind) < math.inf
    if min(ahead, behind) <= least:
        return max(ahead, behind) > least
    # Far out, an expression's rounding error can pass for a fall.
    return True if ahead < 1e-3 * min(behind, 10) else None
