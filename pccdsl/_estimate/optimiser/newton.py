"""A trust-region Newton method on exact derivatives, and BFGS updates for a Hessian that is too costly.

SciPy's `trust-exact` stops on the gradient's size and fails on singular Hessians. Here coefficients may run to a
boundary or be unidentified, and the search must go on until the gain left is rounding error.

`surface.size` is the number of observations, as the sum of the units' weights. The curvature grows in proportion to it.
Steps and the radius are in scaled coordinates, in which a length of 1 is about one standard error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.optimiser.objective import Point, Surface, noise_at
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._likelihood.engine import Likelihood

Watcher = Callable[[float], None]
"""A callback that is told the log-likelihood after each step."""
_LEAST_EIGENVALUE = 1e-13
"""The floor for eigenvalues of the scaled curvature, whose diagonal is at most 1. Smaller ones are rounding error."""
_PLAIN_ITERATIONS = 12
"""A search that takes longer is likely on a curved ridge or badly scaled, and the costlier remedies for those begin."""
_MOST_TRIALS = 200
"""The most trial steps in one iteration. Each failure shrinks the trust region, so this only guards against a hang."""
_SMALL_GAIN = 4e-6
"""Below this predicted gain, a step inside the trust region is checked for being rounding error."""
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75
"""The trust region shrinks if the actual gain is below the first share of the predicted, and grows above the second."""
_ACCEPTED_RATIO = 1e-4
"""A step is accepted if it gains this share of the prediction, so that nearly any rise is kept."""
_LEAST_CURVATURE = 1e-4
"""The floor of a coordinate's curvature, for each observation. A lower one lets flat coordinates take longer steps."""
_LEAST_PIVOT = 1e-4
"""A Cholesky pivot of the scaled curvature below this marks it as nearly singular, and its eigenvalues are used."""
_LARGE_UNITS_SCALE, _LARGE_UNITS_SLOPE = 1e-3, 0.03
"""A coordinate loses its floor if its own scale is below the first share of the floor's, and its own Newton step is
above the second number of standard errors. Toward a boundary that step shrinks to nothing, so the floor stays."""
_LONGEST_LEAP = 4
"""No step moves a coordinate by more than this plus its own size. A logit at 0 thus reaches at most a share of 0.98."""
_LEAST_EXCESS, _EXCESS_POWER = 1.5, 0.7
"""After too long a leap, the radius is its length over its excess to this power. The least excess ensures a cut of a
quarter. The power is below 1 as a shorter step also turns, so that a cut in full proportion may be more than needed."""
_LARGEST_INFORMATIVE_FALL = 5
"""A point this far below the best log-likelihood is too distant to tell `Secant` of the curvature at the best."""


@dataclass(frozen=True)
class Climb:
    """Where a run of `maximise` ended, and what it met on the way."""

    point: Point
    iterations: int
    settled: bool
    """Whether it ended by itself, and not at the limit of iterations. It need not be at a maximum: see `examine`."""
    met_saddle: bool
    met_invalid_values: bool
    """Whether a step led to where the model is not valid."""
    lost_digits: bool = False
    """Whether rounding error took over. `point` is then the first at which next to nothing was left to gain."""
    last_step: Floats | None = None
    """The last step, if `point` was not evaluated after it and so has the Hessian from before.

    Its gradient is then exactly 0, which the bootstrap reads as the mark of a regular maximum.
    """


def curvature_scale(point: Point, size: float) -> Floats:
    """Return the root of each coordinate's own curvature, with a floor that keeps a flat one from looking important."""
    return np.sqrt(np.maximum(np.abs(point.hessian.diagonal()), _LEAST_CURVATURE * size))


class _Quadratic:
    """The quadratic model at a point, in coordinates scaled so that the trust region is a ball."""

    def __init__(self, point: Point, scale: Floats) -> None:
        self.gradient = point.gradient / scale
        self.curvature = -point.hessian / np.outer(scale, scale)
        self.noise = point.noise
        self.newton: Floats | None = None
        self.spectrum: tuple[Floats, Floats] | None = None
        try:
            if np.linalg.cholesky(self.curvature).diagonal().min() > _LEAST_PIVOT:
                self.newton = np.asarray(np.linalg.solve(self.curvature, self.gradient), dtype=float)
        except np.linalg.LinAlgError:
            pass

    @property
    def is_saddle(self) -> bool:
        return self.spectrum is not None and bool(self.spectrum[0][0] < -1e-4)

    def gain(self, step: Floats) -> float:
        return float(step @ (self.gradient - 0.5 * (self.curvature @ step)))

    def step(self, radius: float) -> Floats:
        """Solve the trust-region subproblem: maximise the model within `radius`."""
        if self.newton is not None and self.newton @ self.newton <= radius**2:
            return self.newton
        if self.spectrum is None:
            self.spectrum = tuple(np.linalg.eigh(self.curvature))  # type: ignore[assignment]
        assert self.spectrum is not None
        values, vectors = self.spectrum
        slopes = self.gradient @ vectors
        # Upward curvature counts if it is well clear of rounding error, both in itself and in its gain at the radius.
        curves_upward = values[0] < -100 * _LEAST_EIGENVALUE and -values[0] * radius**2 > 10 * self.noise
        values = (
            values - values[0] + _LEAST_EIGENVALUE if curves_upward else np.maximum(np.abs(values), _LEAST_EIGENVALUE)
        )
        # Rounding error over no curvature would give a long step for no gain. So a nearly flat direction is dropped
        # if its whole gain, slope² / (2 value), is far below the noise.
        slopes = np.where((slopes**2 < 1e-2 * self.noise * values) & (values < 1e-6), 0.0, slopes)
        damping = 0.0
        for _ in range(60):  # Moré and Sorensen's iteration on the reciprocal length
            step = slopes / (values + damping)
            length = math.sqrt(step @ step)
            if length <= 1.01 * radius:
                break
            damping += (length / radius - 1) * length**2 / float(step @ (step / (values + damping)))
        if curves_upward and length < 0.9 * radius:
            # The "hard case": on a saddle, follow the direction of upward curvature, as the gradient shows none.
            step[0] += math.copysign(math.sqrt(radius**2 - length**2), step[0])
        return np.asarray(vectors @ step)


def _second_order_correction(surface: Surface, trial: Point) -> Point:
    """Return to a curved ridge that a straight step has left, by Newton steps in the stiff directions alone."""
    for _ in range(2 if trial.value > -math.inf else 0):
        scale = curvature_scale(trial, surface.size)
        values, vectors = np.linalg.eigh(-trial.hessian / np.outer(scale, scale))
        stiff = values > 1e-3
        step = vectors[:, stiff] @ ((trial.gradient / scale) @ vectors[:, stiff] / values[stiff])
        corrected = surface.point(
            trial.u + step / scale * min(1, 3 * math.sqrt(surface.size / max(step @ step, 1e-300)))
        )
        if not corrected.value > trial.value:
            break
        trial = corrected
    return trial


def _is_rounding_error(gain: float, rise: float, noise: float) -> bool:
    """Say whether a short, full step rose by much more or less than the derivatives predicted.

    On the way to a boundary an expression can cancel. A search that went on would climb that error.
    """
    return abs(rise) < 1e-3 and not 0.5 * gain - 10 * noise < rise < 2 * gain + 10 * noise


def maximise(
    surface: Surface,
    point: Point,
    iterations: int,
    watch: Watcher | None = None,
    follow_valleys: bool = True,
    enough: float = 0.0,
) -> Climb:
    """Climb from `point` by the trust-region method, until the predicted gain is rounding error.

    A rough climb ends once the predicted gain is below `enough`. `follow_valleys` allows second-order corrections,
    which cost further evaluations.
    """
    radius = 3 * math.sqrt(surface.size)
    scale = np.zeros(len(point.u))
    in_large_units = np.zeros(len(point.u), bool)
    met_saddle = met_invalid_values = False
    idle = 0
    last_sound: Point | None = None
    for iteration in range(iterations if len(point.u) else 0):
        unfloored, floored = np.sqrt(np.abs(point.hessian.diagonal())), curvature_scale(point, surface.size)
        if iteration > _PLAIN_ITERATIONS:
            # Much to gain under almost no curvature is the mark of a coefficient in very large units.
            in_large_units |= (
                (unfloored > 0)
                & (unfloored < _LARGE_UNITS_SCALE * floored)
                & (np.abs(point.gradient) > _LARGE_UNITS_SLOPE * unfloored)
            )
        scale = np.maximum(0.5 * scale, np.where(in_large_units & (unfloored > 0), unfloored, floored))
        model = _Quadratic(point, scale)
        for _ in range(_MOST_TRIALS):
            step = model.step(radius)
            change, length = step / scale, math.sqrt(step @ step)
            # A long leap can land on a plateau, such as a share of exp(−300), from which no slope leads back.
            excess = float((np.abs(change) / (_LONGEST_LEAP + np.abs(point.u))).max())
            if excess > 1:
                radius = length / max(excess, _LEAST_EXCESS) ** _EXCESS_POWER
                continue
            gain = model.gain(step)
            met_saddle = met_saddle or model.is_saddle
            if length < 0.9 * radius and 0 <= gain < enough:
                return Climb(point, iteration, True, met_saddle, met_invalid_values)
            if step is model.newton and length**2 < 1e-15 * surface.size:
                # So short a step hardly changes the Hessian, and needs no evaluation. A full Newton step leaves no
                # gradient, and callers rely on the exact 0: see `Climb.last_step`.
                last = Point(
                    Unconstrained(point.u + change), point.value + gain, 0 * point.gradient, point.hessian, point.noise
                )
                return Climb(last, iteration, True, met_saddle, met_invalid_values, last_step=change)
            trial = surface.point(Unconstrained(point.u + change))
            met_invalid_values = met_invalid_values or trial.value == -math.inf
            rise = trial.value - point.value
            if not gain >= point.noise:
                idle += 1
                if rise < -point.noise or idle > 1:
                    return Climb(
                        trial if rise >= -point.noise else point, iteration + 1, True, met_saddle, met_invalid_values
                    )
                break
            idle = 0
            if rise < _GOOD_RATIO * gain and iteration > _PLAIN_ITERATIONS and follow_valleys:
                trial = _second_order_correction(surface, trial)
                rise = trial.value - point.value
            if length < 0.9 * radius and gain < _SMALL_GAIN:
                last_sound = last_sound or point
                # The error of a quadratic model on a curved ridge vanishes with the step; rounding error does not.
                if _is_rounding_error(gain, rise, point.noise) and _is_rounding_error(
                    model.gain(step / 16),
                    surface.value(Unconstrained(point.u + change / 16)) - point.value,
                    point.noise,
                ):
                    return Climb(last_sound, iteration + 1, True, met_saddle, met_invalid_values, lost_digits=True)
            elif gain > 10 * _SMALL_GAIN:
                last_sound = None
            if rise < _POOR_RATIO * gain:
                radius = length / 4
            elif rise > _GOOD_RATIO * gain:
                radius = max(radius, 3 * length)
            if rise > _ACCEPTED_RATIO * gain:
                break
        else:
            # No step was accepted, so more iterations would not help. The caller judges the point by its geometry.
            return Climb(point, iteration + 1, True, met_saddle, met_invalid_values)
        point = trial
        if watch is not None:
            watch(point.value)
    return Climb(point, iterations if len(point.u) else 0, not len(point.u), met_saddle, met_invalid_values)


class Secant:
    """A quasi-Newton surface: exact values and gradients, with a curvature that damped BFGS updates.

    It stands in for a Hessian that is too costly to compute at every step. Without a first `curvature`, it takes the
    outer product of the scores. An update compares a point with the best so far, and is skipped if the point is invalid
    or lower by `_LARGEST_INFORMATIVE_FALL` or more.
    """

    def __init__(self, likelihood: Likelihood, transform: Transform, curvature: Floats | None, noise: float) -> None:
        self.likelihood, self.transform, self.curvature, self.noise = likelihood, transform, curvature, noise
        self.size = float(likelihood.weights.sum())
        self._last: Point | None = None

    def value(self, u: Unconstrained) -> float:
        return self.point(u).value

    def point(self, u: Unconstrained) -> Point:
        weights = self.likelihood.weights
        with np.errstate(all="ignore"):
            values, scores = self.likelihood.values_and_scores(self.transform.constrain(u))
            jacobian = self.transform.jacobian(u)
            value = float(weights @ values)
            gradient = (scores @ weights) @ jacobian
            noise = max(noise_at(u, self.transform, float(weights @ np.abs(values)), self.size), self.noise)
        if not math.isfinite(value + gradient.sum() + noise):
            return Point(u, -math.inf, gradient, np.zeros((len(u), len(u))), 0.0)
        if self.curvature is None:
            self.curvature = jacobian.T @ ((scores * weights) @ scores.T) @ jacobian + 1e-2 * np.eye(len(u))
        if self._last is not None and value > self._last.value - _LARGEST_INFORMATIVE_FALL:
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


def positive_part(point: Point, size: float) -> Floats:
    """Return −H with every eigenvalue of its scaled form made positive."""
    scale = curvature_scale(point, size)
    values, vectors = np.linalg.eigh(point.hessian / np.outer(scale, scale))
    return np.asarray((vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale))
