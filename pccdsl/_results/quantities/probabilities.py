"""The probabilities of sets of categories at given covariates, averaged over rows, with their gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pccdsl._arrays import Flags, Floats
from pccdsl._data.design import read_inputs
from pccdsl._data.frames import columns_of
from pccdsl._data.identities import distinct_rows
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Doubt, listing, suggestion
from pccdsl._estimate.inference.profile import Profile
from pccdsl._expand import numlist
from pccdsl._expand.expander import Expander, Numbers
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.effects.averaging import Averaging, Blocks, prior_effects
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge
from pccdsl._syntax.parser import Node
from pccdsl._syntax.reports import Setting


@dataclass(frozen=True)
class Population:
    """The people whom a result is averaged over: distinct settings of the covariates, with weights that sum to 1."""

    settings: Rows
    weights: Floats
    notes: list[str]
    effects: EffectLayout

    def averaged(
        self, compute: Callable[[Rows, Floats], tuple[Floats, Floats]], coefficients: Floats, slack: float = 1e-15
    ) -> tuple[Floats, Floats]:
        """Average a result and its gradient over the settings, and over any random effects.

        From rows and their shares, `compute` gives weighted sums and their gradients. A sum is found to six digits or
        better, or else to `slack` times the largest.
        """
        if (effects := prior_effects(self.effects, self.settings, coefficients)) is None:
            return compute(self.settings, self.weights)
        shape = compute(self.settings.take(slice(1)), np.ones(1))[0].shape

        def summed(blocks: Blocks) -> Floats:
            parts = (compute(rows, (weights * self.weights[row]).ravel()) for rows, weights, row in blocks())
            return np.asarray(sum(np.concatenate([array.ravel() for array in part]) for part in parts))

        count = math.prod(shape)
        both = Averaging(count, slack).of_all_rows(self.settings, effects, summed)
        return both[:count].reshape(shape), both[count:].reshape(*shape, -1)


def require_covariates(names: Iterable[str], inputs: Iterable[Input]) -> None:
    columns = list(dict.fromkeys(key.column for key in inputs))
    for name in names:
        if name.casefold() not in map(str.casefold, columns):
            hint = suggestion(name, columns) or (f"; they are {listing(columns)}" if columns else "; it has none")
            hint += "" if hint.endswith("?") else ". A random effect or a response is no covariate"
            raise DataError(f"at(): '{name}' is not one of the model's covariates{hint}")


def set_inputs(fitted: Fitted, at: Setting, also: Iterable[Input]) -> dict[Input, Floats]:
    """Read the inputs that `at` determines, each as an array of one value."""
    wanted = [*fitted.model.inputs, *also]
    require_covariates(at, wanted)
    table = Table(columns_of({name: [value] for name, value in at.items()}), "at()")
    try:
        inputs = read_inputs(table, [key for key in wanted if table.has(key.column)], fitted.model.design.levels)
    except DataError as error:
        raise DataError(str(error).replace("at(), row 1, column", "at(), covariate")) from None
    for key, values in inputs.items():
        if np.isnan(values[0]) and key.column not in fitted.model.expansion.symbols.tested_for_missing:
            raise DataError(f"at(): '{key.column}' cannot be set to a missing value")
    return inputs


def population(fitted: Fitted, at: Setting, also: Sequence[Input] = ()) -> Population:
    """Make the population that has the values of `at`, and the estimation rows' values of all other covariates.

    The inputs in `also` are read beside the model's own.
    """
    inputs = set_inputs(fitted, at, also)
    unset = [key for key in dict.fromkeys([*fitted.model.inputs, *also]) if key not in inputs]
    if not unset:
        return _population(fitted, inputs, np.ones(1), [])
    names = listing(dict.fromkeys(key.column for key in unset))
    sample = fitted.problem(f"Averaging over {names} (at() does not set it)").sample
    unread = [key for key in unset if key not in sample.inputs]
    read = {**read_inputs(sample.selection.table, unread, {}), **sample.inputs}
    weights, averaged = sample.weights, {key: read[key] for key in unset}
    if (merged := distinct_rows(list(averaged.values()), len(weights))) is not None:
        averaged = {key: values[merged[0]] for key, values in averaged.items()}
        weights = np.asarray(np.bincount(merged[1], weights), dtype=float)
    inputs = {key: np.repeat(value, len(weights)) for key, value in inputs.items()} | averaged
    note = f"Averaged over the estimation rows' values of {names}; at() sets them."
    people = _population(fitted, inputs, weights / weights.sum(), [note])
    if fitted.predictive.is_joint_with_columns(people.settings, fitted.estimates.values):
        people.notes.append(
            Doubt(
                f"The model gives the joint probability of the category and of some of {names}. This result is given "
                "each row's values of all of them, and its standard error takes them as fixed. For a category's share "
                "in the population, or a covariate's effect on that, use nlcom on the model's own parameters."
            )
        )
    return people


def _population(fitted: Fitted, inputs: dict[Input, Floats], shares: Floats, notes: list[str]) -> Population:
    effects = fitted.model.effects
    if effects.parts:
        notes = [*notes, f"Averaged over the random {'effects' if len(effects) > 1 else 'effect'}."]
    return Population(fitted.model.rows(inputs, len(shares)), shares, notes, effects)


Subset = tuple[int, ...]
"""Some categories, numbered from 1."""
_VANISHED = 1e-7
"""A probability this near to 0 or 1 may be on a boundary, which the search approaches but never reaches."""


class Probabilities:
    """Each category's probability at a setting of the covariates, with the Jacobian as categories × coefficients.

    With `exact`, the probabilities are not normalised to sum to 1.
    """

    def __init__(self, fitted: Fitted, at: Setting, response: str | None = None, exact: bool = False) -> None:
        self.fitted, self.at, self.exact = fitted, at, exact
        self.marginal = fitted.predictive.probabilities(response)
        self.population = population(fitted, at)
        self.values, self.jacobian = self.at_coefficients(fitted.estimates.values)
        if not np.isfinite(self.values).all():
            raise DataError("at these covariate values some category's expression is negative or not a number")

    def at_coefficients(self, coefficients: Floats) -> tuple[Floats, Floats]:
        compute = partial(self.marginal.averaged, coefficients=coefficients, normalise=not self.exact)
        return self.population.averaged(compute, coefficients)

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
        setting = [f"{name}={value}" for name, value in sorted(self.at.items())]
        key = " ".join([",".join(map(str, vanished)), f"z={critical:.6f}", *setting])
        if self.exact:
            key += " exact"
        if self.marginal.response:
            key += f" of {self.marginal.response}"
        if key not in self.fitted.limits:
            self.fitted.problem("The one-sided interval of a probability on the boundary")
            self.fitted.limits[key] = invlogit(self.profile(vanished).limit(-side if self.exact else 1, critical**2))
        return self.fitted.limits[key] if side < 0 or self.exact else 1 - self.fitted.limits[key]


def invlogit(x: float) -> float:
    return float(np.exp(-np.logaddexp(0, -x)))


def read_subset(node: Node, count: int, numbers: Numbers | None = None) -> Subset:
    """Read a list of categories, numbered from 1 to `count`, and drop any repeats."""
    subset = numbers(node) if numbers else numlist.numbers(node, Expander(Symbols()).constants(K=count))
    if outside := [k for k in subset if not (1 <= k <= count and k.is_integer())]:
        raise node.span.error(
            f"there is no category {outside[0]:g}: they are numbered 1 to {count} here, whatever their codes"
        )
    return tuple(dict.fromkeys(map(int, subset)))
