"""The probabilities of runs of counts, by adaptive sums, and the fast form of a likelihood with mass().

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
from pccdsl._expand.symbols import OUTCOME
from pccdsl._families.number.likelihood.continuous import Complement, SignedPart, SignedSum, log_complement
from pccdsl._families.number.likelihood.rules import (
    SUMMED_DIRECTLY,
    least_tail_by_complement,
    rounding_of_masses,
    rule_for_counts,
    runs,
)
from pccdsl._families.number.outcomes import Observations
from pccdsl._likelihood.formulas.cells import CellsAt
from pccdsl._likelihood.formulas.formula_set import FormulaSet, LogSum
from pccdsl._likelihood.observations.rows import Rows

HIGHEST_COUNT = 2.0**40
"""A sum without end stops at this count, about 1e12, which doubling panels reach in fewer than 40 steps."""
_NEGLIGIBLE = -40.0
"""Terms whose share of the sum has a lower logarithm are negligible: exp(−40) is 4e-18, below rounding error."""
_NOTICEABLE = -18
"""A sum is marked as cut short if its last panel's share has a higher logarithm. exp(−18) is 1.5e-8."""
_UNFINISHED = -16
"""A total is not known if its last panel has a larger log-share. A power law reaches that at an exponent of 1.55."""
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
        self.panels: list[tuple[Indices, Floats, int, Floats]] = []
        """The panels that the rule has summed: their owners, first counts, common length, and nodes' log-masses."""
        self._halvings = np.zeros(len(first))
        self.logs = np.full(len(first), -np.inf)
        self.is_cut_short = np.zeros(len(first), bool)
        self.is_unfinished = np.zeros(len(first), bool)
        """The sums whose terms themselves were not yet negligible at `HIGHEST_COUNT`, as when they diverge."""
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
            self.is_unfinished[active] = is_at_limit & (
                moment - np.log(position[active]) - self.logs[active] > _UNFINISHED
            )
            is_done = np.where(self._is_open[active], has_died | is_at_limit, position[active] > last[active])
            active, size = active[~is_done & ~np.isnan(self.logs[active])], 2 * size
        nothing = (np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0))
        owner, counts, log_weights, self.terms = map(np.concatenate, zip(nothing, *self._found, strict=True))
        self.nodes = Nodes(owner, counts, log_weights)

    @property
    def known_logs(self) -> Floats:
        """The logs of the sums, with NaN for one that is unfinished or is 0. Neither can normalise a mass."""
        return np.where(self.is_unfinished | (self.logs == -np.inf), np.nan, self.logs)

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
        self.panels.append((owner[is_done], start[is_done], length, logs[is_done]))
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


_CELLS_OF_A_LONG_RUN = 500
"""In sizing chunks, no run counts for more masses than this, since a long one is summed at 20 nodes to a panel.

It allows for 25 panels, whose lengths grow along the run. A higher number makes chunks smaller, and saves memory.
"""


class Masses:
    """The probability mass in some rows at fixed coefficients, and its sums. The counts start at `lowest`.

    An argument `order` is 0 for values alone, 1 for scores too, and 2 for second derivatives too. The first formula
    of `expressions` is the mass. `row` gives each sum's position in `rows`, and `first` and `last` its inclusive ends.
    A node's `owner` is the number of its sum, and so indexes `row`.
    """

    def __init__(self, expressions: FormulaSet, rows: Rows, coefficients: Floats, lowest: float) -> None:
        self.expressions, self.rows, self.coefficients, self.lowest = expressions, rows, coefficients, lowest
        self.predictors = rows.predictors(expressions.coefficients.blocks, coefficients)

    def logs(self, row: Indices, counts: Floats) -> Floats:
        cells = CellsAt(self.expressions.formulas[0], self.rows, row, {OUTCOME: counts})
        return cells.jets(self.predictors, 0).value

    def summation(self, row: Indices, first: Floats, last: Floats, expected: Floats | None = None) -> Summation:
        """Sum the masses of each run. One without end goes on at least until its total reaches `expected`."""
        return Summation(lambda owner, counts: self.logs(row[owner], counts), first, last, expected)

    def terms(self, row: Indices, nodes: Nodes, order: int) -> LogSum:
        """Evaluate the sums over `nodes`, one for each row, with their derivatives. Each sum must have a node."""
        rows = self.rows.take(row)
        cells = CellsAt(self.expressions.formulas[0], rows, nodes.owner, {OUTCOME: nodes.counts}, nodes.log_weights)
        chunk = self.expressions.chunk(slice(len(row)), rows, [cells])
        return chunk.with_scores_only(self.coefficients) if order == 1 else chunk.at(self.coefficients, bool(order))

    def far_tails(self, row: Indices, first: Floats, log_below: Floats) -> tuple[Flags, Summation]:
        """Sum the tails from `first` on, and flag those that agree with the complement. A very heavy tail does not.

        `log_below` is ln P(Y < first).
        """
        slack, complement = rounding_of_masses(first, np.finfo(float).eps), -np.expm1(log_below)
        tails = self.summation(row, first, np.full(len(row), np.inf), complement - slack)
        has_terms = np.bincount(tails.nodes.owner, minlength=len(row)) > 0
        return has_terms & (np.abs(np.exp(tails.logs) - complement) <= slack), tails

    def parts(self, row: Indices, first: Floats, last: Floats, sign: float, order: int) -> list[SignedPart]:
        """Build the parts of a `SignedSum` that give ln P(first ≤ Y ≤ last) in each row, times `sign`."""
        is_closed, is_tail = np.isfinite(last), np.isinf(last) & (first > self.lowest)
        parts = self._tails(row[is_tail], first[is_tail], sign, order) if is_tail.any() else []
        if is_closed.any():
            nodes = self._nodes(row[is_closed], first[is_closed], last[is_closed])
            parts.append(SignedPart(row[is_closed], sign, self.terms(row[is_closed], nodes, order)))
        return parts

    def without_complements(self, row: Indices, first: Floats, last: Floats, sign: float, order: int) -> SignedPart:
        """Sum a mass whose total is not 1, so that a tail cannot be taken as 1 less the rest."""
        summation = self.summation(row, first, last)
        is_known, found = ~np.isnan(summation.known_logs), summation.nodes
        kept, lacking = is_known[found.owner], np.flatnonzero(~is_known)
        nodes = Nodes(
            np.append(found.owner[kept], lacking),
            np.append(found.counts[kept], first[lacking]),
            np.append(found.log_weights[kept], np.full(len(lacking), np.nan)),
        )
        return SignedPart(row, sign, self.terms(row, nodes, order))

    def _nodes(self, row: Indices, first: Floats, last: Floats) -> Nodes:
        if (last - first).max() < SUMMED_DIRECTLY:
            owner, counts = runs(first, last)
            return Nodes(owner, counts, np.zeros(len(owner)))
        return self.summation(row, first, last).nodes

    def _tails(self, row: Indices, first: Floats, sign: float, order: int) -> list[SignedPart]:
        """Build the parts for ln P(Y ≥ first): the complement of the lower counts, or for a small tail its own sum."""
        nodes = self._nodes(row, np.full(len(row), self.lowest), first - 1)
        below = self.terms(row, nodes, order)
        parts = []
        by_complement = below.values != -np.inf
        if len(far := np.flatnonzero(-np.expm1(below.values) < least_tail_by_complement(first))):
            agrees, tails = self.far_tails(row[far], first[far], below.values[far])
            by_complement[far[agrees]] = False
            if agrees.any():
                summed = row[far[agrees]]
                parts.append(SignedPart(summed, sign, self.terms(summed, tails.nodes.of_owners(agrees), order)))
        if by_complement.any():
            if not by_complement.all():
                below = self.terms(row[by_complement], nodes.of_owners(by_complement), order)
            parts.append(SignedPart(row[by_complement], sign, Complement(below)))
        return parts

    def log_tails(self, row: Indices, counts: Floats) -> tuple[Floats, Floats]:
        """Compute ln P(Y ≤ count) and ln P(Y > count)."""
        up_to = self.summation(row, np.full(len(row), self.lowest), counts).logs
        above = log_complement(up_to)
        # This tail starts at count + 1, which is what `_tails` would pass. The threshold only chooses between two ways
        # to the same number, and changes little from one count to the next.
        if len(far := np.flatnonzero(-np.expm1(up_to) < least_tail_by_complement(counts))):
            agrees, tails = self.far_tails(row[far], counts[far] + 1, up_to[far])
            above[far[agrees]] = tails.logs[agrees]
        return up_to, above


def cells_per_row(observations: Observations, lowest: float, is_normalised: bool) -> float:
    """Estimate how many masses a row's likelihood needs, on average."""
    total = _CELLS_OF_A_LONG_RUN / 2 if is_normalised else 0.0
    for first, last in ((observations.lower, observations.upper), (observations.floor, observations.ceiling)):
        first = np.maximum(first, lowest)
        total += np.minimum(np.where(np.isinf(last), first - lowest, last - first + 1), _CELLS_OF_A_LONG_RUN).mean()
    return max(1.0, float(total))


@dataclass(frozen=True, eq=False)
class CountChunk:
    """A chunk of rows with counts. Its cells are made at each evaluation, since they depend on the coefficients."""

    span: slice
    rows: Rows
    observations: Observations
    expressions: FormulaSet
    lowest: float
    normalised_up_to: float | None = None
    """The top of the support, if the mass is to be normalised. Each row is then as if truncated to its window."""

    def at(self, coefficients: Floats, with_derivatives: bool) -> SignedSum:
        seen, parts = self.observations, []
        if len(exact := np.flatnonzero(seen.is_exact)):
            cells = CellsAt(self.expressions.formulas[0], self.rows, exact, {OUTCOME: seen.lower[exact]})
            chunk = self.expressions.chunk(self.span, self.rows, [cells])
            parts.append(SignedPart(slice(None), 1.0, chunk.at(coefficients, with_derivatives)))
        highest, order = self.normalised_up_to, 2 * with_derivatives
        has_window = seen.is_truncated | (highest is not None)
        events = ((~seen.is_exact, seen.lower, seen.upper, 1.0), (has_window, seen.floor, seen.ceiling, -1.0))
        for is_needed, first, last, sign in events:
            if len(row := np.flatnonzero(is_needed)):
                masses = Masses(self.expressions, self.rows, coefficients, self.lowest)
                start = np.maximum(first[row], self.lowest)
                if highest is None:
                    parts += masses.parts(row, start, last[row], sign, order)
                else:
                    parts.append(masses.without_complements(row, start, np.minimum(last[row], highest), sign, order))
        return SignedSum(parts, self.rows.count, len(coefficients))
