"""A look at F over its whole range, in a few rows: where it falls, where it jumps, and where it ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._families.number.continuous import ContinuousDistribution
from pccdsl._families.number.distribution import Mixture

_LEVELS = np.linspace(-13, 13, 27)
"""As log-odds. About 2 in a million lie beyond each end."""
_SMALLEST_JUMP = 1e-6
_NEAR_A_LEVEL = 1e-6
"""In log-odds. Any jump that is worth reporting is larger, so a level that falls within one is still placed on it."""


def _probability(log_odds: Floats) -> Floats:
    """This is SciPy's `expit`, which would take longer to import than a small fit takes."""
    return np.asarray(1 / (1 + np.exp(-log_odds)))


class Flaw(NamedTuple):
    row: int
    y: float
    size: float = 0.0


class Survey:
    """The grid has each row's own quantiles, and points throughout the range of the data's `values`."""

    def __init__(self, fitted: ContinuousDistribution, values: Floats) -> None:
        self.fitted, count = fitted, fitted.rows.count
        row, levels = np.repeat(np.arange(count), len(_LEVELS)), np.tile(_LEVELS, count)
        self.quantiles = Mixture(fitted, np.ones((1, count))).quantiles(row, levels, _NEAR_A_LEVEL).reshape(count, -1)
        values = np.append(values, fitted.typical)
        of_data = np.append(np.quantile(values, np.linspace(0, 1, 50)), np.linspace(values.min(), values.max(), 100))
        grid = np.sort(np.hstack([self.quantiles, np.tile(of_data, (count, 1))]), axis=1)
        self.grid = np.where(np.isfinite(grid), np.clip(grid, *fitted.support), np.nan)
        self.row, self.gap = np.repeat(np.arange(count), grid.shape[1]), 1e-14 * (np.abs(self.grid) + fitted.spread)
        # A small power of y looks like a jump too, but unlike a jump it grows with the gap.
        narrow, wide = (self._cdf(self.grid + gap) - self._cdf(self.grid - gap) for gap in (self.gap, 1e4 * self.gap))
        self.jumps = np.where((narrow > _SMALLEST_JUMP) & (wide < 1.05 * narrow), narrow, 0)

    def _cdf(self, y: Floats) -> Floats:
        return _probability(self.fitted.log_odds(self.row, y.ravel())).reshape(y.shape)

    def _as_written(self, y: Floats) -> Floats:
        return self.fitted.as_written(self.row, y.ravel()).reshape(y.shape)

    def first_fall(self) -> Flaw | None:
        """Outside the support F may do anything, but only once it has come from 0, or has reached 1."""
        written = self._as_written(self.grid)
        is_central = np.abs(written) < _LEVELS[-1]
        has_begun, goes_on = (np.logical_or.accumulate(is_central[:, ::side], axis=1)[:, ::side] for side in (1, -1))
        highest = np.fmax.accumulate(np.where(has_begun, written, np.nan), axis=1)
        falls = has_begun & goes_on & ~np.isnan(self.grid) & ~(written >= highest - 1e-6)
        for side, end in zip((-1, 1), self.fitted.support, strict=True):
            falls |= (self.jumps > 0) & (self.grid != end) & np.isnan(self._as_written(self.grid + side * self.gap))
        if not falls.any():
            return None
        row, column = np.argwhere(falls)[0]
        return Flaw(int(row), float(self.grid[row, column]))

    def largest_jump(self) -> Flaw | None:
        row, column = np.unravel_index(self.jumps.argmax(), self.jumps.shape)
        return Flaw(int(row), float(self.grid[row, column]), float(self.jumps.max())) if self.jumps.any() else None

    def share_at_infinity(self, side: int) -> float:
        """The largest among the rows."""
        row = np.flatnonzero((self.quantiles == side * np.inf).any(axis=1))
        log_odds = self.fitted.log_odds(row, np.full(len(row), side * 1e20 * self.fitted.spread))
        return float(_probability(-side * log_odds).max(initial=0))
