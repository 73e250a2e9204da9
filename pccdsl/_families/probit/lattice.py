"""A lattice rule for the standard normal distribution in a few dimensions. `to_jax()` copies from this file."""

from __future__ import annotations

from typing import Any

import numpy as np


def korobov_lattice(dimensions: int, count: int) -> Any:
    """Dimensions × points in the unit cube: the best for smooth periodic functions, by the criterion P₂."""

    def points(multiplier: int) -> Any:
        generator = [pow(multiplier, power, count) for power in range(dimensions)]
        return np.outer(generator, np.arange(count)) % count / count

    def badness(u: Any) -> float:
        return float(np.prod(1 + 6 * (u * u - u + 1 / 6), axis=0).sum())

    return min(map(points, range(1, min(count // 2, 1024), 2)), key=badness)


def widening(dimensions: int, count: int) -> float:
    """The sd of the normal distribution whose quantiles are the nodes.

    Above 1, the integrand fades at the faces of the cube and so is periodic, as a lattice needs. But fewer nodes are
    then left for the centre, so it grows with the number of nodes along one axis.
    """
    return float(np.clip(0.82 * count ** (0.5 / dimensions), 1.05, 3))
