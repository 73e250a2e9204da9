"""One rule of 20 nodes on a panel, for integrals and for sums over whole numbers. `to_jax()` copies from this file.

The nodes are Lobatto's, which include the panel's ends, so that a step cannot hide between two panels.
"""

from __future__ import annotations

from typing import Any

import numpy as np

PANEL_NODES = np.concatenate([[-1.0], np.polynomial.legendre.Legendre.basis(19).deriv().roots().real, [1.0]])
SUMMED_DIRECTLY = 64
"""Longer runs of counts are cut into panels whose lengths are powers of 2."""


def panel_rule(nodes: Any, moments: Any) -> tuple[Any, Any]:
    """Weights that give the `moments` of Legendre's polynomials; and how to get the last two coefficients.

    Those two are negligible only if a polynomial can follow the function over the whole panel.
    """
    to_coefficients = np.linalg.inv(np.polynomial.legendre.legvander(nodes, len(nodes) - 1))
    return moments @ to_coefficients, to_coefficients[-2:].T


def rule_for_counts(length: int) -> tuple[Any, Any, Any]:
    """For the sum over 0 … length − 1, where that is more than 64: the counts, their weights, and the check."""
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
    """Every count from each first to its last: which run it is in, and the count."""
    lengths = np.maximum(last - first + 1, 0).astype(int)
    run = np.repeat(np.arange(len(first)), lengths)
    return run, first[run] + (np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run])


def rounding_of_masses(counts: Any, precision: float) -> Any:
    """A mass is a ratio of factorials, whose logarithms grow as k ln k, and their rounding errors with them."""
    return precision * (5e3 + 10 * counts * np.log1p(counts))


def least_tail_by_complement(counts: Any) -> Any:
    """A smaller tail from these counts on would lose digits as 1 less the rest, and is summed for itself."""
    return np.minimum(0.5, 1e-3 + 1e-4 * counts)
