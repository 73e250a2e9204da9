"""A categorical outcome on batches of rows. Each row has its weights w for the categories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._families.categorical.expansion import CategoricalExpansion
from pccdsl._families.categorical.jax_form import coarsened_logliks
from pccdsl._families.categorical.outcomes import Outcomes
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.formulas.jax_form import JaxFormula, evaluate
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._lower.numerics.arithmetic import only_if


@dataclass(frozen=True)
class CategoricalBatches(BatchForm):
    expansion: CategoricalExpansion
    formulas: Sequence[JaxFormula]
    is_normalised: bool

    @property
    def width(self) -> int:
        return self.expansion.categories.count

    def encoded(self, outcome: Outcome) -> Floats:
        assert isinstance(outcome, Outcomes)
        return outcome.weights[outcome.patterns]

    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        logliks = coarsened_logliks(self.formulas, self.is_normalised, observed.T, *given, observed.dtype)
        return only_if(~jnp.isnan(observed[:, 0]), logliks)

    @property
    def why_no_draws(self) -> str | None:
        return "the model has no outcome" if self.expansion.spec.has("nooutcome") else None

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        mantissas, logs = evaluate(self.formulas, *given, len(observed), observed.dtype)
        logs = (logs + jnp.log(mantissas)).T
        weights = jax.nn.one_hot(jax.random.categorical(key, logs), logs.shape[1], dtype=observed.dtype)
        return plan, only_if(jnp.isfinite(logs.max(axis=1, keepdims=True)), weights)

    @property
    def shown_names(self) -> tuple[str, ...]:
        return (self.expansion.spec.outcome.word,) if self.expansion.spec.outcome else ()

    def shown(self, observed: Array) -> Array:
        codes = jnp.asarray(np.array(self.expansion.categories.codes), observed.dtype)[observed.argmax(axis=1)]
        return only_if((observed > 0).sum(axis=1) == 1, codes)[:, None][:, : len(self.shown_names)]
