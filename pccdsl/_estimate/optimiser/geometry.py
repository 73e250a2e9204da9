"""The shape of the log-likelihood at its maximum: in which directions it curves down, and in which it is flat.

The eigenvalues of the scaled Hessian decide. Where one is small, values of the log-likelihood along its direction are
compared with what the Hessian predicts. A flat direction leads to a boundary, or is not identified.

"Scaled" means divided by `curvature_scale`. `centre` is the neutral point, from which every boundary is far. A "fall"
is a drop in the log-likelihood, and `point.noise` is its rounding error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Flags, Floats, Unconstrained
from pccdsl._estimate.optimiser.newton import curvature_scale
from pccdsl._estimate.optimiser.objective import Point, Subspace, Surface
from pccdsl._estimate.optimiser.tolerances import TOLERANCES

_SMALL_EIGENVALUE = 1e-5
"""An eigenvalue of the scaled −H above this marks a regular direction, and one below its negative marks a saddle.

A smaller positive one may belong to a weak direction or to a flat one, so its direction is probed.
"""
_MOST_PROBES = 60
"""The most directions that any one check probes. It bounds the evaluations in a model with many flat directions."""
_ORDINARY_IN_A_ROW = 3
"""Directions are probed from the weakest up, and after this many regular ones the rest are taken to be regular."""
_CLEAR_OF_NOISE = 1e3
"""A probe's fall must be this many times the rounding error, so that the error hardly affects the verdict."""
_LEAST_FALL_RATIO, _MOST_FALL_RATIO = 0.8, 1.25
"""A probe's fall is as predicted between these ratios. Narrower ones would call more weak directions flat."""
_ONE_SIDED_RATIO = 5
"""Falls either way that differ by this factor mark a boundary. At a regular maximum they are nearly equal."""
_FLAT_SHARE = 1e-4
"""A quantity's change along the flat directions counts above this share of its standard error.

It is not 0, since the directions are found only numerically.
"""
_FAR_OUT = 9.0
"""The distance from the centre beyond which `retreat` looks back, and within which `advance` looks further.

On a log or logit scale it is a factor of about 1e-4, and slopes have faded by as much.
"""


@dataclass(frozen=True)
class Geometry:
    """The directions at a point, divided into regular and flat. Both are coordinates × directions.

    `regular` @ `regular`′ inverts −H where that can be done. The columns of `flat` are orthonormal once each coordinate
    is multiplied by its `scale`.
    """

    regular: Floats
    flat: Floats
    scale: Floats
    is_saddle: bool
    decrement: float
    """The squared Newton decrement, g′(−H)⁻¹g, over the regular directions."""
    flat_slope: float
    """The squared length of the gradient along the flat directions."""
    held: tuple[int, ...] = ()
    """Coordinates that are taken as given, such as those that have reached 0 where the model ends."""

    @property
    def is_on_plateau(self) -> Flags:
        """For each coordinate, whether a flat direction involves it."""
        return np.asarray(np.linalg.norm(self.flat, axis=1) * self.scale > 0.1)

    def along_flat(self, change: Floats) -> Floats:
        """Project a change of the coordinates onto the flat directions."""
        return np.asarray(self.flat @ (self.flat.T @ (change * self.scale**2)))


def _is_quadratic(surface: Surface, point: Point, direction: Floats) -> bool:
    """Test whether a small fraction of a standard error along `direction` costs what the Hessian predicts.

    Toward a boundary the Hessian implies a standard error of thousands, and the test fails by a wide margin.
    """
    expected = max(1e-6, _CLEAR_OF_NOISE * point.noise)
    step = math.sqrt(expected) * direction
    fall = 2 * point.value - surface.value(Unconstrained(point.u + step)) - surface.value(Unconstrained(point.u - step))
    return _LEAST_FALL_RATIO < fall / expected < _MOST_FALL_RATIO


def _is_one_sided(surface: Surface, point: Point, direction: Floats) -> bool:
    """Test whether the log-likelihood falls far less one way along `direction` than the other way.

    `direction` is one standard error long. Within a hundredth of that, a maximum is symmetric even on a curved ridge.
    The approach to a boundary is not, however quickly its slope vanishes.
    """
    slope = float(point.gradient @ direction)
    for step in (1e-3, 1e-2):
        if step**2 > _CLEAR_OF_NOISE * point.noise:
            falls = [
                point.value + distance * slope - surface.value(Unconstrained(point.u + distance * direction))
                for distance in (step, -step)
            ]
            if max(falls) > _ONE_SIDED_RATIO * min(falls):
                return True
    return False


def _split_off_one_sided(surface: Surface, point: Point, regular: Floats) -> tuple[Floats, Floats]:
    """Split the directions into those that stay regular and those that lead to a boundary.

    Only weak ones are tested: those whose standard error is above 1 in the unconstrained coordinates.
    """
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
    """Divide the directions at a point into regular and flat, and measure how far it is from a maximum."""
    scale, diagonal = curvature_scale(point, surface.size), -point.hessian.diagonal()
    for position in np.flatnonzero((diagonal > 0) & (diagonal < 1e-4 * scale**2))[:_MOST_PROBES]:
        # A coefficient in very large units also has little curvature, and is not flat.
        direction = np.eye(1, len(scale), position)[0] / math.sqrt(diagonal[position])
        if _is_quadratic(surface, point, direction) and not _is_one_sided(surface, point, direction):
            scale[position] = math.sqrt(diagonal[position])
    values, vectors = np.linalg.eigh(-point.hessian / np.outer(scale, scale))
    directions = vectors / scale[:, None]
    is_regular = values > _SMALL_EIGENVALUE
    for position in np.flatnonzero((values > 1e-14) & ~is_regular)[::-1][:_MOST_PROBES]:
        is_regular[position] = _is_quadratic(surface, point, directions[:, position] / math.sqrt(values[position]))
    regular = directions[:, is_regular] / np.sqrt(values[is_regular])
    regular, one_sided = _split_off_one_sided(surface, point, regular)
    flat = directions[:, ~is_regular]
    if one_sided.size:
        flat = orthonormal(np.hstack([flat, one_sided]), scale)
    decrement, flat_slope = (float(np.sum((point.gradient @ directions) ** 2)) for directions in (regular, flat))
    is_saddle = bool(values.min(initial=0) < -_SMALL_EIGENVALUE)
    return Geometry(regular, flat, scale, is_saddle, decrement, flat_slope)


def ends_at_zero(surface: Surface, point: Point) -> list[int]:
    """Find the coordinates that have converged to 0, beyond which the model is not valid.

    A dispersion that is not declared positive ends there, where its derivatives are only rounding error.
    """

    def at(position: int, value: float) -> float:
        return surface.value(Unconstrained(np.where(np.arange(len(point.u)) == position, value, point.u)))

    return [
        int(position)
        for position in np.flatnonzero((np.abs(point.u) < 1e-8) & (point.u != 0))[:_MOST_PROBES]
        if at(position, -math.copysign(1e-6, point.u[position])) == -math.inf
        and abs(at(position, point.u[position] / 8) - point.value) < 1e-5
    ]


def with_coordinates_fixed(surface: Surface, point: Point, held: list[int]) -> Geometry:
    """Examine the point with the `held` coordinates fixed, and count those as flat."""
    is_held, identity = np.isin(np.arange(len(point.u)), held), np.eye(len(point.u))
    rest = Subspace(surface, point.u * is_held, identity[:, ~is_held])
    of_the_rest = examine(rest, rest.point(Unconstrained(point.u[~is_held])))
    flat = np.hstack([rest.basis @ of_the_rest.flat, identity[:, is_held]])
    return replace(
        of_the_rest,
        regular=rest.basis @ of_the_rest.regular,
        flat=flat,
        scale=rest.basis @ of_the_rest.scale + is_held,
        held=tuple(held),
    )


def orthonormal(directions: Floats, scale: Floats) -> Floats:
    """Orthonormalise the directions in the scaled coordinates, as `Geometry.flat` requires."""
    return np.asarray(np.linalg.qr(directions * scale[:, None])[0] / scale[:, None])


def depends_on_flat_direction(gradients: Floats, regular: Floats, flat: Floats) -> Flags:
    """Mark the quantities, with gradients as rows, that change along a flat direction and have no standard error."""
    return np.asarray(
        np.linalg.norm(gradients @ flat, axis=1) > _FLAT_SHARE * np.linalg.norm(gradients @ regular, axis=1)
    )


def _flat_displacements(point: Point, geometry: Geometry, centre: Unconstrained) -> list[Floats]:
    """Project the move from the centre onto the flat directions: as a whole, and for each coordinate involved."""
    away = point.u - centre
    involved = np.flatnonzero(geometry.is_on_plateau)[:_MOST_PROBES]
    ways = [away, *(np.eye(1, len(away), position)[0] * away for position in involved)] if len(involved) else []
    return [geometry.along_flat(way) for way in ways]


def retreat(surface: Surface, point: Point, geometry: Geometry, centre: Unconstrained) -> Unconstrained | None:
    """Look for a higher point on the way back from a boundary, in case the search overshot onto a plateau."""
    for way in _flat_displacements(point, geometry, centre):
        length = np.abs(way).max()
        # `left` is the distance from the centre that remains.
        for left in (_FAR_OUT, 5.0, 2.0) if length > _FAR_OUT else ():
            candidate = point.u - way * (1 - left / length)
            if surface.value(candidate) > point.value + 10 * point.noise:
                return Unconstrained(candidate)
    return None


def advance(surface: Surface, point: Point, geometry: Geometry, centre: Unconstrained) -> Point | None:
    """Look for an equally high point nearer the boundary, in case the gradient vanished long before it."""
    reached = point
    for way in _flat_displacements(point, geometry, centre):
        length = np.abs(way).max()
        has_moved = abs(way @ (reached.u - point.u)) > 0.5 * way @ way
        if not 0.5 < length < _FAR_OUT or has_moved or not runs_to_boundary(surface, point, way, centre):
            continue
        for distance in (12.0, 6.0, 3.0):
            u = reached.u + way * distance / length
            if -10 * point.noise < surface.value(u) - point.value < 1e-5:
                trial = surface.point(u)
                if math.isfinite(trial.value):
                    reached = trial
                    break
    return None if reached is point else reached


def runs_to_boundary(surface: Surface, point: Point, direction: Floats, centre: Unconstrained) -> bool | None:
    """Probe both ways: True if the log-likelihood is level one way and falls the other, False if level, else None.

    A direction of zeros gives False. A fall outward that is tiny beside the fall inward counts as level.
    """
    if not np.abs(direction).max(initial=0) > 0:
        return False
    unit = direction / np.abs(direction).max()
    distance = max(3.0, abs(float(unit @ (point.u - centre))) / float(unit @ unit))
    outward = unit if unit @ (point.u - centre) >= 0 else -unit
    ahead, behind = (point.value - surface.value(point.u + step * outward) for step in (3.0, -distance))
    least = max(1e-4, _CLEAR_OF_NOISE * point.noise)
    if max(ahead, behind) <= least and (reach := float(np.abs(point.u - centre).max()) + 3) > distance + 6:
        # Other coefficients have carried these so far out that the plateau reaches beyond half way back.
        ahead, behind = (point.value - surface.value(point.u + step * outward) for step in (reach, -reach))
        return min(ahead, behind) <= least < max(ahead, behind) < math.inf
    if min(ahead, behind) <= least:
        return max(ahead, behind) > least
    # Far out, an expression's rounding error can pass for a fall.
    return True if ahead < 1e-3 * min(behind, 10) else None


def off_the_saddle(surface: Surface, point: Point, geometry: Geometry) -> Unconstrained | None:
    """Look for a higher point along the direction that curves upward most.

    The Hessian of an approximate integral is less accurate than its value, and can show a saddle where there is none.
    """
    values, vectors = np.linalg.eigh(point.hessian / np.outer(geometry.scale, geometry.scale))
    direction = vectors[:, -1] / geometry.scale / math.sqrt(values[-1])
    direction /= max(1.0, float(np.abs(direction).max()))
    trials = (point.u + step * direction for step in (0.3, -0.3, 0.03, -0.03))
    return next((u for u in trials if surface.value(u) > point.value + TOLERANCES.as_high), None)
