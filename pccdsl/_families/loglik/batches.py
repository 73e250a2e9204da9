"""loglik() on batches of rows. Whatever was observed is among the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._families.loglik.jax_form import written_logliks
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.formulas.jax_form import JaxFormula
from pccdsl._likelihood.observations.outcome import Outcome


@dataclass(frozen=True)
class LoglikBatches(BatchForm):
    formula: JaxFormula

    def encoded(self, outcome: Outcome) -> Floats:
        return np.zeros((len(outcome.is_missing), 0))

    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        return written_logliks(self.formula, len(observed), *given, observed.dtype)

    @property
    def why_no_draws(self) -> str:
        return "loglik() does not say what the outcome is; write the model with cdf() or mass()"
