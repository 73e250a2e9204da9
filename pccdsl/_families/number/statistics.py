"""Means, probabilities and quantiles of a number, with their gradients, averaged over any random effect."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._families.number.distribution import Distribution, Mixture, log_between
from pccdsl._families.number.model import NumberModel
from pccdsl._likelihood.effects.averaging import Averaging, RowEffects, prior_effects
from pccdsl._likelihood.rows import Rows

_NEGLIGIBLE_SHARE = 1e-9
_AVERAGING = Averaging(watched=2, slack=1e-9, cells=16_384)

OfMixture = Callable[[Mixture, Indices], Floats]
"""From a mixture, and which of all the units its own are, to units × results. The first two results are watched."""


def of_each_row(
    model: NumberModel, rows: Rows, coefficients: Floats, results: OfMixture, effects: RowEffects | None = None
) -> Floats:
    """Each row's distribution is the mixture over any `effects`."""

    def of_block(repeated: Rows, shares: Floats, unit: Indices) -> Floats:
        return results(_mixture(model.distribution(repeated, coefficients), shares, shares), unit)

    return _AVERAGING.of_each_row(rows, effects, of_block)


def of_all_rows(model: NumberModel, rows: Rows, shares: Floats, coefficients: Floats, results: OfMixture) -> Floats:
    """The rows together, with any random effects, are one mixture."""

    def of_all(repeated: Rows, mixed: Floats) -> Floats:
        weights = (mixed.reshape(-1, len(shares)) / shares).reshape(-1, 1)
        mixture = _mixture(model.distribution(repeated, coefficients), mixed[:, None], weights)
        return np.asarray(results(mixture, np.zeros(1, np.intp))[0])

    with np.errstate(all="ignore"):
        effects = prior_effects(model.effects, rows, coefficients)
        return replace(_AVERAGING, cells=sys.maxsize).of_all_rows(rows, shares, effects, of_all)


def _mixture(distribution: Distribution, shares: Floats, weights_of_nodes: Floats) -> Mixture:
    """Nine standard deviations out, a formula need not be valid."""
    if (is_remote := weights_of_nodes < _NEGLIGIBLE_SHARE).any():
        shares = np.where(is_remote & ~distribution.is_valid.reshape(shares.shape), 0, shares)
    return Mixture(distribution, shares)


def mean_with_gradient(mixture: Mixture) -> Floats:
    return mixture.average(np.column_stack(mixture.distribution.means_and_gradients()))


def cdf_with_gradient(mixture: Mixture, y: Floats) -> Floats:
    gradients = mixture.distribution.cdf_gradients(np.tile(y, len(mixture.shares)))
    return np.column_stack([scipy.special.expit(mixture.log_odds(np.arange(len(y)), y)), mixture.average(gradients)])


def quantile_with_gradient(mixture: Mixture, levels: Floats) -> Floats:
    """F(quantile) stays at its level, so the quantile moves by −dF/f."""
    quantiles = mixture.quantiles(np.arange(len(levels)), scipy.special.logit(levels))
    distribution, at = mixture.distribution, np.tile(quantiles, len(mixture.shares))
    slopes, densities = mixture.average(distribution.cdf_gradients(at)), mixture.average(distribution.densities(at))
    is_on_a_jump = np.abs(mixture.log_odds(np.arange(len(levels)), quantiles) - scipy.special.logit(levels)) > 1e-6
    return np.column_stack([quantiles, np.where(is_on_a_jump[:, None], np.nan, -slopes / densities[:, None])])


def mean_and_median(mixture: Mixture, lower: Floats, upper: Floats) -> Floats:
    """Given that each unit lies between these ends. The mixture's shares must already allow for that."""
    distribution, ends = mixture.distribution, [np.tile(end, len(mixture.shares)) for end in (lower, upper)]
    means, is_exact = distribution.means(*ends), lower == upper
    if len(mixture.shares) > 1:
        logs = log_between(*distribution.ends(np.arange(len(means)), *ends)).reshape(mixture.shares.shape)
        means = mixture.average(means)
        # The quantile is of a mixture that is then cut to these ends, which would count them a second time.
        is_possible = (mixture.shares > 0) & ((logs > -np.inf) | is_exact)
        before = np.where(is_possible, np.log(mixture.shares) - np.where(is_exact, 0, logs), -np.inf)
        mixture = Mixture(distribution, scipy.special.softmax(before, axis=0))
    means = np.where(is_exact, lower, np.where(mixture.is_valid, means, np.nan))
    return np.column_stack([means, mixture.quantiles_between(lower, upper, 0.5)])
