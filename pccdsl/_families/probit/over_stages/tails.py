"""Student's t as a normal vector over a random scale s, which all of a row's responses share.

With ν degrees of freedom, ν s² is chi-square. Given s, a row is a normal one whose limits are s times as far out. So
ln s is one more dimension of the row's integral, and a row without stages has a closed form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pccdsl._arrays import Floats
from pccdsl._families.probit.points import Points

_WIDTH = 0.48
"""The nodes in ln s are logistic, with this over √shape as their scale: a little wider than the posterior of ln s."""
_LOWEST_NODE, _HIGHEST_NODE = -30.0, 14.0
"""Logistic quantiles beyond these get no weight. The posterior of ln s has the longer tail on the left."""


@dataclass(frozen=True)
class ScalePlan:
    """Each job's approximate posterior of s²: gamma, with the shape (ν + `count`)/2 and the rate (ν + `distance`)/2.

    `measured` is the number of measurements, to which `count` adds what the stages say. That part is uncertain, so the
    nodes are spread as if the sum were only `least_count`.
    """

    measured: Floats
    count: Floats
    least_count: Floats
    distance: Floats
    df: float
    """The degrees of freedom at which the plan was made."""

    def take(self, jobs: slice) -> ScalePlan:
        return ScalePlan(self.measured[jobs], self.count[jobs], self.least_count[jobs], self.distance[jobs], self.df)


class Scales:
    """The nodes `s` and their `log_weight`. Each is a value and its two derivatives in ν, all as jobs × points.

    The nodes move with ν. If they stood still, the slope in a large ν would be lost in the error of the rule.
    """

    def __init__(self, plan: ScalePlan, df: Floats, points: Points) -> None:
        df, measured = df[:, None], plan.measured[:, None]
        x = np.log(points.u[0] / points.rest[0])
        is_negligible = (x < _LOWEST_NODE) | (x > _HIGHEST_NODE)
        x = np.clip(x, _LOWEST_NODE, _HIGHEST_NODE)
        shape, rate, least = (df + part[:, None] for part in (plan.count, plan.distance, plan.least_count))
        offset = _WIDTH * x / np.sqrt(least)
        # t is ln s, and t1 and t2 are its derivatives in ν.
        t = (np.log(shape / rate) - 1 / shape) / 2 + offset
        t1 = (1 / shape - 1 / rate + 1 / shape**2 - offset / least) / 2
        t2 = (1 / rate**2 - 1 / shape**2) / 2 - 1 / shape**3 + 0.75 * offset / least**2
        s, half, grown = np.exp(t), df / 2, np.expm1(2 * t)
        self.s = s, s * t1, s * (t2 + t1**2)
        self.tilt_factor = np.exp(_WIDTH * x / np.sqrt(plan.df + plan.least_count[:, None]))
        constant = math.log(2 * _WIDTH) + half * np.log(half) - half - special.gammaln(half) - np.log(least) / 2
        of_node = np.logaddexp(0, x) + np.logaddexp(0, -x) - 1e3 * is_negligible
        slope_in_t = measured - df * grown
        self.log_weight = (
            constant + of_node - half * (grown - 2 * t) + measured * t,
            (np.log(half) - special.digamma(half) - 1 / least - grown) / 2 + t + slope_in_t * t1,
            (1 / half - special.polygamma(1, half) + 2 / least**2) / 4
            - 2 * (grown + df * s**2 * t1) * t1
            + slope_in_t * t2,
        )
