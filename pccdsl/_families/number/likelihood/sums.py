"""Adaptive sums of a probability mass over runs of counts, which may be very long or infinite.

Short runs are summed term by term. Longer ones are cut into panels. Where the mass is smooth, a panel needs only 20 of
its counts. It is halved where a polynomial through those is not accurate. A spike between the nodes that leaves no
trace at them is missed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.number.likelihood.rules import SUMMED_DIRECTLY, rounding_of_masses, rule_for_counts, runs

HIGHEST_COUNT = 2.0**40
"""A sum without end stops at this count, about 1e12, which doubling panels reach in fewer than 40 steps."""
_NEGLIGIBLE = -40.0
"""Terms whose share of the sum has a lower logarithm are negligible: exp(−40) is 4e-18, below rounding error."""
_NOTICEABLE = -18
"""A sum is marked as cut short if its last panel's share has a higher logarithm. exp(−18) is 1.5e-8."""
_FIRST_PANEL = 16.0
"""The length of a long sum's first panel. It doubles from there, so a short tail costs few terms."""
_MOST_HALVINGS = 2000
"""A sum that needs more halvings is given up as NaN, which bounds the work on an irregular mass."""
_SUM_TOLERANCE = 1e-13
"""The error allowed in a panel beyond its masses' own rounding, as a share of the sum. Less costs more halvings."""
_MOST_HIDDEN_PEAK = 3
"""A panel is halved if its log-mass may peak this far above its highest node, unless even that would be negligible."""

LogMass = Callable[[Indices, Floats], Floats]
"""A function from the numbers of sums, and a count for each, to the logarithm of the mass."""

_rule = cache(rule_for_counts)


@dataclass(frozen=True)
class Nodes:
    """The terms of several sums, in flat arrays.

    Sum number `owner` has the term exp(`log_weights`) × mass(`counts`).
    """

    owner: Indices
    counts: Floats
    log_weights: Floats

    def of_owners(self, chosen: Flags) -> Nodes:
        """Keep the nodes of the `chosen` sums, and number those sums from 0."""
        kept = chosen[self.owner]
        return Nodes((np.cumsum(chosen) - 1)[self.owner[kept]], self.counts[kept], self.log_weights[kept])


def term_by_term(first: Floats, last: Floats) -> Nodes:
    owner, counts = runs(first, last)
    return Nodes(owner, counts, np.zeros(len(owner)))


def log_sums(owner: Indices, logs: Floats, size: int) -> Floats:
    """Compute the log-sum-exp of `logs` for each of `size` owners."""
    top = np.full(size, -np.inf)
    np.fmax.at(top, owner, logs)
    top[np.isinf(top)] = 0
    return np.asarray(top + np.log(np.bincount(owner, np.exp(logs - top[owner]), size)))


class Summation:
    """Sums of a mass from each `first` to its `last`. `logs` has their logarithms, and `terms` those of their `nodes`.

    A sum without end goes on until its terms are negligible and it has reached `expected`, since a mixture may have a
    further mode. It leaves out terms that are NaN, as a formula may be beyond its own last count. `is_cut_short` marks
    a sum whose terms, times their counts, were not yet negligible at `HIGHEST_COUNT`.
    """

    def __init__(self, log_mass: LogMass, first: Floats, last: Floats, expected: Floats | None = None) -> None:
        self._log_mass = log_mass
        self._size = len(first)
        self._is_open = np.isinf(last)
        self._found: list[tuple[Indices, Floats, Floats, Floats]] = []
        self._halvings = np.zeros(len(first))
        self.logs = np.full(len(first), -np.inf)
        self.is_cut_short = np.zeros(len(first), bool)
        expected = np.zeros(len(first)) if expected is None else expected
        # A lower bound on each sum saves halving panels whose terms are negligible beside it.
        self._floor = np.log(np.maximum(expected, 0))
        if len(long := np.flatnonzero(~self._is_open & (last - first >= SUMMED_DIRECTLY))):
            self._floor[long] = np.nan_to_num(log_mass(long, last[long]), nan=-np.inf, neginf=-np.inf)
        position = first.astype(float)
        active = np.flatnonzero(first <= last)
        size = _FIRST_PANEL
        while len(active):
            left = last[active] - position[active] + 1
            length = np.where(left <= SUMMED_DIRECTLY, left, np.minimum(size, 2 ** np.floor(np.log2(left))))
            # The panel's sum times the count at its end, in logs, so that a tail is followed as far as a mean needs.
            moment = self._add(active, position[active], length) + np.log(position[active] + length)
            position[active] += length
            share = moment - self.logs[active] - np.log1p(first[active])
            has_died = ~(share > _NEGLIGIBLE) & ~(np.exp(self.logs[active]) < expected[active])
            is_at_limit = position[active] > HIGHEST_COUNT
            self.is_cut_short[active] = is_at_limit & (share > _NOTICEABLE)
            is_done = np.where(self._is_open[active], has_died | is_at_limit, position[active] > last[active])
            active, size = active[~is_done & ~np.isnan(self.logs[active])], 2 * size
        nothing = (np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0))
        owner, counts, log_weights, self.terms = map(np.concatenate, zip(nothing, *self._found, strict=True))
        self.nodes = Nodes(owner, counts, log_weights)

    def _add(self, owner: Indices, start: Floats, length: Floats) -> Floats:
        """Add one panel to each of these sums, halving it as needed, and return the logarithm of what was added."""
        added, asked = np.full(self._size, -np.inf), owner
        while len(owner):
            is_rough = np.zeros(len(owner), bool)
            if (is_short := length <= SUMMED_DIRECTLY).any():
                run, counts = runs(start[is_short], (start + length - 1)[is_short])
                cells = owner[is_short][run]
                self._keep(cells, counts, np.zeros(len(run)), self._log_mass(cells, counts), added)
            for size in np.unique(length[~is_short]):
                alike = length == size
                is_rough[alike] = self._try_rule(owner[alike], start[alike], int(size), added)
            self._halvings += np.bincount(owner[is_rough], minlength=self._size)
            self.logs[self._halvings > _MOST_HALVINGS] = np.nan
            is_rough &= ~np.isnan(self.logs[owner])
            owner, start, length = owner[is_rough], start[is_rough], length[is_rough] / 2
            owner, start, length = np.tile(owner, 2), np.concatenate([start, start + length]), np.tile(length, 2)
        return added[asked]

    def _try_rule(self, owner: Indices, start: Floats, length: int, added: Floats) -> Flags:
        """Add the panels on which the 20-point rule is accurate, and return flags for those that must be halved."""
        offsets, weights, check = _rule(length)
        cells, counts = np.repeat(owner, len(offsets)), start[:, None] + offsets
        as_found = self._log_mass(cells, counts.ravel()).reshape(counts.shape)
        logs = np.where(as_found < np.inf, as_found, -np.inf)
        top = logs.max(axis=1)
        np.fmax.at(self._floor, owner, top)
        scale = np.fmax(self._floor, self.logs)[owner]
        sizes = np.exp(logs - scale[:, None]) * length
        allowed = _SUM_TOLERANCE + rounding_of_masses(start + length, np.finfo(float).eps) * sizes.max(axis=1)
        is_followed = np.abs(sizes @ check).sum(axis=1) <= allowed
        # Between the nodes there may be a peak, but under a concave log-mass none above `_peak_bound`.
        excess = _peak_bound(logs, offsets) - top
        is_seen = (excess < _MOST_HIDDEN_PEAK) | (top + excess + np.log(length) - scale < _NEGLIGIBLE)
        is_done = (is_followed & is_seen) | (top == -np.inf)
        kept = np.repeat(is_done, len(offsets))
        log_weights = np.tile(np.log(weights), len(owner))
        self._keep(cells[kept], counts.ravel()[kept], log_weights[kept], as_found.ravel()[kept], added)
        return np.asarray(~is_done)

    def _keep(self, owner: Indices, counts: Floats, log_weights: Floats, logs: Floats, added: Floats) -> None:
        """Record these terms, and add them to `self.logs` and, in place, to `added`."""
        kept = (logs < np.inf) | ~self._is_open[owner]
        terms = (logs + log_weights)[kept]
        self._found.append((owner[kept], counts[kept], log_weights[kept], terms))
        sums = log_sums(owner[kept], terms, self._size)
        self.logs, added[:] = np.logaddexp(self.logs, sums), np.logaddexp(added, sums)


def _peak_bound(logs: Floats, offsets: Floats) -> Floats:
    """Bound each panel's log-mass from above, assuming that it is concave. `logs` is panels × nodes."""
    gaps = np.diff(offsets)
    slopes = np.nan_to_num(np.diff(logs) / gaps, posinf=0, neginf=0)
    from_left, from_right = np.full((2, *slopes.shape), np.inf)
    from_left[:, 1:] = logs[:, 1:-1] + np.maximum(slopes[:, :-1], 0) * gaps[1:]
    from_right[:, :-1] = logs[:, 1:-1] + np.maximum(-slopes[:, 1:], 0) * gaps[:-1]
    return np.asarray(np.minimum(from_left, from_right).max(axis=1))
