"""The distribution of a number in each of some rows, and mixtures of those distributions.

Probabilities are passed as log-odds, which keep their digits in both tails. Callers turn off floating-point warnings,
since infinite log-odds are normal here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from pccdsl._arrays import Flags, Floats, Indices

LogOdds = Callable[[Indices, Floats], Floats]
"""A function from the numbers of rows or units, and a value y for each, to the log-odds of Y ≤ y."""
FULL_PRECISION = 1e-14
"""As a tolerance for log-odds, this leaves only rounding error."""


class Distribution(ABC):
    """The distribution of the outcome in each of some rows, at fixed coefficients."""

    step: float
    """This is 1 for a count and 0 for a continuous outcome, so that Y ≥ y means Y > y − step."""

    @property
    @abstractmethod
    def is_valid(self) -> Flags:
        """The rows in which the formula is a distribution."""

    @abstractmethod
    def log_odds(self, row: Indices, y: Floats) -> Floats:
        """Compute the log-odds of Y ≤ y for each pair of a row and a value. They are infinite outside the support."""

    @abstractmethod
    def cdf_gradients(self, y: Floats) -> Floats:
        """Compute the gradient of F at one y for each row, as rows × coefficients."""

    @abstractmethod
    def densities(self, y: Floats) -> Floats:
        """Compute the density at one y for each row. It is NaN for a count."""

    @abstractmethod
    def solve(self, log_odds: LogOdds, unit: Indices, targets: Floats, tolerance: float) -> Floats:
        """Find the lowest y at which the `log_odds` of each unit's mixture reach its target.

        A unit's number is also that of the row of its first component, which may supply a starting point.
        """

    @abstractmethod
    def means(self, lower: Floats, upper: Floats) -> Floats:
        """Compute each row's mean, given that the outcome lies between these ends."""

    @abstractmethod
    def means_and_gradients(self) -> tuple[Floats, Floats]:
        """Compute each row's mean, and its gradient as rows × coefficients."""

    def ends(self, row: Indices, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Compute the log-odds of Y < lower and of Y ≤ upper."""
        return self.log_odds(row, lower - self.step), self.log_odds(row, upper)


@dataclass(frozen=True, eq=False)
class Mixture:
    """For each unit, a finite mixture of some rows of a distribution, such as those at the nodes of a random effect.

    `shares` is components × units. Flattened, it is in the order of the distribution's rows.
    """

    distribution: Distribution
    shares: Floats

    def log_odds(self, unit: Indices, y: Floats) -> Floats:
        components, units = self.shares.shape
        if components == 1:
            return self.distribution.log_odds(unit, y)
        row = (units * np.arange(components)[:, None] + unit).ravel()
        each = self.distribution.log_odds(row, np.tile(y, components)).reshape(components, -1)
        shares = self.shares[:, unit]
        each = np.where(shares > 0, each, 0.0)
        below, above = (
            scipy.special.logsumexp(scipy.special.log_expit(sign * each), axis=0, b=shares) for sign in (1, -1)
        )
        return np.asarray(below - above)

    def quantiles(self, unit: Indices, targets: Floats, tolerance: float = FULL_PRECISION) -> Floats:
        """Find the values of y whose log-odds are within `tolerance` of these."""
        values, is_asked = np.full(len(unit), np.nan), self.is_valid[unit] & ~np.isnan(targets)
        if is_asked.any():
            values[is_asked] = self.distribution.solve(self.log_odds, unit[is_asked], targets[is_asked], tolerance)
        return values

    def quantiles_between(self, lower: Floats, upper: Floats, levels: Floats | float) -> Floats:
        """Find each unit's quantile at its level, given that the outcome lies between these ends."""
        unit = np.arange(len(lower))
        low, high = self.log_odds(unit, lower - self.distribution.step), self.log_odds(unit, upper)
        is_exact = lower == upper
        values = self.quantiles(unit, np.where(is_exact | ~(low < high), np.nan, part_way(low, high, levels)))
        return np.where(is_exact, lower, np.clip(values, lower, upper))

    @property
    def is_valid(self) -> Flags:
        return np.asarray((self.distribution.is_valid.reshape(self.shares.shape) | (self.shares == 0)).all(axis=0))

    def average(self, values: Floats) -> Floats:
        """Average over each unit's components. The first axis of `values` is rows, and that of the result is units."""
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
