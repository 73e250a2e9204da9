"""The rows that a result is averaged over: some or all of the estimation rows, with some covariates set."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import read_inputs
from pccdsl._data.frames import columns_of
from pccdsl._data.identities import distinct_rows
from pccdsl._data.table import Table
from pccdsl._errors import DataError, caution, counted, listing, suggestion
from pccdsl._expand.symbols import Input
from pccdsl._likelihood.effects.averaging import Averaging, Blocks, prior_effects
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._likelihood.observations.sample import Sample, evaluate_condition
from pccdsl._results.fitted import Fitted
from pccdsl._syntax.parser import Node
from pccdsl._syntax.reports import Setting


@dataclass(frozen=True)
class Population:
    """The people whom a result is averaged over: distinct settings of the covariates, with weights that sum to 1.

    `columns` are the covariates that keep their values from the data, and `size` counts the observations there.
    """

    settings: Rows
    weights: Floats
    effects: EffectLayout
    columns: list[str]
    size: int

    def averaged(
        self,
        compute: Callable[[Rows, Floats], tuple[Floats, Floats]],
        coefficients: Floats,
        slack: float = 1e-15,
        moving: Sequence[Input] = (),
    ) -> tuple[Floats, Floats]:
        """Average a result and its gradient over the settings, and over any random effects.

        From rows and their shares, `compute` gives weighted sums and their gradients. A sum is found to six digits or
        better, or else to `slack` times the largest. If the results are slopes, `moving` has their columns.
        """
        if (effects := prior_effects(self.effects, self.settings, coefficients, moving)) is None:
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
    require_covariates(at, [*fitted.model.settable_inputs, *wanted])
    table = Table(columns_of({name: [value] for name, value in at.items()}), "at()")
    try:
        inputs = read_inputs(table, [key for key in wanted if table.has(key.column)], fitted.model.design.levels)
    except DataError as error:
        raise DataError(str(error).replace("at(), row 1, column", "at(), covariate")) from None
    for key, values in inputs.items():
        if np.isnan(values[0]) and key.column not in fitted.model.expansion.symbols.tested_for_missing:
            raise DataError(f"at(): '{key.column}' cannot be set to a missing value")
    classes = fitted.model.effects.classes
    return inputs | classes.chosen_in(table) if classes else inputs


def population(
    fitted: Fitted, at: Setting, among: Node | None, also: Sequence[Input], once: Sequence[str] = ()
) -> Population:
    """Make the population that has the values of `at`, and the estimation rows' values of all other covariates.

    Only the rows that meet the condition `among` count. The inputs in `also` are read beside the model's own. Of
    each group in the columns `once`, only the first row counts.
    """
    model, inputs = fitted.model, set_inputs(fitted, at, also)
    unset = [key for key in dict.fromkeys([*model.inputs, *also]) if key not in inputs]
    if not unset:
        return Population(model.rows(inputs, 1), np.ones(1), model.effects, [], 0)
    columns = list(dict.fromkeys(key.column for key in unset))
    sample = chosen_rows(fitted, among, f"Averaging over {listing(columns)} (at() does not set it)")
    if once:
        groups = np.column_stack([sample.selection.table.distinct(column).codes for column in once])
        sample = sample.where(np.isin(np.arange(len(groups)), np.unique(groups, return_index=True, axis=0)[1]))
    unread = [key for key in unset if key not in sample.inputs]
    read = {**read_inputs(sample.selection.table, unread, {}), **sample.inputs}
    weights, averaged = sample.weights, {key: read[key] for key in unset}
    if (merged := distinct_rows(list(averaged.values()), len(weights))) is not None:
        averaged = {key: values[merged[0]] for key, values in averaged.items()}
        weights = np.asarray(np.bincount(merged[1], weights), dtype=float)
    inputs = {key: np.repeat(value, len(weights)) for key, value in inputs.items()} | averaged
    return Population(model.rows(inputs, len(weights)), weights / weights.sum(), model.effects, columns, sample.nobs)


def chosen_rows(fitted: Fitted, among: Node | None, purpose: str) -> Sample:
    """Select the estimation rows that meet a condition on their own columns, as these were before any at()."""
    sample = fitted.sample(purpose)
    if among is None:
        return sample
    may_hold, is_unknown = evaluate_condition(among, sample.selection.table, fitted.functions)
    if not (is_chosen := may_hold & ~is_unknown).any():
        problem = f"among selects nobody: this holds in none of the {counted(len(is_chosen), 'estimation row')}"
        raise DataError(str(among.span.error(problem)))
    if unknown := int((may_hold & is_unknown).sum()):
        caution(f"among leaves out {counted(unknown, 'row')} in which its condition compares a missing value")
    return sample.where(is_chosen)
