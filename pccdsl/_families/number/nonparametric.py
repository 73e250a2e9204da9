"""The distribution function that the data show by themselves, allowing for censoring and truncation."""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.number.outcomes import Observations

_MOST_STEPS = 3000


def estimated_distribution(seen: Observations, weights: Floats, step: float) -> tuple[Floats, Floats]:
    """Where it rises, and its values there. `step` is 1 for counts, whose ranges include their lower end."""
    # From here on, every row lies above `lower` and at most at `upper`.
    lower = np.where(seen.is_exact & (step == 0), np.nextafter(seen.lower, -np.inf), seen.lower - step)
    floor = seen.floor - step
    if (seen.is_exact | np.isinf(seen.upper)).all() and np.isinf(seen.ceiling).all():
        return _product_limit(np.where(seen.is_exact, seen.upper, lower), seen.is_exact, floor, weights)
    return _turnbull(lower, seen.upper, floor, seen.ceiling, weights)


def _product_limit(times: Floats, is_event: Flags, entries: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Kaplan and Meier's estimate, in which a row is at risk only after its entry."""
    places, event = np.unique(times[is_event], return_inverse=True)

    def before(values: Floats) -> Floats:
        rank = np.searchsorted(places, values, side="right")
        return np.cumsum(np.bincount(rank, weights, len(places) + 1), dtype=float)[:-1]

    hazards = np.bincount(event, weights[is_event], len(places)) / (before(entries) - before(times))
    return places, 1 - np.cumprod(1 - hazards)


def _turnbull(lower: Floats, upper: Floats, floor: Floats, ceiling: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Turnbull (1976), by his EM algorithm. Each share is put at the upper end of the stretch in which it lies."""
    places = np.unique(np.concatenate([upper, floor[np.isfinite(floor)]]))
    first, last, start, stop = (np.searchsorted(places, ends, side="right") for ends in (lower, upper, floor, ceiling))

    def spread(begin: Indices, end: Indices, amounts: Floats) -> Floats:
        """At each place, the sum of the amounts whose stretch holds it."""
        changes = np.bincount(begin, amounts, len(places) + 1) - np.bincount(end, amounts, len(places) + 1)
        return np.cumsum(changes, dtype=float)[:-1]

    shares = (spread(first, last, np.ones(len(first))) > 0.5) / len(places)
    for _ in range(_MOST_STEPS):
        below = np.concatenate([[0], np.cumsum(shares)])
        # For each one who was seen, so many were not.
        entered = weights / (below[stop] - below[start])
        counts = shares * (
            spread(first, last, weights / (below[last] - below[first])) + entered.sum() - spread(start, stop, entered)
        )
        shares, previous = counts / counts.sum(), shares
        if np.abs(shares - previous).sum() < 1e-9:
            break
    return places[np.isfinite(places)], np.cumsum(shares)[np.isfinite(places)]
