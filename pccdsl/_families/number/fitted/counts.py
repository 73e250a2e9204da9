"""The distribution of a count. Each row's mass is summed once, and its probabilities are read from that sum."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np
import scipy
from numpy.polynomial import legendre

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._families.number.fitted.arguments import Law, Settings, add_terms, pieces_of_a_sum, zero_partials
from pccdsl._families.number.fitted.distribution import CENTRAL, Distribution, LogOdds
from pccdsl._families.number.likelihood.masses import HIGHEST_COUNT, Masses, Summation, log_sums
from pccdsl._families.number.likelihood.rules import rule_for_counts
from pccdsl._results.derivatives import Partials, products_in_pairs

TOTAL_TOLERANCE = 1e-6
"""A mass counts as a distribution if its sum is this close to 1. That leaves room for the rounding of its terms."""
_TOLERANCE_IF_CUT_SHORT = 1e-3
"""A very heavy tail still has mass beyond `HIGHEST_COUNT`, so its sum may fall further short of 1."""


class _MassesAt(Masses):
    """The sums of a mass whose arguments are given, and need no coefficients."""

    def __init__(self, law: Law, settings: Settings) -> None:
        self.formula, self.settings, self.lowest = law.formulas[0], settings, law.expansion.support[0]
        self._log_totals, self._whole = np.zeros(settings.count), None
        if law.expansion.is_normalised:
            ends = (np.full(settings.count, end) for end in law.expansion.support)
            self._whole = self.summation(np.arange(settings.count), *ends)
            self._log_totals = self._whole.known_logs
        self._of_totals: dict[int, Partials] = {}

    def logs(self, row: Indices, counts: Floats) -> Floats:
        return np.asarray(self.settings.partials(self.formula, row, counts).value - self._log_totals[row])

    def partials(self, row: Indices, counts: Floats, order: int) -> Partials:
        """Compute ln p, p′/p and p″/p. Under normalise, p is the stated mass over its total Z."""
        own = self.settings.partials(self.formula, row, counts, order)
        if self._whole is None or not order:
            return own._replace(value=own.value - self._log_totals[row])
        total = self._total(self._whole, order).take(row)
        first, second = own.first - total.first, None
        if own.second is not None and total.second is not None:
            second = own.second - total.second - products_in_pairs(first, total.first)
            second -= products_in_pairs(total.first, first)
        return Partials(own.value - self._log_totals[row], first, second, own.of)

    def _total(self, whole: Summation, order: int) -> Partials:
        """Compute Z′/Z and Z″/Z in each row."""
        if order not in self._of_totals:
            self._of_totals[order] = sums = zero_partials(self.formula, self.settings.count, order)
            nodes, shares = whole.nodes, np.exp(whole.terms - whole.logs[whole.nodes.owner])
            for piece in pieces_of_a_sum(self.formula, len(shares)):
                terms = self.settings.partials(self.formula, nodes.owner[piece], nodes.counts[piece], order)
                add_terms(sums, nodes.owner[piece], shares[piece], terms)
        return self._of_totals[order]


class CountDistribution(Distribution):
    """The distribution of a count in each row. Its law's one formula is the mass."""

    step, most_rows = 1.0, 2048

    def __init__(self, law: Law, settings: Settings) -> None:
        super().__init__(law, settings)
        self.masses = _MassesAt(law, settings)
        self.lowest, self.highest = self.support

    def _summation(self, lower: Floats | float, upper: Floats | float, expected: Floats | float) -> Summation:
        """Sum each row's mass between these ends. A sum without end goes on until it has nearly reached `expected`."""
        ones = np.ones(len(self.all_rows))
        first, last = np.maximum(lower, self.lowest) * ones, np.minimum(upper, self.highest) * ones
        return self.masses.summation(self.all_rows, first, last, (1 - TOTAL_TOLERANCE / 100) * expected * ones)

    @cached_property
    def _whole(self) -> Summation:
        return self._summation(-np.inf, np.inf, 1.0)

    @property
    def totals(self) -> Floats:
        return np.asarray(np.exp(self._whole.logs))

    @cached_property
    def is_valid(self) -> Flags:
        tolerance = np.where(self._whole.is_cut_short, _TOLERANCE_IF_CUT_SHORT, TOTAL_TOLERANCE)
        return np.asarray(np.abs(self.totals - 1) < tolerance)

    @cached_property
    def _running(self) -> RunningSums:
        return RunningSums(self._whole, len(self.all_rows))

    def tails(self, row: Indices, y: Floats) -> Floats:
        y = np.floor(y)
        below = np.where(y < self.lowest, 0, np.where(y >= min(self.highest, HIGHEST_COUNT), 1, np.nan))
        above = 1 - below
        if (inside := np.isnan(below) & ~np.isnan(y)).any():
            own, counts = row[inside], y[inside]
            firsts, kinds = distinct_rows([own, counts], len(own)) or (slice(None),) * 2
            below[inside] = self._running.up_to(own[firsts], counts[firsts])[kinds]
            above[inside] = np.where(self._whole.is_cut_short, 1, self._running.totals)[own] - below[inside]
        return np.where(self.is_valid[row], np.maximum([below, above], 0), np.nan)

    def log_odds(self, row: Indices, y: Floats) -> Floats:
        """Read the log-odds from the running sums, but sum a small tail for itself."""
        y, values = np.floor(y), np.asarray(np.subtract(*np.log(self.tails(row, y))))
        if (is_far := (np.abs(values) > CENTRAL) & self._is_inside(y)).any():
            own, counts = row[is_far], y[is_far]
            firsts, kinds = distinct_rows([own, counts], len(own)) or (np.arange(len(own)),) * 2
            parts = np.split(firsts, range(self.most_rows, len(firsts), self.most_rows))
            logs = np.hstack([self.masses.log_tails(own[part], counts[part]) for part in parts])
            values[is_far] = (logs[0] - logs[1])[kinds]
        return values

    def _is_inside(self, counts: Floats) -> Flags:
        return np.asarray((counts >= self.lowest) & (counts < min(self.highest, HIGHEST_COUNT)))

    def cdf(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        """Differentiate the smaller of the two tails, which keeps more digits. In y there is no derivative."""
        y, log_odds = np.floor(y), self.log_odds(row, y)
        sums, inside, is_upper = zero_partials(self.masses.formula, len(y), order), np.isfinite(log_odds), log_odds > 0
        first = np.where(inside, np.where(is_upper, y + 1, self.lowest), np.inf)
        last, smaller = np.where(is_upper, self.highest, y), np.exp(-np.logaddexp(0, np.abs(log_odds)))
        tails = self.masses.summation(row, first, np.where(inside, last, 0), (1 - 1e-8) * smaller - 1e-9)
        owner = tails.nodes.owner
        self._add_terms([sums], row, tails, [np.where(is_upper, -1, 1)[owner] * np.exp(tails.terms)])
        sums.value[:] = np.exp(-np.logaddexp(0, -log_odds))
        return _without_a_derivative_in_y(sums) if in_y else sums

    def density(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        inside = np.flatnonzero((y == np.floor(y)) & (y >= self.lowest) & (y <= self.highest) & np.isfinite(y))
        sums, terms = (
            zero_partials(self.masses.formula, len(y), order),
            self.masses.partials(row[inside], y[inside], order),
        )
        sums.value[inside] = np.exp(terms.value)
        if order:
            add_terms(sums, inside, sums.value[inside], terms)
        sums.value[~self.is_valid[row] | np.isnan(y)] = np.nan
        return _without_a_derivative_in_y(sums) if in_y else sums

    def _add_terms(self, sums: list[Partials], row: Indices, summation: Summation, weights: list[Floats]) -> None:
        """Add to each of the `sums` the masses' derivatives, over the masses themselves, times its own `weights`."""
        nodes, formula = summation.nodes, self.masses.formula
        for piece in pieces_of_a_sum(formula, len(nodes.owner)):
            owner, order = nodes.owner[piece], 1 if sums[0].second is None else 2
            terms = self.masses.partials(row[owner], nodes.counts[piece], order)
            for total, each in zip(sums, weights, strict=True):
                add_terms(total, owner, each[piece], terms)

    def has_density(self, row: Indices, y: Floats) -> Flags:
        return np.zeros(len(y), bool)

    def solve(self, log_odds: LogOdds, unit: Indices, targets: Floats, tolerance: float, row: Indices) -> Floats:
        """Start from the quantile of one component, which costs far less to find than the mixture's."""
        lowest = np.full(len(unit), self.lowest)
        own = self._search(lambda row, y: np.subtract(*np.log(self.tails(row, y))), row, targets, lowest)
        return self._search(log_odds, unit, targets, np.where((own < np.inf) & (np.abs(targets) < 25), own, lowest))

    def _search(self, log_odds: LogOdds, unit: Indices, targets: Floats, start: Floats) -> Floats:
        """Bracket each count by steps that double, and then bisect."""
        below, above = np.full(len(unit), self.lowest - 1), np.full(len(unit), np.inf)
        trials, step = start.copy(), 1.0
        while len(open_ := np.flatnonzero((above - below > 1) & (below < HIGHEST_COUNT))):
            # A formula that is no longer a number has passed its last count. The slack settles a tie.
            is_short = log_odds(unit[open_], trial := trials[open_]) < targets[open_] - 1e-12
            below[open_], above[open_] = (
                np.where(is_short, trial, below[open_]),
                np.where(is_short, above[open_], trial),
            )
            middle = np.floor((below + above)[open_] / 2)
            trials[open_] = np.where(is_short, np.minimum(trial + step, middle), np.maximum(trial - step, middle))
            step *= 2
        return np.where(above < HIGHEST_COUNT, above, np.inf)

    def means(self, lower: Floats, upper: Floats) -> Floats:
        if (lower <= self.lowest).all() and (upper >= self.highest).all():
            return self._means(self._whole)
        above = np.exp(-np.logaddexp(0, self.log_odds(self.all_rows, lower - 1)))
        return self._means(self._summation(lower, upper, np.where(np.isinf(upper), above, 0)))

    def _means(self, summation: Summation) -> Floats:
        nodes = summation.nodes
        means = np.exp(
            log_sums(nodes.owner, summation.terms + np.log(nodes.counts), len(self.all_rows)) - summation.logs
        )
        return np.where(self.is_valid & ~summation.is_cut_short, means, np.nan)

    def means_with_derivatives(self, order: int) -> Partials:
        """Differentiate Σ k p / Σ p. The counts are centred on their mean, so that large ones lose no digits."""
        whole, means = self._whole, self._means(self._whole)
        sums, totals = (zero_partials(self.masses.formula, len(means), order) for _ in range(2))
        shares = np.exp(whole.terms - whole.logs[whole.nodes.owner])
        centred = shares * (whole.nodes.counts - means[whole.nodes.owner])
        self._add_terms([sums, totals], self.all_rows, whole, [centred, shares])
        if sums.second is not None:
            sums.second[:] -= products_in_pairs(sums.first, totals.first) + products_in_pairs(totals.first, sums.first)
        return sums._replace(value=means)

    def partial_means(self, lower: Floats, upper: Floats, order: int) -> tuple[Partials, Partials]:
        first, last = np.floor(lower) + 1, np.floor(upper)
        above = np.exp(-np.logaddexp(0, self.log_odds(self.all_rows, first - 1)))
        summation = self._summation(first, last, np.where(np.isinf(last), above, 0))
        masses, owner = np.exp(summation.terms), summation.nodes.owner
        weights = [masses * summation.nodes.counts, masses]
        both = [zero_partials(self.masses.formula, len(first), order) for _ in weights]
        self._add_terms(both, self.all_rows, summation, weights)
        for sums, each in zip(both, weights, strict=True):
            sums.value[:] = np.where(self.is_valid, np.bincount(owner, each, len(first)), np.nan)
        both[0].value[summation.is_cut_short] = np.nan
        return both[0], both[1]


def _without_a_derivative_in_y(sums: Partials) -> Partials:
    """Add y as the first argument, whose own pairs therefore come first, with NaN for its derivatives."""
    lacking = np.full((1 + len(sums.of), len(sums.value)), np.nan)
    second = None if sums.second is None else np.vstack([lacking, sums.second])
    return Partials(sums.value, np.vstack([lacking[:1], sums.first]), second, np.append(-1, sums.of))


_KEYS_IN_A_ROW = 4 * int(HIGHEST_COUNT)
"""A row's number times this, plus a count, orders the terms of all rows. A last panel ends below twice the highest."""


class RunningSums:
    """The sums of each row's mass up to any count, from the terms and the panels of its whole `Summation`.

    Within a panel the mass is the polynomial through its nodes, whose accuracy the summation has checked.
    """

    def __init__(self, whole: Summation, rows: int) -> None:
        single, panels = whole.nodes.log_weights == 0, [each for each in whole.panels if len(each[0])]
        polynomials = [np.exp(np.minimum(logs, 1)) @ _running_sum_in_a_panel(length) for _, _, length, logs in panels]
        self._polynomials = np.vstack([np.zeros((0, 21)), *polynomials])
        self._lengths = np.concatenate([[], *(np.full(len(owner), length) for owner, _, length, _ in panels)])
        # The entries are the panels, the single terms, and for each row one without mass that comes before its others.
        owners = np.concatenate([*(each[0] for each in panels), whole.nodes.owner[single], np.arange(rows)])
        starts = np.concatenate([*(each[1] for each in panels), whole.nodes.counts[single], np.full(rows, -1)])
        terms = np.exp(np.minimum(np.nan_to_num(whole.terms[single], nan=-np.inf), 1))
        masses = np.concatenate([self._polynomials.sum(axis=1), terms, np.zeros(rows)])
        keys = owners * _KEYS_IN_A_ROW + starts.astype(np.int64)
        self._entry = np.argsort(keys, kind="stable")
        self._keys, self._starts, masses = keys[self._entry], starts[self._entry], masses[self._entry]
        # Each row's first entry takes off the total of the row before, so that rounding does not grow with the rows.
        firsts = np.flatnonzero(self._starts < 0)
        self.totals = np.add.reduceat(masses, firsts)
        masses[firsts[1:]] = -self.totals[:-1]
        through = np.cumsum(masses)
        self._through = through - through[firsts][owners[self._entry]]

    def up_to(self, row: Indices, counts: Floats) -> Floats:
        place = np.searchsorted(self._keys, row * _KEYS_IN_A_ROW + counts.astype(np.int64), side="right") - 1
        sums = self._through[place]
        if len(within := np.flatnonzero(self._entry[place] < len(self._lengths))):
            place, panel = place[within], self._entry[place[within]]
            at = np.minimum(2 * (counts[within] - self._starts[place]) / (self._lengths[panel] - 1) - 1, 1)
            sums[within] = self._through[place - 1] + legendre.legval(at, self._polynomials[panel].T, tensor=False)
        return np.asarray(sums)


@cache
def _running_sum_in_a_panel(length: int) -> Floats:
    """Map the masses at a panel's 20 nodes to the 21 Legendre coefficients of their sum from the panel's start.

    This is Euler and Maclaurin's formula, which is exact for a polynomial.
    """
    step, degree = 2 / (length - 1), 19
    masses = np.linalg.inv(legendre.legvander(rule_for_counts(length)[0] * step - 1, degree))
    sums = legendre.legint(masses, scl=1 / step)
    sums[:-1] += masses / 2
    for order, bernoulli in list(enumerate(scipy.special.bernoulli(degree + 1)))[2::2]:
        sums[: 2 + degree - order] += bernoulli / math.factorial(order) * legendre.legder(masses, order - 1, step)
    sums[0] += legendre.legval(-1, masses) - legendre.legval(-1, sums)
    return np.asarray(sums.T)
