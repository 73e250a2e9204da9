"""How rare each of a case's traits is, given all its others.

Expectation propagation (Minka 2001) stands a normal observation in for each stage. That gives every trait's latent
distribution given the rest, at every age, for a small part of the cost of the likelihood itself.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pccdsl._arrays import Flags, Floats
from pccdsl._normal import interval_moments

_ROUNDS, _DAMPING = 8, 0.6
_EXACT, _SILENT = 1e-9, 1e6
"""The variances of the observations that stand for a measurement, and for a stage that says nothing."""
_FURTHEST = 60.0
_TOGETHER = 2
"""A factor for the test of all the traits together, since it is a second chance to fail."""


def chances_given_the_rest(
    low: Floats, high: Floats, is_measured: Flags, correlations: Floats, df: float, log_sds: Floats, prior: Floats
) -> Floats:
    """For each trait, about the probability that some trait is as rare as it is.

    The limits are standardised, as ages × traits. `prior` has each age's probability. The age is that which the other
    traits point to. But a case that some age explains with ease is not rare, however unusual that age.
    """
    # Further out, a trait is no more impossible, and its moments have no digits.
    excess = np.maximum(low - _FURTHEST, 0) + np.minimum(high + _FURTHEST, 0)
    low, high = np.nan_to_num(low - excess, nan=_FURTHEST), np.nan_to_num(high - excess, nan=1e7)
    centres, variances = np.where(is_measured, low, 0), np.where(is_measured, _EXACT, _SILENT) + 0 * low
    for rounds_left in reversed(range(1 if is_measured.all() else _ROUNDS)):
        precision = np.linalg.inv(correlations + variances[:, :, None] * np.eye(len(correlations)))
        pulls, own = (precision @ centres[:, :, None])[:, :, 0], precision.diagonal(axis1=1, axis2=2)
        mean, sd = centres - pulls / own, np.sqrt(np.maximum(1 / own - variances, 1e-8))
        a, b = (low - mean) / sd, (high - mean) / sd
        logs, cut_mean, cut_variance = interval_moments(a, np.where(is_measured, a + 1, b))
        if rounds_left:
            wanted = np.clip(sd**2 * cut_variance / np.maximum(1 - cut_variance, 1e-12), 1e-4, _SILENT)
            located = (mean + cut_mean * (sd**2 + wanted) / sd) / wanted
            damped = 1 / (_DAMPING / wanted + (1 - _DAMPING) / variances)
            centres = np.where(
                is_measured, centres, damped * (_DAMPING * located + (1 - _DAMPING) * centres / variances)
            )
            variances = np.where(is_measured, variances, damped)

    def of_others(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1, keepdims=True) - values)

    # Under heavy tails, odd other traits make this one's oddness less surprising.
    count = of_others(np.where(is_measured, 1, 1 - cut_variance))
    distance = np.maximum((centres * pulls).sum(axis=1, keepdims=True) - pulls**2 / own, 0)
    narrowing = np.sqrt((1 + count / df) / (1 + distance / df))
    below, above = (special.stdtr(df + count, end * narrowing) for end in (b, -a))
    log_of_stand_in = (np.log(own) - pulls**2 / own) / 2
    corrections = np.where(is_measured, -log_sds, logs - log_of_stand_in)
    of_rest = of_others(corrections) + (np.linalg.slogdet(precision)[1][:, None] - np.log(own)) / 2
    of_rest -= distance / 2 if df == np.inf else (df + count) / 2 * np.log1p(distance / df)
    weights = special.softmax(np.nan_to_num(of_rest + np.log(prior)[:, None], nan=-1e300), axis=0)
    over_ages = 2 * len(correlations) * np.minimum((weights * below).sum(axis=0), (weights * above).sum(axis=0))
    by_age = 2 * len(correlations) * np.minimum(below, above)
    # Under heavy tails odd traits excuse each other. So each must also be likely alone, and all of them together.
    by_age = np.minimum(by_age, 2 * len(correlations) * special.stdtr(df, np.minimum(high, -low)))
    whole, told = (centres * pulls).sum(axis=1), np.where(is_measured, 1, 1 - cut_variance).sum(axis=1) + 1e-9
    by_age = np.minimum(by_age, _TOGETHER * special.fdtrc(told, min(df, 1e6), np.maximum(whole, 0) / told)[:, None])
    at_best = by_age[by_age.min(axis=1).argmax()]
    return np.asarray(np.minimum(at_best, np.maximum(over_ages, min(at_best.min(), 1) ** 3)))
