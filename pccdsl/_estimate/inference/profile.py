"""Profile likelihood of any smooth quantity, by a quadratic penalty method.

The log-likelihood is maximised with a penalty that pulls the quantity toward a target. Wherever that ends, the point
lies exactly on the profile, so the penalty need not be stiff. A confidence limit is then found as a root in the target.
"""

from __future__ import annotations

import copy
import math

import numpy as np

from pccdsl._arrays import Unconstrained
from pccdsl._errors import caution
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Pulled, Quantity, surface_of
from pccdsl._likelihood.problem import Problem

_MOST_STEPS = 300
"""The most Newton steps toward one target. A start on a boundary may need a hundred."""
_FURTHEST_START = 6
"""A climb starts no further from the interior, in logarithms or logits, since the gradient vanishes beyond."""
_FIRST_TARGET = 1.2
"""The first target, as a multiple of the Wald limit. For a parabola it then lies just outside the interval."""
_DOUBLINGS = 12
"""Each target is twice as far as the last. A limit beyond 2,000 Wald half-widths is reported as infinite."""
_DOUBLINGS_BEFORE_AN_END, _DOUBLINGS_WHILE_LEVEL = 2, 5
"""A profile is followed so far before it is taken to have ended at a limit, and so far if it has not fallen at all."""
_NO_FALL, _NO_CHANGE = 1e-6, 1e-8
"""Smaller values of the statistic, and smaller changes in it, are within the error of the climbs."""
_LEVEL_AT_AN_END = 1e-4
"""A statistic that changes less than this while the distance doubles has all but reached its value at the limit."""
_STEPS_PAST_A_POLE = (0.3, 0.1, 0.03, 0.01, 0.003)
"""Shares of the way from the estimates to a pole, tried beyond it. The first that fits well enough is kept."""
_HIGHER_MAXIMUM, _JUMP = 0.1, 0.2
"""A statistic this far below 0, or this far from the critical value at a root, is more than a climb's error."""


class Profile:
    """The profile of one quantity. It keeps the points that it has solved, and starts each climb from the nearest.

    `scale` is the quantity's standard error, or failing that its unit. `_interior` is the optimum moved back from any
    boundary, and `_centre` has whatever was on one in the middle of its range. A target is where the penalty
    pulls; the value that a climb reaches is a little nearer the estimate.
    """

    def __init__(self, problem: Problem, estimates: Estimates, quantity: Quantity, is_linear: bool) -> None:
        self.is_linear = is_linear
        problem = problem.with_slopes_centred(estimates.interior).reparameterised_at(estimates.interior)
        best = problem.unconstrained(estimates.values)
        self.problem = problem = problem.prepared_at(best)
        self.estimates, self.quantity = estimates, quantity
        self.objective = surface_of(problem)
        self.highest = self.objective.value(best)
        self.estimate, gradient = quantity(estimates.values)
        error = float(estimates.errors(gradient[None])[0])
        self._interior = problem.off_the_boundary(problem.unconstrained(estimates.interior))
        neutral = np.zeros(0) if estimates.alternatives is None else estimates.alternatives.neutral
        self._centre = problem.off_the_boundary(problem.unconstrained(neutral[0])) if len(neutral) else self._interior
        self._at_interior = quantity(problem.user_coefficients(self._interior))[0]
        # Without a standard error, a coefficient is followed in the unit that the search gave it.
        unit = float(np.linalg.norm(gradient @ problem.user_jacobian(self._interior))) if is_linear else 1.0
        self.scale = error if error > 0 else unit or 1.0
        self._is_infinite = not error > 0 and abs(self.estimate - self._at_interior) > self.scale
        self._invalid_near: set[float] = set()
        """The targets whose climbs met values at which the model is not valid."""
        self._solved: dict[float, tuple[float, float, Unconstrained]] = {}
        """For each target, the value reached, the statistic there, and a start for the next climb."""

    def at(self, target: float) -> tuple[float, float]:
        """Find a point of the profile near the target. Return the quantity and the likelihood-ratio statistic."""
        if target not in self._solved:
            pulled = Pulled(self.problem, self.objective, self.quantity, self.is_linear, target, self.scale)
            starts = self._starts_toward(target)
            points = (pulled.point(start) for start in starts)
            climbs = [maximise(pulled, point, _MOST_STEPS) for point in points if point.value > -math.inf]
            climb = max(climbs, key=lambda each: each.point.value, default=None)
            u = starts[0] if climb is None else climb.point.u
            if climb is None or climb.met_invalid_values:
                self._invalid_near.add(target)
            fall = 2 * (self.highest - self.objective.value(u)) * self.problem.sample.unit_weight
            if fall < -_HIGHER_MAXIMUM:
                caution(
                    "the profile found a higher log-likelihood than the fit's; fit again from other starting values"
                )
            self._solved[target] = (
                self.quantity(self.problem.user_coefficients(u))[0],
                max(fall, 0.0),
                self.problem.off_the_boundary(u),
            )
        return self._solved[target][:2]

    def _starts_toward(self, target: float) -> list[Unconstrained]:
        """Start from the nearest point that is solved, and from the centre too if that may lie on a boundary.

        A quantity that is not linear has no slope there, so the penalty could not pull it away.
        """
        nearest = min([self.estimate, *self._solved], key=lambda solved: abs(solved - target))
        u = self._solved[nearest][2] if nearest in self._solved else self._interior
        may_be_stuck = self._centre is not self._interior or np.abs(u - self._interior).max() > _FURTHEST_START
        if self.estimates.flat.size:
            # What lay on a boundary at the last target may have to leave it at this one.
            u = Unconstrained(np.clip(u, self._interior - _FURTHEST_START, self._interior + _FURTHEST_START))
        return [u, self._centre] if may_be_stuck and not self.is_linear else [u]

    def limit(self, side: int, critical: float) -> float:
        """Find the confidence limit on one `side` (±1), where the likelihood-ratio statistic reaches `critical`.

        It is a constraint's own limit if that comes first, and ±∞ if the statistic never gets there.
        """
        inner = reached = self.estimate
        last_fall = 0.0
        # From a boundary at infinity, the way starts where the interior point is.
        origin = side * max(side * self.estimate, side * self._at_interior)
        if self._is_infinite and origin == self.estimate:
            return side * math.inf
        for doubling in range(_DOUBLINGS):
            outer = origin + side * self.scale * _FIRST_TARGET * math.sqrt(critical) * 2**doubling
            value, fall = self.at(outer)
            if fall > critical:
                return self._crossing(inner, outer, critical)
            may_end = doubling > _DOUBLINGS_BEFORE_AN_END
            if may_end and abs(value - reached) < 1e-9 * self.scale:  # A constraint has stopped it.
                if outer in self._invalid_near and not self.is_linear and not self.estimates.flat.size:
                    caution(
                        "on one side the profile ends where the quantity cannot be computed, as at an end of the "
                        "range of {root()}, so the interval may be wider"
                    )
                return value
            # A profile that has fallen and then stays level is at its asymptote. Further out, numbers only overflow.
            is_at_asymptote = may_end and fall > _NO_FALL and abs(fall - last_fall) < _NO_CHANGE
            if is_at_asymptote or (doubling > _DOUBLINGS_WHILE_LEVEL and fall < _NO_FALL):
                break
            inner, reached, last_fall = outer, value, fall
        return side * math.inf

    def beyond_a_pole(self, side: int, other_limit: float, critical: float) -> Profile | None:
        """Given an infinite limit on this `side`, find the profile of a second part of the confidence set, if any.

        A ratio whose denominator may be 0 passes through infinity, and comes back from the other side (Fieller 1954).
        """
        if self.is_linear or not self._solved:
            return None
        furthest = self._solved[side * max(side * target for target in self._solved)][2]
        for step in _STEPS_PAST_A_POLE:
            u = Unconstrained(furthest + step * (furthest - self._interior))
            value = self.quantity(self.problem.user_coefficients(u))[0]
            fall = 2 * (self.highest - self.objective.value(u)) * self.problem.sample.unit_weight
            if side * value < side * other_limit and fall < critical:
                beyond = copy.copy(self)
                beyond.estimate = beyond._at_interior = value
                beyond._interior = beyond._centre = u
                beyond._solved, beyond._invalid_near = {}, set()
                return beyond
        return None

    def at_the_end(self, side: int, most: float) -> tuple[float, float]:
        """Follow the profile on one `side` until it is level. Return the quantity and the statistic there.

        The statistic is infinite if it passes `most` on the way.
        """
        distance, last_fall = self.scale * (1 + math.sqrt(most)), -math.inf
        origin = side * max(side * self.estimate, side * self._at_interior)
        for doubling in range(_DOUBLINGS):
            value, fall = self.at(origin + side * distance * 2**doubling)
            if fall > most:
                return value, math.inf
            if abs(fall - last_fall) < _LEVEL_AT_AN_END:
                break
            last_fall = fall
        return value, fall

    def _crossing(self, inner: float, outer: float, critical: float) -> float:
        """Find the limit between a target inside the interval and one outside, by Brent's method."""
        from scipy.optimize import brentq

        # An estimate on a boundary is too far off to be reached in one climb, so the bracket is first narrowed from
        # outside, in growing steps.
        step = math.copysign(2 * self.scale, inner - outer)
        while abs(inner - outer) > 3 * abs(step):
            if self.at(outer + step)[1] < critical:
                inner = outer + step
            else:
                outer, step = outer + step, 1.5 * step

        def excess(target: float) -> float:
            return (0.0 if target == self.estimate else math.sqrt(self.at(target)[1])) - math.sqrt(critical)

        value, fall = self.at(root := brentq(excess, inner, outer, xtol=1e-6 * self.scale))
        if abs(fall - critical) > _JUMP:
            caution("the profile jumps at one of its limits, as between two maxima, so do not rely on that limit")
        elif root in self._invalid_near and self.estimates.flat.size:
            caution(
                "near one of its limits the profile met values that cannot be computed, so the interval may be wider"
            )
        return value
