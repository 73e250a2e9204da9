"""The log-likelihood as a function of unconstrained numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._likelihood.engine import Likelihood
from pccdsl._likelihood.problem import Problem


@dataclass(frozen=True)
class Point:
    """`value` is −∞ where the model is not valid. A change smaller than `noise` may be rounding error."""

    u: Unconstrained
    value: float
    gradient: Floats
    hessian: Floats
    noise: float


class Surface(Protocol):
    @property
    def size(self) -> float:
        """The number of observations, which sets the scale of the curvature."""

    def point(self, u: Unconstrained) -> Point: ...

    def value(self, u: Unconstrained) -> float: ...


def noise_at(u: Unconstrained, transform: Transform, magnitude: float, size: float) -> float:
    """`magnitude` sums the rows' absolute log-likelihoods. It is ∞ where too few digits are left to trust a value."""
    cancelled = transform.rounding_error(u) * math.sqrt(size)
    return 1e-13 * (magnitude + size) + cancelled if cancelled < 1e-4 else math.inf


class Objective:
    def __init__(self, likelihood: Likelihood, transform: Transform, weights: Floats | None = None) -> None:
        self.likelihood, self.transform, self.weights = likelihood, transform, weights
        self.size = float((likelihood.weights if weights is None else weights).sum())

    def point(self, u: Unconstrained) -> Point:
        with np.errstate(all="ignore"):
            totals = self.likelihood.totals(self.transform.constrain(u), True, self.weights)
            gradient, hessian = totals.gradient, totals.hessian
            if self.transform.constraints or self.transform.size < self.transform.count:
                jacobian, curvature = self.transform.derivatives(u, gradient)
                gradient, hessian = gradient @ jacobian, jacobian.T @ hessian @ jacobian + curvature
            noise = noise_at(u, self.transform, totals.magnitude, self.size)
            valid = math.isfinite(totals.value + gradient.sum() + hessian.sum() + noise)
        return Point(u, totals.value if valid else -math.inf, gradient, hessian, noise)

    def value(self, u: Unconstrained) -> float:
        with np.errstate(all="ignore"):
            totals = self.likelihood.totals(self.transform.constrain(u), False, self.weights)
            noise = noise_at(u, self.transform, totals.magnitude, self.size)
        return totals.value if math.isfinite(totals.value + noise) else -math.inf


class Subspace:
    """A surface on the points origin + basis @ z."""

    def __init__(self, surface: Surface, origin: Floats, basis: Floats) -> None:
        self.surface, self.origin, self.basis, self.size = surface, origin, basis, surface.size

    def point(self, u: Unconstrained) -> Point:
        whole = self.surface.point(Unconstrained(self.origin + self.basis @ u))
        with np.errstate(all="ignore"):
            return Point(
                u, whole.value, whole.gradient @ self.basis, self.basis.T @ whole.hessian @ self.basis, whole.noise
            )

    def value(self, u: Unconstrained) -> float:
        return self.surface.value(Unconstrained(self.origin + self.basis @ u))


class Held:
    """A surface with one coordinate held at a value. The others keep theirs, so a step is judged against their size."""

    def __init__(self, surface: Surface, coordinate: int, value: float) -> None:
        self.surface, self.coordinate, self.held_value, self.size = surface, coordinate, value, surface.size
        self.highest: Point | None = None
        """The highest point so far, in all the coordinates."""

    def whole(self, u: Unconstrained) -> Unconstrained:
        return Unconstrained(np.insert(u, self.coordinate, self.held_value))

    def point(self, u: Unconstrained) -> Point:
        whole = self.surface.point(self.whole(u))
        if self.highest is None or whole.value > self.highest.value:
            self.highest = whole
        rest = np.arange(len(whole.u)) != self.coordinate
        return Point(u, whole.value, whole.gradient[rest], whole.hessian[np.ix_(rest, rest)], whole.noise)

    def value(self, u: Unconstrained) -> float:
        return self.point(u).value


def surface_of(problem: Problem) -> Objective:
    return Objective(problem.likelihood, problem.transform)


Quantity = Callable[[Floats], tuple[float, Floats]]
"""The value and the gradient at the user's coefficients."""


@dataclass(frozen=True)
class Pulled:
    """The log-likelihood less a penalty on the quantity's distance from the target, in units of `scale`."""

    problem: Problem
    surface: Surface
    quantity: Quantity
    is_linear: bool
    target: float
    scale: float
    noise: float = 1e-8

    @property
    def size(self) -> float:
        return self.surface.size

    def point(self, u: Unconstrained) -> Point:
        plain = self.surface.point(u)
        if plain.value == -math.inf:
            return plain
        with np.errstate(all="ignore"):
            value, gradient = self.quantity(self.problem.user_coefficients(u))
            slope = gradient @ self.problem.scaling.matrix
            jacobian, curvature = self.problem.transform.derivatives(u, slope)
            slope, stiffness, miss = slope @ jacobian, 30 / self.scale**2, np.float64(value - self.target)
            hessian = plain.hessian - stiffness * (np.outer(slope, slope) + miss * curvature * self.is_linear)
            penalised = float(plain.value - 0.5 * stiffness * miss**2)
            is_valid = math.isfinite(penalised + hessian.sum())
            gradient = plain.gradient - stiffness * miss * slope
        return Point(u, penalised if is_valid else -math.inf, gradient, hessian, max(plain.noise, self.noise))

    def value(self, u: Unconstrained) -> float:
        return self.point(u).value
