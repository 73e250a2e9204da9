"""Every entry of a life table is a ratio of two linear functions of the shares of deaths by age."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pccdsl import Fit
from pccdsl._arrays import Floats
from pccdsl._tables import table_of

_UNDEFINED = -1.0
"""Stands for a ratio among nobody, as `delta_method` takes finite numbers only. No true entry is negative."""


@dataclass(frozen=True)
class DeathShares:
    """Shares of deaths from something other than a fit, with their covariance matrix if that is known."""

    values: Floats
    covariance: Floats | None


@dataclass(frozen=True)
class Ratios:
    """The matrices are ratios × classes of age."""

    above: Floats
    below: Floats
    labels: list[str]

    def at(self, shares: Floats) -> Floats:
        return np.where(self.below @ shares > 1e-9, self.above @ shares / (self.below @ shares), _UNDEFINED)

    def jacobian(self, shares: Floats) -> Floats:
        values = self.at(shares)[:, None]
        slopes = self.above - values * self.below
        # What is constant by definition must have a standard error of exactly 0.
        slopes = np.where(np.abs(slopes) < 1e-14 * np.maximum(1, values), 0, slopes)
        return np.where(values == _UNDEFINED, 0, slopes / (self.below @ shares)[:, None])

    def estimated(self, source: Fit | DeathShares, level: float | None, **of_the_fit: Any) -> pd.DataFrame:
        """`est`, `se`, and the Wald limits `lb` and `ub`."""
        if isinstance(source, Fit):
            results = source.delta_method(
                self.at, of="probs", jacobian=self.jacobian, labels=self.labels, level=level, **of_the_fit
            ).drop(columns="label")
        else:
            with np.errstate(all="ignore"):
                values, slopes = self.at(source.values), self.jacobian(source.values)
            errors = np.full(len(values), np.nan)
            if source.covariance is not None:
                errors = np.sqrt(np.maximum(((slopes @ source.covariance) * slopes).sum(axis=1), 0))
            margins = ndtri(0.5 + (level or 95) / 200) * errors
            results = table_of({"est": values, "se": errors, "lb": values - margins, "ub": values + margins})
        results.loc[results.est == _UNDEFINED] = np.nan
        return results
