"""A mixed probit on batches of rows.

Each row has two numbers for each response, as in `Responses`, and then the shifts of its points of integration. Its
integral has no plan, and so is that of an exported module.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats
from pccdsl._data.identities import row_keys
from pccdsl._families.probit.exported.jax_form import (
    JaxCorrelation,
    JaxResponse,
    correlations_or_loadings,
    probit_logliks,
    unplanned_integrals,
)
from pccdsl._families.probit.points import lattice_shifts
from pccdsl._families.probit.structure import ProbitStructure
from pccdsl._likelihood.batch_form import BatchForm, Plan, Predictors
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._likelihood.formulas.jax_form import evaluate
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._lower.numerics.arithmetic import only_if


@dataclass(frozen=True)
class ProbitBatches(BatchForm):
    """`factors` is the number of factors that are integrated over, or 0 for integrals over the stages."""

    model: ProbitStructure
    responses: Sequence[JaxResponse]
    correlation: JaxCorrelation
    factors: int

    def encoded(self, outcome: Outcome) -> Floats:
        columns = np.array(list(outcome.columns()))
        shifts = lattice_shifts(row_keys(columns), self.factors or max(1, int(self.model.is_ordinal.sum())), 0)
        return np.column_stack([columns.T, shifts])

    def _values(self, observed: Array) -> Array:
        """Take responses × 2 × rows out of the rows' numbers."""
        return observed[:, : 2 * len(self.responses)].T.reshape(len(self.responses), 2, -1)

    def logliks(self, plan: Plan, observed: Array, given: Predictors) -> Array:
        values, shifts = self._values(observed), observed[:, 2 * len(self.responses) :]
        is_seen, together = ~jnp.isnan(values[:, 0].T), self.model.expansion.together
        integrals = unplanned_integrals(self.model.is_ordinal, together, self.factors, is_seen, shifts)
        logliks = probit_logliks(self.responses, self.correlation, values, integrals, *given, observed.dtype)
        return only_if(is_seen.any(axis=1), logliks)

    @property
    def common_parameters(self) -> Sequence[int]:
        blocks = self.model.coefficients.blocks
        return [n for n, block in enumerate(blocks) if block.parameter.is_correlation or n == self.model.df_block]

    def drawn(self, key: Array, plan: Plan, observed: Array, given: Predictors) -> tuple[Plan, Array]:
        """Draw every response of every row, also one that was missing."""
        rows, dtype, (of_normals, of_scales) = len(observed), observed.dtype, jax.random.split(key)
        matrix = correlations_or_loadings(self.correlation, given.at, dtype)
        matrix = jnp.fill_diagonal(matrix @ matrix.T if self.correlation[2] else matrix, 1, inplace=False)
        latent = jnp.linalg.cholesky(matrix) @ jax.random.normal(of_normals, (len(matrix), rows), dtype)
        if self.model.df_block is not None:
            df = given.at[self.model.df_block][0, 0]
            latent /= jnp.sqrt(jax.random.chisquare(of_scales, df, (rows,), dtype) / df)

        def values_of(formula: Formula) -> Array:
            return evaluate([formula.for_jax], *given, rows, dtype)[0]

        draws = []
        for number, z in enumerate(latent):
            if self.model.is_ordinal[number]:
                limits = values_of(self.model.formulas[number].limit)
                draws.append(only_if(~jnp.isnan(limits - z).any(axis=0), (limits < z).sum(axis=0).astype(dtype)))
            else:
                (mean,), (sd,) = map(values_of, self.model.moment_formulas[number])
                draws.append(only_if(sd > 0, mean + sd * z))
        values = jnp.stack(draws, axis=1)
        values = only_if(~jnp.isnan(values).any(axis=1, keepdims=True), values)
        return plan, observed.at[:, : 2 * len(draws)].set(jnp.repeat(values, 2, axis=1))

    @property
    def shown_names(self) -> tuple[str, ...]:
        return tuple(response.name for response in self.model.expansion.responses)

    def shown(self, observed: Array) -> Array:
        """A stage is shown as its first code, or if that is a word, as its number from 1."""
        columns = []
        for response, (lowest, highest) in zip(self.model.expansion.responses, self._values(observed), strict=True):
            value = lowest
            if response.stages is not None:
                codes = [k if isinstance(own[0], str) else own[0] for k, own in enumerate(response.stages, 1)]
                value = jnp.asarray(np.array(codes), observed.dtype)[jnp.nan_to_num(lowest).astype(int)]
            columns.append(only_if(lowest == highest, value))
        return jnp.stack(columns, axis=1)
