"""A plan's integrals, cut into pieces that fit the processor's cache."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pccdsl._arrays import Floats, Indices
from pccdsl._families.probit.over_stages.plan import Jobs
from pccdsl._families.probit.over_stages.sweep import StudentDensity, Sweep
from pccdsl._families.probit.over_stages.tails import ScalePlan, Scales
from pccdsl._families.probit.points import Points, SimulationSettings, points_for
from pccdsl._parallel.lanes import keep_freed_memory

_MOST_JOBS_IN_A_PIECE = 2048
"""A limit for integrals with few points, whose Cholesky factors then take most of the memory."""
_POINTS_IN_A_PIECE = 8192
"""The jobs × points of a piece for a value or a gradient.

It trades the overhead of a call against fitting the cache.
"""
_TANGENTS_IN_A_PIECE = 150_000
"""The jobs × points × arguments of a piece for a Hessian, which carries a tangent for each argument."""


def places_of(jobs: Jobs, count: int) -> Indices:
    """Locate each job's arguments in its row's table, as jobs × (z, low, high, pairs, any df).

    `count` is the number of responses, and `chunk.py` describes the table. A missing measurement and its correlations
    point at the table's last column, which is 0.
    """
    first, second = np.triu_indices(count, 1)
    has_df = jobs.scales is not None
    zero = 2 * count + len(first) + has_df
    pair = np.full((count + 1, count + 1), zero)
    pair[first, second] = pair[second, first] = 2 * count + np.arange(len(first))
    both = np.hstack([jobs.continuous, jobs.ordinal])
    left, right = np.triu_indices(both.shape[1], 1)
    return np.hstack(
        [
            np.where(jobs.continuous < 0, zero, jobs.continuous),
            jobs.ordinal,
            jobs.ordinal + count,
            pair[both[:, left], both[:, right]],
            np.full((len(both), int(has_df)), zero - 1),
        ]
    )


@dataclass(frozen=True)
class Piece:
    """Some of the `Jobs` of one shape, which are computed together.

    `places` is from `places_of`, and `continuous` is the number of each job's measurements.
    """

    rows: Indices
    places: Indices
    tilt: Floats
    added_variance: Floats
    continuous: int
    dimensions: int
    scales: ScalePlan | None


def pieces_of(jobs: Jobs, count: int, rule: SimulationSettings, order: int) -> Iterator[Piece]:
    """Cut the jobs into pieces whose size suits derivatives of this order."""
    places, points = places_of(jobs, count), rule.points_in(jobs.dimensions)
    size = _TANGENTS_IN_A_PIECE // (max(points, 8) * places.shape[1]) if order == 2 else _POINTS_IN_A_PIECE // points
    return in_pieces(jobs, places, max(1, min(_MOST_JOBS_IN_A_PIECE, size)))


def in_pieces(jobs: Jobs, places: Indices, size: int) -> Iterator[Piece]:
    for start in range(0, len(jobs.rows), size):
        part, known = slice(start, start + size), jobs.continuous.shape[1]
        scales = jobs.scales and jobs.scales.take(part)
        yield Piece(
            jobs.rows[part], places[part], jobs.tilt[part], jobs.added_variance[part], known, jobs.dimensions, scales
        )


def sweep_of(piece: Piece, table: Floats, points: Points) -> Sweep:
    """Run the separation of variables on a piece.

    Under tails(t), the first dimension of the `points` is the scale's.
    """
    arguments = table[piece.rows[:, None], piece.places]
    if piece.scales is None:
        return Sweep(arguments, piece.continuous, piece.tilt, piece.added_variance, points)
    scales = Scales(piece.scales, arguments[:, -1], points)
    rest = replace(points, u=points.u[1:], rest=points.rest[1:])
    return Sweep(arguments[:, :-1], piece.continuous, piece.tilt, piece.added_variance, rest, scales)


def integrate(
    piece: Piece, table: Floats, keys: NDArray[np.uint64], rule: SimulationSettings, order: int
) -> list[Floats]:
    """Compute each job's log-integral, and up to `order` its derivatives in the arguments at `piece.places`."""
    points = points_for(keys[piece.rows], piece.dimensions, rule)
    keep_freed_memory()
    with np.errstate(all="ignore"):
        sweep = (
            StudentDensity(table[piece.rows[:, None], piece.places], piece.continuous, piece.scales.measured)
            if piece.scales and not piece.dimensions
            else sweep_of(piece, table, points)
        )
        results = [sweep.value, sweep.gradient()] if order else [sweep.value]
        return [*results, sweep.hessian(results[1])] if order > 1 else results
