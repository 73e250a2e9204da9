"""A 20-point Gauss–Lobatto rule for sums over whole numbers. `to_jax()` copies from this file."""

from __future__ import annotations

from typing import Any

import numpy as np

from pccdsl._lower.numerics.quadrature import PANEL_NODES, panel_rule

SUMMED_DIRECTLY = 64
"""Longer runs of counts are cut into panels whose lengths are powers of 2."""


def rule_for_counts(length: int) -> tuple[Any, Any, Any]:
    """Return the counts, weights and checking matrix for a sum over 0 … length − 1, where the length is over 64."""
    counts = np.round((PANEL_NODES + 1) / 2 * (length - 1))
    if length <= 4096:
        moments = np.polynomial.legendre.legvander(np.linspace(-1, 1, length), 19).sum(axis=0)
    else:
        # Euler and Maclaurin's formula. The derivatives of an even polynomial at 1 and −1 add up.
        step, moments = 2 / (length - 1), np.zeros(20)
        for degree in range(0, 20, 2):
            first, third, fifth = (
                np.polynomial.legendre.Legendre.basis(degree).deriv(order)(1.0) for order in (1, 3, 5)
            )
            ends = 1 + step * first / 6 - step**3 * third / 360 + step**5 * fifth / 15120
            moments[degree] = (length - 1) * (degree == 0) + ends
    return counts, *panel_rule(2 * counts / (length - 1) - 1, moments)


def runs(first: Any, last: Any) -> tuple[Any, Any]:
    """List every count from each `first` to its `last`, as two flat arrays: the number of its run, and the count."""
    lengths = np.maximum(last - first + 1, 0).astype(int)
    run = np.repeat(np.arange(len(first)), lengths)
    return run, first[run] + (np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run])


def rounding_of_masses(counts: Any, precision: float, xp: Any = np) -> Any:
    """Estimate the relative rounding error of masses at these counts, given the machine's `precision`.

    A mass is a ratio of factorials, whose logarithms grow as k ln k, and their rounding errors with them.
    """
    return precision * (5e3 + 10 * counts * xp.log1p(counts))


def least_tail_by_complement(counts: Any, xp: Any = np) -> Any:
    """Return the smallest upper tail that is taken as 1 less the rest.

    A smaller one would lose digits, so is summed.
    """
    return xp.minimum(0.5, 1e-3 + 1e-4 * counts)
