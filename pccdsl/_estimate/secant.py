"""A stand-in for a Hessian that is too costly to compute at every step."""

from __future__ import annotations

import math

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.objective import Point, noise_at
from pccdsl._likelihood.constraints import Transform
from pccdsl._likelihood.engine import Likelihood


class Secant:
    """Exact values and gradients, with a curvature that BFGS updates from each pair of them.

    Without a first `curvature`, it takes the outer product of the scores.
    """

    def __init__(self, likelihood: Likelihood, transform: Transform, curvature: Floats | None, noise: float) -> None:
        self.likelihood, self.transform, self.curvature, self.noise = likelihood, transform, curvature, noise
        self.size = float(likelihood.weights.sum())
        self._last: Point | None = None

    def value(self, u: Floats) -> float:
        return self.point(u).value

    def point(self, u: Floats) -> Point:
        weights = self.likelihood.weights
        with np.errstate(all="ignore"):
            values, scores = self.likelihood.values_and_scores(self.transform.constrain(u))
            jacobian = self.transform.jacobian(u)
            value, gradient = float(weights @ values), (scores @ weights) @ jacobian
            noise = max(noise_at(u, self.transform, float(weights @ np.abs(values)), self.size), self.noise)
        if not math.isfinite(value + gradient.sum() + noise):
            return Point(u, -math.inf, gradient, np.zeros((len(u), len(u))), 0.0)
        if self.curvature is None:
            self.curvature = jacobian.T @ ((scores * weights) @ scores.T) @ jacobian + 1e-2 * np.eye(len(u))
        if self._last is not None and value > self._last.value - 5:
            step, change = u - self._last.u, self._last.gradient - gradient
            expected = self.curvature @ step
            predicted, observed = float(step @ expected), float(step @ change)
            if predicted > 0:
                # Powell's damping keeps the matrix positive definite.
                mix = 1.0 if observed > 0.2 * predicted else 0.8 * predicted / (predicted - observed)
                change = mix * change + (1 - mix) * expected
                self.curvature = (
                    self.curvature
                    - np.outer(expected, expected / predicted)
                    + np.outer(change, change / (step @ change))
                )
        point = Point(u, value, gradient, -self.curvature, noise)
        if self._last is None or value > self._last.value:
            self._last = point
        return point


def positive_part(point: Point, scale: Floats) -> Floats:
    """−H with every eigenvalue made positive."""
    values, vectors = np.linalg.eigh(point.hessian / np.outer(scale, scale))
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale))
