"""The covariate values at which a result is wanted: those of at(), and the estimation rows' for the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import read_inputs
from pccdsl._data.distinct_rows import distinct_rows
from pccdsl._data.frames import columns_of
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Doubt, listing, suggestion
from pccdsl._expand.inputs import Input
from pccdsl._likelihood.effects.averaging import Averaging, prior_effects
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.fitted import Fitted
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

        def flattened(rows: Rows, shares: Floats) -> Floats:
            return np.concatenate([array.ravel() for array in compute(rows, shares)])

        count = math.prod(shape)
        both = Averaging(count, slack).of_all_rows(self.settings, self.weights, effects, flattened)
        return both[:count].reshape(shape), both[count:].reshape(*shape, -1)


def require_covariates(names: Iterable[str], inputs: Iterable[Input]) -> None:
    columns = list(dict.fromkeys(key.column for key in inputs))
    for name in names:
        if name.casefold() not in map(str.casefold, columns):
            hint = suggestion(name, columns) or (f"; they are {listing(columns)}" if columns else "; it has none")
            hint += "" if hint.endswith("?") else ". A random effect or a response is no covariate"
            raise DataError(f"at(): '{name}' is not one of the model's covariates{hint}")


def set_inputs(fitted: Fitted, at: Setting, also: Iterable[Input] = ()) -> dict[Input, Floats]:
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
    read = {
        **read_inputs(sample.selection.table, [key for key in unset if key not in sample.inputs], {}),
        **sample.inputs,
    }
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
