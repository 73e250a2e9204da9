"""The distribution of a number in each of some rows, and mixtures of those distributions.

Probabilities are passed as log-odds, which keep their digits in both tails. Callers turn off floating-point warnings,
since infinite log-odds are normal here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._families.number.fitted.arguments import Law, Settings
from pccdsl._results.derivatives import Partials
from pccdsl._roots import FULL_PRECISION

LogOdds = Callable[[Indices, Floats], Floats]
"""A function from the numbers of rows or units, and a value y for each, to the log-odds of Y ≤ y."""
CENTRAL = 6.9
"""Within these log-odds both tails exceed 1e-3, so probabilities with an absolute error of 1e-13 have ten digits."""


class Distribution(ABC):
    """The distribution of the outcome at each of some `settings` of its law's arguments, which are its rows.

    A mass at the top of a continuous support counts as lying just above it, as it does in the likelihood, where its
    rows are censored on the right. Only `cdf` has it at the end itself.
    """

    step: float
    """This is 1 for a count and 0 for a continuous outcome, so that Y ≥ y means Y > y − step."""
    most_rows: int
    """How many rows may be computed together, so that all the terms of their sums take some 100 MB."""

    def __init__(self, law: Law, settings: Settings) -> None:
        self.law, self.settings = law, settings
        self.support, self.all_rows = law.expansion.support, np.arange(settings.count)

    @property
    @abstractmethod
    def is_valid(self) -> Flags:
        """The rows in which the formula is a distribution."""

    @abstractmethod
    def log_odds(self, row: Indices, y: Floats) -> Floats:
        """Compute the log-odds of Y ≤ y for each pair of a row and a value. They are infinite outside the support."""

    @abstractmethod
    def tails(self, row: Indices, y: Floats) -> Floats:
        """Compute P(Y ≤ y) and P(Y > y), as 2 × pairs. This may be quicker, since only the absolute error is small."""

    @abstractmethod
    def cdf(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        """Compute P(Y ≤ y), with its derivatives up to `order` in the arguments, and if asked in y as the last."""

    @abstractmethod
    def density(self, row: Indices, y: Floats, order: int, in_y: bool) -> Partials:
        """Compute the density at y, or for a count the mass, with its derivatives as `cdf` has them."""

    @abstractmethod
    def has_density(self, row: Indices, y: Floats) -> Flags:
        """Flag the pairs at which there is a positive density. A count has none."""

    @abstractmethod
    def solve(self, log_odds: LogOdds, unit: Indices, targets: Floats, tolerance: float, row: Indices) -> Floats:
        """Find the lowest y at which the `log_odds` of each unit's mixture reach its target.

        `row` has a valid component of each, which supplies a starting point.
        """

    @abstractmethod
    def means(self, lower: Floats, upper: Floats) -> Floats:
        """Compute each row's mean, given that the outcome lies between these ends."""

    @abstractmethod
    def means_with_derivatives(self, order: int) -> Partials:
        """Compute each row's mean, with its derivatives up to `order` in the arguments."""

    @abstractmethod
    def partial_means(self, lower: Floats, upper: Floats, order: int) -> tuple[Partials, Partials]:
        """Compute each row's E[Y 1(lower < Y ≤ upper)] and P(lower < Y ≤ upper), with derivatives as for the mean."""

    def ends(self, row: Indices, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Compute the log-odds of Y < lower and of Y ≤ upper."""
        return self.log_odds(row, lower - self.step), self.log_odds(row, upper)


class Mixture:
    """For each unit, a finite mixture of some rows of a distribution, such as those at the nodes of a random effect.

    `shares` and `members` are components × units. The members are rows of the distribution, by default all in turn.
    """

    def __init__(self, distribution: Distribution, shares: Floats, members: Indices | None = None) -> None:
        self.distribution, self.shares = distribution, shares
        self.members = distribution.all_rows.reshape(shares.shape) if members is None else members
        self.all_units = np.arange(shares.shape[1])

    def _by_component(self, function: LogOdds, unit: Indices, y: Floats) -> tuple[Floats, Floats]:
        """Evaluate a function of rows and values as … × components × units, with 0 where there is no share."""
        shares = self.shares[:, unit]
        each = function(self.members[:, unit].ravel(), np.tile(y, len(shares)))
        return np.where(shares > 0, each.reshape(*each.shape[:-1], *shares.shape), 0.0), shares

    def tails(self, unit: Indices, y: Floats) -> Floats:
        each, shares = self._by_component(self.distribution.tails, unit, y)
        return np.asarray(np.einsum("tcu,cu->tu", each, shares))

    def tails_on_grid(self, y: Floats) -> Floats:
        """Compute `tails` as 2 × units × values, at values that are common to all units."""
        rows = self.distribution.all_rows
        each = self.distribution.tails(np.repeat(rows, len(y)), np.tile(y, len(rows))).reshape(2, len(rows), len(y))
        _, unit = used = np.nonzero(self.shares)
        mixing = scipy.sparse.csr_array(
            (self.shares[used], (unit, self.members[used])), (len(self.all_units), len(rows))
        )
        return np.array([mixing @ tail for tail in each])

    def central_log_odds(self, unit: Indices, y: Floats) -> Floats:
        """Compute log-odds that are accurate if they are `CENTRAL`."""
        return np.asarray(np.subtract(*np.log(self.tails(unit, y))))

    def log_odds(self, unit: Indices, y: Floats) -> Floats:
        if len(self.shares) == 1:
            return self.distribution.log_odds(self.members[0, unit], y)
        values = self.central_log_odds(unit, y)
        if (is_far := (np.abs(values) > CENTRAL) & np.isfinite(y)).any():
            each, shares = self._by_component(self.distribution.log_odds, unit[is_far], y[is_far])
            below, above = (
                scipy.special.logsumexp(scipy.special.log_expit(sign * each), axis=0, b=shares) for sign in (1, -1)
            )
            values[is_far] = below - above
        return values

    def ends(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Compute each unit's log-odds of Y < lower and of Y ≤ upper."""
        return self.log_odds(self.all_units, lower - self.distribution.step), self.log_odds(self.all_units, upper)

    def quantiles(self, unit: Indices, targets: Floats, tolerance: float = FULL_PRECISION) -> Floats:
        """Find the values of y whose log-odds are within `tolerance` of these."""
        values, heaviest = np.full(len(unit), np.nan), self.members[self.shares.argmax(axis=0), self.all_units]
        # A search passes through the far tails, where it needs only a sign. That saves sums and logarithms.
        is_central = (np.abs(targets) <= CENTRAL) & bool(self.distribution.step or len(self.shares) > 1)
        for is_chosen, function in ((is_central, self.central_log_odds), (~is_central, self.log_odds)):
            if (is_asked := is_chosen & ~np.isnan(targets) & self.is_valid[unit]).any():
                asked = unit[is_asked]
                values[is_asked] = self.distribution.solve(
                    function, asked, targets[is_asked], tolerance, heaviest[asked]
                )
        return values

    def quantiles_between(self, lower: Floats, upper: Floats, levels: Floats | float) -> Floats:
        """Find each unit's quantile at its level, given that the outcome lies between these ends."""
        (low, high), is_exact = self.ends(lower, upper), lower == upper
        values = self.quantiles(self.all_units, np.where(is_exact | ~(low < high), np.nan, part_way(low, high, levels)))
        return np.where(is_exact, lower, np.clip(values, lower, upper))

    @cached_property
    def is_valid(self) -> Flags:
        return np.asarray((self.distribution.is_valid[self.members] | (self.shares == 0)).all(axis=0))

    def average(self, values: Floats) -> Floats:
        """Average over each unit's components. The first axis of `values` runs through all the `members`."""
        shares = self.shares.reshape(*self.shares.shape, *[1] * (values.ndim - 1))
        return np.asarray(
            (shares * np.where(shares > 0, values.reshape(*self.shares.shape, *values.shape[1:]), 0)).sum(axis=0)
        )


def log_between(low: Floats, high: Floats) -> Floats:
    """Compute ln(F(b) − F(a)) from the log-odds at a and b, as ln[F(b) (1 − F(a)) (1 − odds(a)/odds(b))]."""
    logs = scipy.special.log_expit(high) + scipy.special.log_expit(-low) + np.log(-np.expm1(low - high))
    return np.where(low >= high, -np.inf, logs)


def part_way(low: Floats, high: Floats, levels: Floats | float) -> Floats:
    """Compute the log-odds of (1 − level) F(a) + level F(b), from the log-odds at a and b."""
    below, above = (
        np.logaddexp(
            np.log1p(-levels) + scipy.special.log_expit(sign * low),
            np.log(levels) + scipy.special.log_expit(sign * high),
        )
        for sign in (1, -1)
    )
    return np.asarray(below - above)


def within_window(log_odds: Floats, low: Floats, high: Floats) -> Floats:
    """Condition the log-odds of Y ≤ y on a window of truncation, whose ends have the log-odds `low` and `high`."""
    return log_between(low, log_odds) - log_between(log_odds, high)
