"""The log-likelihood as a function of unconstrained numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.constraints import Transform
from pccdsl._likelihood.engine import Likelihood


@dataclass(frozen=True)
class Point:
    """`value` is −∞ where the model is not valid. A change smaller than `noise` may be rounding error."""

    u: Floats
    value: float
    gradient: Floats
    hessian: Floats
    noise: float


class Surface(Protocol):
    @property
    def size(self) -> float:
        """The number of observations, which sets the scale of the curvature."""

    def point(self, u: Floats) -> Point: ...

    def value(self, u: Floats) -> float: ...


def noise_at(u: Floats, transform: Transform, magnitude: float, size: float) -> float:
    """`magnitude` sums the rows' absolute log-likelihoods. It is ∞ where too few digits are left to trust a value."""
    cancelled = transform.rounding_error(u) * math.sqrt(size)
    return 1e-13 * (magnitude + size) + cancelled if cancelled < 1e-4 else math.inf


class Objective:
    def __init__(self, likelihood: Likelihood, transform: Transform, weights: Floats | None = None) -> None:
        self.likelihood, self.transform, self.weights = likelihood, transform, weights
        self.size = float((likelihood.weights if weights is None else weights).sum())

    def point(self, u: Floats) -> Point:
        with np.errstate(all="ignore"):
            totals = self.likelihood.totals(self.transform.constrain(u), True, self.weights)
            gradient, hessian = totals.gradient, totals.hessian
            if self.transform.constraints or self.transform.size < self.transform.count:
                jacobian, curvature = self.transform.derivatives(u, gradient)
                gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian + curvature
            noise = noise_at(u, self.transform, totals.magnitude, self.size)
            valid = math.isfinite(totals.value + gradient.sum() + hessian.sum() + noise)
        return Point(u, totals.value if valid else -math.inf, gradient, hessian, noise)

    def value(self, u: Floats) -> float:
        with np.errstate(all="ignore"):
            totals = self.likelihood.totals(self.transform.constrain(u), False, self.weights)
            noise = noise_at(u, self.transform, totals.magnitude, self.size)
        return totals.value if math.isfinite(totals.value + noise) else -math.inf


class Subspace:
    """A surface on the points origin + basis @ z."""

    def __init__(self, surface: Surface, origin: Floats, basis: Floats) -> None:
        self.surface, self.origin, self.basis, self.size = surface, origin, basis, surface.size

    def point(self, u: Floats) -> Point:
        whole = self.surface.point(self.origin + self.basis @ u)
        with np.errstate(all="ignore"):
            return Point(
                u, whole.value, whole.gradient @ self.basis, self.basis.T @ whole.hessian @ self.basis, whole.noise
            )

    def value(self, u: Floats) -> float:
        return self.surface.value(self.origin + self.basis @ u)
