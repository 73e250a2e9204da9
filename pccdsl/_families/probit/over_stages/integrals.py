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

_POINTS_IN_A_PIECE = 8192
_TANGENTS_IN_A_PIECE = 150_000


def places_of(jobs: Jobs, count: int) -> Indices:
    """Where each job's arguments stand in a row's table: low and high limits, pairs, any df, then a 0."""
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
    rows: Indices
    places: Indices
    tilt: Floats
    added_variance: Floats
    continuous: int
    dimensions: int
    scales: ScalePlan | None


def pieces_of(jobs: Jobs, count: int, rule: SimulationSettings, order: int) -> Iterator[Piece]:
    places, points = places_of(jobs, count), rule.points_in(jobs.dimensions)
    size = max(
        1,
        min(
            2048,
            _TANGENTS_IN_A_PIECE // (max(points, 8) * places.shape[1]) if order == 2 else _POINTS_IN_A_PIECE // points,
        ),
    )
    return in_pieces(jobs, places, size)


def in_pieces(jobs: Jobs, places: Indices, size: int) -> Iterator[Piece]:
    for start in range(0, len(jobs.rows), size):
        part, known = slice(start, start + size), jobs.continuous.shape[1]
        scales = jobs.scales and jobs.scales.take(part)
        yield Piece(
            jobs.rows[part], places[part], jobs.tilt[part], jobs.added_variance[part], known, jobs.dimensions, scales
        )


def sweep_of(piece: Piece, table: Floats, points: Points) -> Sweep:
    """Under tails(t), the first dimension of the `points` is the scale's."""
    arguments = table[piece.rows[:, None], piece.places]
    if piece.scales is None:
        return Sweep(arguments, piece.continuous, piece.tilt, piece.added_variance, points)
    scales, rest = Scales(piece.scales, arguments[:, -1], points), replace(points, u=points.u[1:], rest=points.rest[1:])
    return Sweep(arguments[:, :-1], piece.continuous, piece.tilt, piece.added_variance, rest, scales)


def integrate(
    piece: Piece, table: Floats, keys: NDArray[np.uint64], rule: SimulationSettings, order: int
) -> list[Floats]:
    """Each job's log, then as `order` asks its gradient and Hessian in the arguments at `piece.places`."""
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
