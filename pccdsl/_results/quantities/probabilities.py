"""The probabilities of sets of categories at given covariates, averaged over rows, with their gradients."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import DataError
from pccdsl._estimate.inference.profile import Profile
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.predictive import Statistic
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge
from pccdsl._results.quantities.estimand import Estimand, Order
from pccdsl._results.quantities.subjects import Predictions
from pccdsl._syntax.parser import Node
from pccdsl._syntax.reports import Setting

Subset = tuple[int, ...]
"""Some categories, numbered from 1."""
_VANISHED = 1e-7
"""A probability this near to 0 or 1 may be on a boundary, which the search approaches but never reaches."""


class Probabilities:
    """Each category's probability at a setting of the covariates, with the Jacobian as categories × coefficients.

    With `exact`, the probabilities are not normalised to sum to 1. `numbered` are the subsets that the user has asked
    for by their numbers, which the notes then name.
    """

    def __init__(
        self,
        fitted: Fitted,
        at: Setting,
        response: str | None = None,
        exact: bool = False,
        among: Node | None = None,
        numbered: Sequence[Subset] = (),
    ) -> None:
        self.fitted, self.exact = fitted, exact
        self.marginal = fitted.predictive.probabilities(response)
        subject = Predictions([self.marginal], [Statistic("prob", response, subset) for subset in numbered])
        self.estimand = Estimand(fitted, subject, Order.LAST, at, among)
        self.values, self.jacobian = self.at_coefficients(fitted.estimates.values)
        if not np.isfinite(self.values).all():
            raise DataError("at these covariate values some category's expression is negative or not a number")

    def at_coefficients(self, coefficients: Floats) -> tuple[Floats, Floats]:
        compute = partial(
            Variables(self.fitted.model).averaged, self.marginal, coefficients=coefficients, normalise=not self.exact
        )
        return self.estimand.people.averaged(compute, coefficients)

    @cached_property
    def alternatives(self) -> list[Floats]:
        """The probabilities at the other coefficients that fit as well."""
        return at_alternatives(self.fitted, lambda coefficients: self.at_coefficients(coefficients)[0])

    def estimability(self, subsets: Sequence[Subset]) -> Estimability:
        members = np.array([self._split(subset)[0] for subset in subsets]).reshape(len(subsets), len(self.values))
        values, *others = (np.where(members, shares, 0).sum(axis=1) for shares in (self.values, *self.alternatives))
        gradients = np.array([self.of(subset).gradient for subset in subsets])
        return judge(self.fitted, values, others, gradients.reshape(len(subsets), self.jacobian.shape[1]))

    def of(self, subset: Subset) -> Quantity:
        """Sum the probabilities of a subset, with their gradient."""
        inside, rest = self._split(subset)
        # Near 1, the complement is more precise.
        if not self.exact and self.values[inside].sum() > 0.5:
            return Quantity(1 - float(self.values[rest].sum()), -self.jacobian[rest].sum(axis=0))
        return Quantity(float(self.values[inside].sum()), self.jacobian[inside].sum(axis=0))

    def _split(self, subset: Subset) -> tuple[Flags, Flags]:
        inside = np.zeros(len(self.values), bool)
        inside[np.array(subset) - 1] = True
        return inside, ~inside

    def boundary_side(self, subset: Subset) -> int:
        """Return −1 if a boundary makes the probability 0, 1 if it makes it 1, and otherwise 0."""
        estimates, quantity = self.fitted.estimates, self.of(subset)
        if min(quantity.value, 1 - quantity.value) > _VANISHED:
            return 0
        side = 1 if quantity.value > 0.5 else -1
        if not quantity.gradient.any():
            # Either the model itself says so, or the probability has underflowed on the way to a boundary.
            vanished = self._split(subset)[side > 0]
            return side if estimates.flat.size and self._at_interior[vanished].sum() > 0 else 0
        at_edge = any(diagnostic.kind == "boundary" for diagnostic in estimates.diagnostics) and not estimates.flat.size
        return side if estimates.depends_on_flat_direction(quantity.gradient[None])[0] or at_edge else 0

    @cached_property
    def _at_interior(self) -> Floats:
        return self.at_coefficients(self.fitted.estimates.interior)[0]

    def profile(self, subset: Subset) -> Profile:
        """Set up the profile likelihood of a subset's probability, on the logit scale."""
        members, rest = self._split(subset)

        def logit(coefficients: Floats) -> tuple[float, Floats]:
            values, jacobian = self.at_coefficients(coefficients)
            inside, slope = values[members].sum(), jacobian[members].sum(axis=0)
            outside, fall = (1 - inside, -slope) if self.exact else (values[rest].sum(), jacobian[rest].sum(axis=0))
            with np.errstate(all="ignore"):
                return float(np.log(inside) - np.log(outside)), slope / inside - fall / outside

        return Profile(self.fitted.problem("A profile interval"), self.fitted.estimates, logit, is_linear=False)

    def one_sided_limit(self, subset: Subset, side: int, critical: float) -> float:
        """Find the other end of the profile interval of a probability on the boundary, and keep it in the fit."""
        rest = tuple(int(k) + 1 for k in np.flatnonzero(self._split(subset)[1]))
        vanished = subset if side < 0 or self.exact else rest
        setting = [f"{name}={value}" for name, value in sorted(self.estimand.at.items())]
        key = " ".join([",".join(map(str, vanished)), f"z={critical:.6f}", *setting])
        if self.exact:
            key += " exact"
        if self.marginal.response:
            key += f" of {self.marginal.response}"
        if among := self.estimand.among:
            key += f" among {among.span.text}"
        if key not in self.fitted.limits:
            self.fitted.problem("The one-sided interval of a probability on the boundary")
            self.fitted.limits[key] = invlogit(self.profile(vanished).limit(-side if self.exact else 1, critical**2))
        return self.fitted.limits[key] if side < 0 or self.exact else 1 - self.fitted.limits[key]


def invlogit(x: float) -> float:
    return float(np.exp(-np.logaddexp(0, -x)))
