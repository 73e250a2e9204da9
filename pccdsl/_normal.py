"""The standard normal and Student distributions in NumPy, with their digits kept in the tails."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import log_ndtr, stdtr

from pccdsl._arrays import Floats


def log_normal_mass(low: Any, high: Any) -> Floats:
    """ln(Φ(high) − Φ(low)), taken in the nearer tail."""
    is_upper = low + high > 0
    smaller, larger = log_ndtr(np.where(is_upper, -high, low)), log_ndtr(np.where(is_upper, -low, high))
    return np.asarray(larger + np.log(np.maximum(-np.expm1(smaller - larger), 1e-300)))


def log_mass(low: Any, high: Any, df: Any) -> Floats:
    """The same for Student's t, which is the normal where `df` is infinite."""
    if np.isinf(df).all():
        return log_normal_mass(low, high)
    side = np.where(low + high > 0, -1, 1)
    return np.asarray(np.log(np.abs(stdtr(df, side * high) - stdtr(df, side * low))))


def interval_moments(a: Any, b: Any) -> tuple[Floats, Floats, Floats]:
    """ln probability, mean and variance of the standard normal distribution cut to (a, b)."""
    log = log_normal_mass(a, b)
    at_a, at_b = (np.exp(np.minimum(-0.5 * end * end - 0.9189385332046727 - log, 300)) for end in (a, b))
    mean = np.clip(at_a - at_b, a, b)
    return log, mean, np.clip(1 + a * at_a - b * at_b - mean * mean, 1e-12, 1)
