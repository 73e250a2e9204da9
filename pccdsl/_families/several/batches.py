"""The JAX forms of several responses: for rows that are constants, and for batches."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats, Indices
from pccdsl._families.several.outcomes import SeveralOutcomes
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.formulas.jax_form import Inputs, RowLogliks, taken
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._lower.numerics.arithmetic import only_if


def summed_logliks(
    terms: Sequence[tuple[Indices, RowLogliks]], count: int, at: Sequence[Array], inputs: Inputs, dtype: Any
) -> Array:
    """Add up the responses' terms, each in the rows that have it."""
    total = jnp.zeros(count, dtype)
    for rows, logliks in terms:
        if len(rows) == count:
            total += logliks(at, inputs, dtype)
            continue
        own = [each if each.shape[1] < count else taken(each, rows, 1) for each in at]
        total = total.at[rows].add(logliks(own, {key: values[rows] for key, values in inputs.items()}, dtype))
    return total


@dataclass(frozen=True)
class SeveralBatches(BatchForm):
    """For each response in turn, a row has a 1 if it counts there, and then the numbers of that response's form."""

    forms: Sequence[BatchForm]

    @property
    def width(self) -> int:
        return sum(1 + form.width for form in self.forms)

    def encoded(self, outcome: Outcome) -> Floats:
        assert isinstance(outcome, SeveralOutcomes)
        columns = []
        for number, (form, places) in enumerate(zip(self.forms, outcome.places, strict=True)):
            own = outcome.filled(number)
            columns += [places >= 0, np.zeros((len(places), form.width)) if own is None else form.encoded(own)]
        return np.column_stack(columns)

    def _each(self, observed: Array, plan: Plan = ()) -> Iterator[tuple[BatchForm, Array, Array, Plan]]:
        """Yield each response's form, the rows in which it counts, its numbers, and its part of the plan."""
        start = 0
        for form in self.forms:
            length = len(form.plan(np.zeros((1, form.width))))
            yield form, observed[:, start] > 0, observed[:, start + 1 : start + 1 + form.width], plan[:length]
            start, plan = start + 1 + form.width, plan[length:]

    def plan(self, observed: Floats) -> Plan:
        return tuple(entry for form, _, own, _ in self._each(observed) for entry in form.plan(own))

    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        return sum(
            jnp.where(counts, form.logliks(part, own, given.only_in(counts)), 0)
            for form, counts, own, part in self._each(observed, plan)
        )

    def selection_logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        return sum(
            jnp.where(counts, form.selection_logliks(part, own, given.only_in(counts)), 0)
            for form, counts, own, part in self._each(observed, plan)
            if form.selects_groups
        )

    @property
    def selects_groups(self) -> bool:
        return any(form.selects_groups for form in self.forms)

    @property
    def why_no_draws(self) -> str | None:
        if len(set(self.shown_names)) < len(self.shown_names):
            return SHARED_COLUMN
        return next(filter(None, (form.why_no_draws for form in self.forms)), None)

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        """Draw each response. It goes on counting in the same rows."""
        plans: Plan = ()
        columns: list[Array] = []
        for own_key, each in zip(jax.random.split(key, len(self.forms)), self._each(observed, plan), strict=True):
            form, counts, own, part = each
            part, drawn = form.drawn(own_key, part, own, given)
            plans, columns = (*plans, *part), [*columns, counts[:, None].astype(observed.dtype), drawn]
        return plans, jnp.hstack(columns)

    @property
    def shown_names(self) -> tuple[str, ...]:
        return tuple(name for form in self.forms for name in form.shown_names)

    def shown(self, observed: Array) -> Array:
        return jnp.hstack([only_if(counts[:, None], form.shown(own)) for form, counts, own, _ in self._each(observed)])


SHARED_COLUMN = "two responses are read from one column, as competing risks are, and one column cannot hold both draws"
