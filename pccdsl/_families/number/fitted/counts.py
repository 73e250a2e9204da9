"""The distribution of a count, by summing its mass."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.number.expansion import NumberExpansion
from pccdsl._families.number.fitted.distribution import Distribution, LogOdds
from pccdsl._families.number.likelihood.continuous import SignedSum
from pccdsl._families.number.likelihood.masses import HIGHEST_COUNT, Masses, Nodes, Summation, log_sums

TOTAL_TOLERANCE = 1e-6
"""A mass counts as a distribution if its sum is this close to 1. That leaves room for the rounding of its terms."""
_TOLERANCE_IF_CUT_SHORT = 1e-3
"""A very heavy tail still has mass beyond `HIGHEST_COUNT`, so its sum may fall further short of 1."""


class CountDistribution(Distribution):
    step = 1.0

    def __init__(self, expansion: NumberExpansion, masses: Masses) -> None:
        self.masses = masses
        self.lowest, self.highest = expansion.support
        self.all_rows = np.arange(masses.rows.count)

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

    def log_odds(self, row: Indices, y: Floats) -> Floats:
        y = np.floor(y)
        values = np.where(y < self.lowest, -np.inf, np.where(y >= min(self.highest, HIGHEST_COUNT), np.inf, np.nan))
        if (inside := np.isnan(values) & ~np.isnan(y)).any():
            values[inside] = np.subtract(*self.masses.log_tails(row[inside], y[inside]))
        return np.where(self.is_valid[row], values, np.nan)

    def cdf_gradients(self, y: Floats) -> Floats:
        """Differentiate the smaller of the two tails, which keeps more digits."""
        log_odds = self.log_odds(self.all_rows, y)
        y = np.floor(y)
        size = len(self.masses.coefficients)
        row, is_upper = np.flatnonzero(np.isfinite(log_odds)), log_odds > 0
        first, last = np.where(is_upper, y + 1, self.lowest), np.where(is_upper, self.highest, y)
        tails = SignedSum(self.masses.parts(row, first[row], last[row], 1.0, 1), len(y), size)
        return np.asarray((tails.scores() * np.exp(tails.values) * np.where(is_upper, -1, 1)).T)

    def densities(self, y: Floats) -> Floats:
        return np.full(len(y), np.nan)

    def solve(self, log_odds: LogOdds, unit: Indices, targets: Floats, tolerance: float) -> Floats:
        """Bracket each count by doubling, and then bisect."""
        below, above = np.full(len(unit), self.lowest - 1), np.full(len(unit), np.inf)
        while len(open_ := np.flatnonzero((above - below > 1) & (below < HIGHEST_COUNT))):
            low, high = below[open_], above[open_]
            trial = np.where(np.isinf(high), 2 * low - self.lowest + 3, np.floor((low + high) / 2))
            # A formula that is no longer a number has passed its last count. The slack settles a tie.
            is_short = log_odds(unit[open_], trial) < targets[open_] - 1e-12
            below[open_], above[open_] = np.where(is_short, trial, low), np.where(is_short, high, trial)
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

    def means_and_gradients(self) -> tuple[Floats, Floats]:
        means, gradients = self._means(self._whole), np.zeros((len(self.all_rows), len(self.masses.coefficients)))
        if (is_positive := means > 0).any():
            nodes = self._whole.nodes.of_owners(is_positive)
            weighted = Nodes(nodes.owner, nodes.counts, nodes.log_weights + np.log(nodes.counts))
            gradients[is_positive] = self.masses.terms(np.flatnonzero(is_positive), weighted, 1).scores().T
        return means, gradients * means[:, None]
