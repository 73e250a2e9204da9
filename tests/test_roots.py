"""Quantiles are found to the last digits in few steps, also at a jump and across a gap in the support."""

import numpy as np
from pytest import approx
from scipy import special

from pccdsl._roots import FULL_PRECISION, solve_rising


def solved(function, targets):
    unit = np.arange(len(targets))
    return solve_rising(lambda _, y: function(y), unit, np.array(targets, float), 0.3 + 0 * unit, 1.0, FULL_PRECISION)


def test_a_smooth_function_takes_few_steps():
    def log_odds(y):
        calls.append(y)
        return special.log_ndtr(y) - special.log_ndtr(-y)

    calls, targets = [], np.linspace(-13, 13, 20)
    assert solved(log_odds, targets) == approx(special.ndtri_exp(special.log_expit(targets)), rel=1e-12)
    assert len(calls) < 25


def test_a_jump_is_placed_exactly():
    assert list(solved(lambda y: y + 2 * (y >= 1.7), [2, 3])) == approx([1.7, 1.7], rel=1e-15)


def test_the_lowest_value_of_a_level_stretch_is_taken():
    assert solved(lambda y: np.minimum(y, 2) + np.maximum(y - 5, 0), [2]) == approx(2, rel=1e-14)


def test_a_target_that_is_never_reached():
    assert list(solved(np.tanh, [-2, 2])) == [-np.inf, np.inf]
