"""Starting values that break the symmetry of exchangeable parameters, such as the means of a mixture's components.

Where all components start alike they move alike, or one takes every row and the others die. So they are fitted as one
first, and then pulled apart by about the spread of the data.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pccdsl._arrays import Floats, Indices, Unconstrained
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Objective, Subspace
from pccdsl._likelihood.coordinates.constraints import Transform, inside, unordered_transform
from pccdsl._likelihood.engine import Likelihood
from pccdsl._likelihood.problem import Problem

_MOST_COEFFICIENTS = 300
"""Larger models are not examined, since comparing all pairs of scores grows as the square of this number."""
_MOST_SETS_ALONE = 4
"""The most sets that get a start in which they alone are pulled apart. Each start costs a climb."""
_MOST_SEARCHED = 40
"""The most coordinates that are searched for the outcome's scale. Each costs two passes over the values to try."""
_RANDOM_SPLITS = 6
"""The number of starts with random offsets, which trades further climbs against the chance of missing a maximum."""


def separated_starts(problem: Problem, likelihood: Likelihood) -> Iterator[Unconstrained]:
    """Yield starts in which exchangeable parameters differ. A model without such parameters has none."""
    if not 1 < problem.transform.size <= _MOST_COEFFICIENTS or not problem.shape.has_exchangeable_parts:
        return
    loose = unordered_transform(problem.coefficients.blocks, problem.scaling.omitted, problem.transform.units)
    for value in (0.0, 0.5, 1.0):
        u = Unconstrained(np.where(np.arange(loose.size) < len(loose.free), value, 0.0))
        if (scores := _scores(likelihood, loose, u)) is not None:
            break
    else:
        return
    sets = _exchangeable_sets(scores * np.sqrt(likelihood.weights))
    if not sets:
        return
    u = _fitted_as_one(Objective(likelihood, loose), u, sets, problem.shape.typical_sizes)
    if (scores := _scores(likelihood, loose, u)) is None:
        return
    shares = likelihood.weights / likelihood.weights.sum()
    # The standard error from one observation is the scale on which the data vary in a parameter.
    spreads = [1 / math.sqrt(max(scores[members].sum(axis=0) ** 2 @ shares, 1e-300)) for members in sets]
    for offsets in _splits(sets, spreads, len(u)):
        with np.errstate(all="ignore"):
            scaled = loose.constrain(u + offsets)
        for block in problem.coefficients.blocks:
            if block.parameter.ordered:
                scaled[block.positions[:, -1]] = np.sort(scaled[block.positions[:, -1]])
        if np.isfinite(start := inside(problem.transform, scaled)).all():
            yield start


def _scores(likelihood: Likelihood, transform: Transform, u: Unconstrained) -> Floats | None:
    """Compute the scores as unconstrained coordinates × units, or return None if they are not all finite."""
    with np.errstate(all="ignore"):
        scaled = transform.constrain(u)
        if not np.isfinite(likelihood.values(scaled)).all():
            return None
        scores = transform.jacobian(u).T @ likelihood.scores(scaled)
    return scores if np.isfinite(scores).all() else None


def _exchangeable_sets(scores: Floats) -> list[Indices]:
    """Find the sets of coordinates whose scores are proportional, as they are where all components are alike."""
    sizes = np.linalg.norm(scores, axis=1)
    is_live = sizes > 1e-9 * sizes.max(initial=0)
    directions = np.where(is_live[:, None], scores / np.where(is_live, sizes, 1)[:, None], 0)
    alike = directions @ directions.T > 1 - 1e-10
    return [np.flatnonzero(row) for first, row in enumerate(alike) if row.sum() > 1 and row.argmax() == first]


def _fitted_as_one(surface: Objective, u: Unconstrained, sets: list[Indices], sizes: Sequence[float]) -> Unconstrained:
    """Maximise with the members of each set tied to each other."""
    basis = np.eye(len(u))
    for members in sets:
        basis[members, members[0]] = 1
    tied = Subspace(surface, u, np.delete(basis, np.concatenate([members[1:] for members in sets]), axis=1))
    start = tied.point(_to_the_size_of_the_outcome(tied, sizes))
    return Unconstrained(u + tied.basis @ maximise(tied, start, 100).point.u if start.value > -math.inf else u)


def _to_the_size_of_the_outcome(tied: Subspace, sizes: Sequence[float]) -> Unconstrained:
    """Find a start on the outcome's scale, by a coordinate search over its typical sizes and their logarithms.

    From far away a climb stalls, since rounding in the flat directions of the shares outweighs their curvature.
    """
    candidates = [*sizes, *(sign * math.log(abs(size)) for size in sizes for sign in (1, -1))]
    best = Unconstrained(np.zeros(tied.basis.shape[1]))
    highest = tied.value(best)
    for _, position, value in itertools.product(range(2), range(min(len(best), _MOST_SEARCHED)), candidates):
        trial = Unconstrained(np.where(np.arange(len(best)) == position, value, best))
        if (reached := tied.value(trial)) > highest + 0.5 * tied.size:
            best, highest = trial, reached
    return best


def _splits(sets: list[Indices], spreads: list[float], size: int) -> Iterator[Floats]:
    """Yield offsets that pull the sets apart: each set by itself, then all in the same order, then all at random."""
    random = np.random.default_rng(1894)
    even = [np.linspace(-1, 1, len(members)) for members in sets]
    alone = [
        [pattern * (1.0 if number == chosen else 0.01) for number, pattern in enumerate(even)]
        for chosen in range(min(len(sets), _MOST_SETS_ALONE))
    ]
    at_random = [[random.normal(size=len(members)) for members in sets] for _ in range(_RANDOM_SPLITS)]
    for patterns in [*alone, *([even] if len(sets) > 1 else []), *at_random]:
        offsets = np.zeros(size)
        for members, spread, pattern in zip(sets, spreads, patterns, strict=True):
            offsets[members] = spread * pattern
        yield offsets
