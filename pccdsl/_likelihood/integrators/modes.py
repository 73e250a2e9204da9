"""The search for the modes of the groups' posteriors in NumPy, from one start or from several.

An effect that enters a formula nonlinearly can give a posterior two peaks, as the two rates of a compartment model do.
No number of nodes around one peak shows the other, so the estimates of a rule's error look for further peaks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.integrators.jax_form import (
    ModeSearch,
    distinct_modes,
    from_several_starts,
    start_of_search,
    starts_for_modes,
    toward_mode,
)

LogJoint = Callable[[Floats], Floats]
"""Maps standardised effects, as points × groups × effects, to the unnormalised log-posterior, as points × groups."""

_MOST_STEPS = 60
"""A search stops here at the latest. An inexact mode only makes a rule less accurate."""
_AT_A_MODE = 1e-3
"""A search ends when its steps are below this share of the spread. The last step is still taken."""
_EXACTLY_AT_A_MODE = 1e-8
"""The same share for `exact_mode`. Smaller steps would be rounding error of the differences."""
_SEARCHES_AT_ONCE = 50_000
"""The most pairs of a start and a group that are searched side by side, which bounds the memory in use."""


class Modes(NamedTuple):
    """The `places` (modes × groups × effects), their `spreads`, and the logs of their `masses` (modes × groups).

    A group with fewer modes than another has its largest again in the places that are left.
    """

    places: Floats
    spreads: Floats
    masses: Floats

    def log_mass(self) -> Floats:
        """Sum each group's distinct masses."""
        is_repeated = (self.places[1:] == self.places[:1]).all(axis=2)
        others = np.where(is_repeated, -np.inf, self.masses[1:])
        return np.asarray(np.logaddexp.reduce(np.vstack([self.masses[:1], others])))


def _converged(log_joint: LogJoint, search: ModeSearch, tolerance: float = _AT_A_MODE) -> ModeSearch:
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            _, step, spread, _ = search = toward_mode(log_joint, search, np)
            if (np.abs(step) < tolerance * spread.diagonal(axis1=1, axis2=2)).all():
                break
    return search


def nearest_mode(log_joint: LogJoint, groups: int, dimensions: int) -> Modes:
    """Find the one mode that Newton's method reaches from 0."""
    mode, step, spread, height = _converged(log_joint, start_of_search(groups, dimensions, np.float64, np))
    return Modes((mode + step)[None], spread[None], (height + np.linalg.slogdet(spread)[1])[None])


def exact_mode(log_joint: LogJoint, near: Modes) -> Modes:
    """Find the mode that is `near`, to so many digits that a rule around it can be differentiated numerically."""
    search = near.places[0], 0 * near.places[0], near.spreads[0], near.masses[0] - np.inf
    mode, step, spread, height = _converged(log_joint, search, _EXACTLY_AT_A_MODE)
    return Modes((mode + step)[None], spread[None], (height + np.linalg.slogdet(spread)[1])[None])


def all_modes(log_joint: LogJoint, groups: int, dimensions: int) -> Modes:
    """Find the modes that Newton's method reaches from starts all over the prior, the largest first."""
    starts, count = starts_for_modes(dimensions), max(1, _SEARCHES_AT_ONCE // groups)
    batches = [starts[first : first + count] for first in range(0, len(starts), count)]
    ends = [_converged(*from_several_starts(log_joint, batch, groups, np)) for batch in batches]
    joined = map(np.concatenate, zip(*ends, strict=True))
    by_start = [part.reshape(len(starts), groups, *part.shape[1:]) for part in joined]
    found = []
    for first in range(0, groups, count := max(1, _SEARCHES_AT_ONCE // len(starts))):
        mode, step, spread, height = (part[:, first : first + count].reshape(-1, *part.shape[2:]) for part in by_start)
        with np.errstate(all="ignore"):
            found.append(distinct_modes((mode, step, spread, height), len(mode) // len(starts), np))
    places, spreads, masses = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
    most = 1 + int((places[1:] != places[:1]).any(axis=(1, 2)).sum())
    return Modes(places[:most], spreads[:most], masses[:most])


def missed_by(seen: Modes, log_joint: LogJoint) -> Floats:
    """Estimate what each group's log-likelihood gains from other modes than the one `seen`, by Laplace's method."""
    every = all_modes(log_joint, *seen.places.shape[1:])
    with np.errstate(all="ignore"):
        apart = np.linalg.solve(every.spreads[0], (seen.places[0] - every.places[0])[:, :, None])
        own = np.where((apart**2).sum(axis=(1, 2)) < 1, every.masses[0], seen.masses[0])
        return np.asarray(np.nan_to_num(np.maximum(every.log_mass() - own, 0), posinf=0))
