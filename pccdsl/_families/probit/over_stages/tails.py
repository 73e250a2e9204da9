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
"""The logistic distribution of the nodes in ln s is this over √shape wide: a little wider than what it stands for."""
_LOWEST_NODE, _HIGHEST_NODE = -30.0, 14.0


@dataclass(frozen=True)
class ScalePlan:
    """For each job, where its s lies: s² is about gamma with the shape (ν + `count`)/2 and the rate (ν + `distance`)/2.

    The stages' part in `count` is uncertain, so the nodes are spread as if it were only `least_count`.
    """

    measured: Floats
    count: Floats
    least_count: Floats
    distance: Floats
    df: float
    """At which the plan was made."""

    def take(self, jobs: slice) -> ScalePlan:
        return ScalePlan(self.measured[jobs], self.count[jobs], self.least_count[jobs], self.distance[jobs], self.df)


class Scales:
    """Jobs × points: `s` and the logarithm of its weight, each as its value and its two derivatives in ν.

    The nodes move with ν. If they stood still, the slope in a large ν would be lost in the error of the rule.
    """

    def __init__(self, plan: ScalePlan, df: Floats, points: Points) -> None:
        df, measured, x = df[:, None], plan.measured[:, None], np.log(points.u[0] / points.rest[0])
        is_negligible, x = (x < _LOWEST_NODE) | (x > _HIGHEST_NODE), np.clip(x, _LOWEST_NODE, _HIGHEST_NODE)
        shape, rate, least = (df + part[:, None] for part in (plan.count, plan.distance, plan.least_count))
        away = _WIDTH * x / np.sqrt(least)
        t = (np.log(shape / rate) - 1 / shape) / 2 + away
        t1 = (1 / shape - 1 / rate + 1 / shape**2 - away / least) / 2
        t2 = (1 / rate**2 - 1 / shape**2) / 2 - 1 / shape**3 + 0.75 * away / least**2
        s, half, grown = np.exp(t), df / 2, np.expm1(2 * t)
        self.s = s, s * t1, s * (t2 + t1**2)
        self.tilt_factor = np.exp(_WIDTH * x / np.sqrt(plan.df + plan.least_count[:, None]))
        constant = math.log(2 * _WIDTH) + half * np.log(half) - half - special.gammaln(half) - np.log(least) / 2
        of_node, pull = np.logaddexp(0, x) + np.logaddexp(0, -x) - 1e3 * is_negligible, measured - df * grown
        self.log_weight = (
            constant + of_node - half * (grown - 2 * t) + measured * t,
            (np.log(half) - special.digamma(half) - 1 / least - grown) / 2 + t + pull * t1,
            (1 / half - special.polygamma(1, half) + 2 / least**2) / 4 - 2 * (grown + df * s**2 * t1) * t1 + pull * t2,
        )
