"""Profile likelihood of any smooth quantity, by a quadratic penalty method.

The log-likelihood is maximised with a penalty that pulls the quantity toward a target. Wherever that ends, the point
lies exactly on the profile, so the penalty need not be stiff. A confidence limit is then found as a root in the target.
"""

from __future__ import annotations

import math

import numpy as np

from pccdsl._arrays import Unconstrained
from pccdsl._errors import caution
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Pulled, Quantity, surface_of
from pccdsl._likelihood.problem import Problem


class Profile:
    """The profile of one quantity. It keeps the points that it has solved, and starts each climb from the nearest."""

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
        self._at_interior = quantity(problem.user_coefficients(self._interior))[0]
        # Without a standard error, a coefficient is followed in the unit that the search gave it.
        unit = float(np.linalg.norm(gradient @ problem.user_jacobian(self._interior))) if is_linear else 1.0
        self.scale = error if error > 0 else unit or 1.0
        self._is_infinite = not error > 0 and abs(self.estimate - self._at_interior) > self.scale
        self._met_invalid_values = False
        self._solved: dict[float, tuple[float, float, Unconstrained]] = {}

    def at(self, target: float) -> tuple[float, float]:
        """Find a point of the profile near the target. Return the quantity and the likelihood-ratio statistic."""
        if target not in self._solved:
            pulled = Pulled(self.problem, self.objective, self.quantity, self.is_linear, target, self.scale)
            nearest = min([self.estimate, *self._solved], key=lambda solved: abs(solved - target))
            u = self._solved[nearest][2] if nearest in self._solved else self._interior
            if self.estimates.flat.size:
                # What lay on a boundary at the last target may have to leave it at this one.
                u = Unconstrained(np.clip(u, self._interior - 6, self._interior + 6))
            start = pulled.point(u)
            climb = maximise(pulled, start, 300) if start.value > -math.inf else None
            u, self._met_invalid_values = (u, True) if climb is None else (climb.point.u, climb.met_invalid_values)
            fall = 2 * (self.highest - self.objective.value(u)) * self.problem.sample.unit_weight
            if fall < -0.1:
                caution(
                    "the profile found a higher log-likelihood than the fit's; fit again from other starting values"
                )
            self._solved[target] = (
                self.quantity(self.problem.user_coefficients(u))[0],
                max(fall, 0.0),
                self.problem.off_the_boundary(u),
            )
        return self._solved[target][:2]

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
        for doubling in range(12):
            outer = origin + side * self.scale * 1.2 * math.sqrt(critical) * 2**doubling
            value, fall = self.at(outer)
            if fall > critical:
                return self._crossing(inner, outer, critical)
            if doubling > 2 and abs(value - reached) < 1e-9 * self.scale:
                return value
            # A profile that has fallen and then stays level is at its asymptote. Further out, numbers only overflow.
            is_at_asymptote = doubling > 2 and fall > 1e-6 and abs(fall - last_fall) < 1e-8
            if is_at_asymptote or (doubling > 5 and fall < 1e-6):
                break
            inner, reached, last_fall = outer, value, fall
        return side * math.inf

    def _crossing(self, inner: float, outer: float, critical: float) -> float:
        """Find the limit between a target inside the interval and one outside, by Brent's method."""
        from scipy.optimize import brentq

        # An estimate on a boundary is too far off to be reached in one climb.
        step = math.copysign(2 * self.scale, inner - outer)
        while abs(inner - outer) > 3 * abs(step):
            if self.at(outer + step)[1] < critical:
                inner = outer + step
            else:
                outer, step = outer + step, 1.5 * step

        def excess(target: float) -> float:
            return (0.0 if target == self.estimate else math.sqrt(self.at(target)[1])) - math.sqrt(critical)

        value, fall = self.at(brentq(excess, inner, outer, xtol=1e-6 * self.scale))
        if abs(fall - critical) > 0.2:
            caution("the profile jumps at one of its limits, as between two maxima, so do not rely on that limit")
        elif self._met_invalid_values and self.estimates.flat.size:
            caution(
                "near one of its limits the profile met values that cannot be computed, so the interval may be wider"
            )
        return value
