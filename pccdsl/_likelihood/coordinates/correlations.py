"""The map that keeps the correlations of three or more effects positive definite."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats, Indices
from pccdsl._lower.xla import compile_for


@dataclass(frozen=True, eq=False)
class CorrelationMatrix:
    """Maps the logits of partial correlations to correlations (Lewandowski, Kurowicka and Joe 2009).

    Both are listed row by row, above the diagonal.
    """

    positions: Indices

    @property
    def size(self) -> int:
        return len(self.positions)

    def constrain(self, u: Array, xp: Any) -> Array:
        return _correlations(u, xp)

    def unconstrain(self, theta: Array, xp: Any) -> Array:
        pairs = _pairs(self.size)
        partials = dict(zip(pairs, theta, strict=True))
        for given, (one, other) in itertools.product(range(pairs[-1][0]), pairs):
            if given < one:
                a, b = partials[given, one], partials[given, other]
                partials[one, other] = (partials[one, other] - a * b) / xp.sqrt((1 - a * a) * (1 - b * b))
        return 2 * xp.arctanh(xp.stack(list(partials.values())))

    def log_jacobian(self, u: Array, xp: Any) -> Array:
        pairs = _pairs(self.size)
        powers = np.array([pairs[-1][1] + 1 - one for one, _ in pairs]) / 2
        return xp.sum(powers * (math.log(4) - xp.logaddexp(0, u) - xp.logaddexp(0, -u)) - math.log(2))

    def derivatives(self, u: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        with jax.enable_x64(True):
            jacobian, curvature = _differentiated(self.size)(u, gradient)
        return np.asarray(jacobian), np.asarray(curvature)


def _pairs(count: int) -> list[tuple[int, int]]:
    """List the (row, column) pairs above the diagonal of the matrix that has `count` of them."""
    return list(itertools.combinations(range(math.isqrt(2 * count) + 1), 2))


def _correlations(u: Array, xp: Any) -> Array:
    pairs = _pairs(len(u))
    partials, rests = (dict(zip(pairs, values, strict=True)) for values in (xp.tanh(u / 2), 1 / xp.cosh(u / 2)))
    correlations = []
    for one, other in pairs:
        value = partials[one, other]
        for given in reversed(range(one)):
            value = value * rests[given, one] * rests[given, other] + partials[given, one] * partials[given, other]
        correlations.append(value)
    return xp.stack(correlations)


@cache
def _differentiated(size: int) -> Callable[..., Any]:
    """Compile the Jacobian and the weighted Hessian of the map to `size` correlations."""

    def both(u: Array, gradient: Array) -> tuple[Array, Array]:
        correlations = partial(_correlations, xp=jnp)
        return jax.jacfwd(correlations)(u), jax.hessian(lambda at: gradient @ correlations(at))(u)

    vector = jax.ShapeDtypeStruct((size,), np.float64)
    return compile_for(both, vector, vector, key="correlations of effects", optimised=False)
