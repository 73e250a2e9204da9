"""What a model predicts for one response, given the covariates: probabilities of categories, or a mean."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array, Floats, Indices
from pccdsl._expand.expansion import Categories
from pccdsl._likelihood.formulas.formula import Formula
from pccdsl._likelihood.formulas.formula_set import LogSum, LogSumChunk
from pccdsl._likelihood.formulas.jax_form import Inputs, evaluate
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._lower.numerics.terms import log_weighted_sum
from pccdsl._parallel.lanes import in_lanes, map_in_lanes


@dataclass(frozen=True, eq=False)
class Marginal(ABC):
    """The prediction for one response. `response` is empty where the model has only one outcome."""

    model: LikelihoodModel
    response: str
    formulas: Sequence[Formula]

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The labels of the quantities that it predicts."""

    @property
    @abstractmethod
    def columns(self) -> list[str]:
        """The quantities' column names in a table that has the other responses too."""

    @abstractmethod
    def by_row(self, rows: Rows, coefficients: Floats) -> Floats:
        """Predict as rows × quantities, with NaN where an expression is not valid."""

    @abstractmethod
    def averaged(self, rows: Rows, shares: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the means over the rows, weighted by `shares`, and their Jacobian as quantities × coefficients."""

    @abstractmethod
    def jax_form(self, at: Sequence[Array], inputs: Inputs, rows: int) -> Array:
        """Predict in JAX, as quantities × rows, for derivatives in the covariates."""

    def _evaluated(self, at: Sequence[Array], inputs: Inputs, rows: int) -> tuple[Array, Array]:
        return evaluate([formula.for_jax for formula in self.formulas], at, inputs, rows, np.float64)


class Mean(Marginal):
    """The mean of a response. It has one formula, which is not scaled."""

    @property
    def labels(self) -> list[str]:
        return ["mean"]

    @property
    def columns(self) -> list[str]:
        return [self.response or "mean"]

    def by_row(self, rows: Rows, coefficients: Floats) -> Floats:
        return self.model.formula_set(self.formulas, rows.count).values(rows, coefficients).T

    def averaged(self, rows: Rows, shares: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        def of_chunk(chunk: LogSumChunk) -> Floats:
            return np.asarray(_means_above_gradients(chunk, coefficients) @ shares[chunk.span])

        chunks = self.model.formula_set(self.formulas, rows.count).whole_chunks(rows)
        sums = np.sum(map_in_lanes(of_chunk, chunks), axis=0)
        return sums[:1], sums[None, 1:]

    def jax_form(self, at: Sequence[Array], inputs: Inputs, rows: int) -> Array:
        return self._evaluated(at, inputs, rows)[0]

    def with_gradients(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean, and its gradient as rows × coefficients."""
        chunks = self.model.formula_set(self.formulas, rows.count).whole_chunks(rows)
        both = np.hstack(map_in_lanes(lambda chunk: _means_above_gradients(chunk, coefficients), chunks))
        return both[0], both[1:].T


def _means_above_gradients(chunk: LogSumChunk, coefficients: Floats) -> Floats:
    """Stack the rows' means on their gradients, as (1 + coefficients) × rows."""
    # A sum of one term is that term, whether or not it is a logarithm.
    terms = chunk.with_scores_only(coefficients)
    return np.vstack([terms.values, terms.scores()])


@dataclass(frozen=True, eq=False)
class CategoryProbabilities(Marginal):
    """The probabilities of a response's categories. The formulas are scaled, and are divided by their sum."""

    categories: Categories

    @property
    def labels(self) -> list[str]:
        return self.categories.names

    @property
    def columns(self) -> list[str]:
        return [f"{self.response}={label}" if self.response else label for label in self.labels]

    def by_row(self, rows: Rows, coefficients: Floats, normalise: bool = True) -> Floats:
        logs = self.model.formula_set(self.formulas, rows.count).values(rows, coefficients)
        return normalised(logs) if normalise else np.exp(logs).T

    def jax_form(self, at: Sequence[Array], inputs: Inputs, rows: int) -> Array:
        mantissas, logs = self._evaluated(at, inputs, rows)
        total = log_weighted_sum(mantissas, logs, jnp.ones_like(logs))
        return mantissas * jnp.exp(jnp.minimum(logs - total[None], 700))

    def averaged(
        self, rows: Rows, shares: Floats, coefficients: Floats, normalise: bool = True
    ) -> tuple[Floats, Floats]:
        blocks = self.model.coefficients.blocks

        def work(chunks: Iterator[LogSumChunk]) -> Floats:
            result = np.zeros((self.categories.count, len(coefficients) + 1))
            for chunk in chunks:
                total = chunk.with_scores_only(coefficients)
                scores = total.scores() if normalise else None
                for cells, jets in zip(chunk.cells, total.jets, strict=True):
                    template = cells.formula.template
                    parts = np.exp(jets.value - total.values if normalise else jets.value) * shares[chunk.span]
                    result[template.members, -1] += parts.sum(axis=1)
                    if scores is not None:
                        result[template.members, :-1] -= parts @ scores.T
                    for parameter, elements, first in zip(
                        template.parameters, template.elements, jets.first, strict=True
                    ):
                        slopes = parts * first
                        if parameter in total.sums:
                            result[template.members, :-1] += _through_sums(total, parameter, elements, slopes)
                            continue
                        design = chunk.rows.designs[parameter]
                        sums = slopes.sum(axis=1, keepdims=True) if design is None else slopes @ design.T
                        result[template.members[:, None], blocks[parameter].positions[elements]] += sums
            return result

        chunks = self.model.formula_set(self.formulas, rows.count).whole_chunks(rows)
        result = np.sum(in_lanes(work, chunks), axis=0)
        return result[:, -1], result[:, :-1]

    def with_gradients(self, rows: Rows, coefficients: Floats, members: Sequence[int]) -> tuple[Floats, Floats]:
        """Return each row's probability of these categories (from 0), and its gradient as rows × coefficients."""

        def of_chunk(chunk: LogSumChunk) -> Floats:
            total = chunk.with_scores_only(coefficients)
            values, slopes = np.zeros(chunk.rows.count), total.slopes(by_row=True)
            for cells, jets in zip(chunk.cells, total.jets, strict=True):
                shares = np.exp(jets.value - total.values) * np.isin(cells.formula.template.members, members)[:, None]
                values += shares.sum(axis=0)
                for slot, first in enumerate(jets.first):
                    slopes.add(cells, slot, shares * first)
            return np.vstack([values, slopes.finish() - values * total.scores()])

        both = np.hstack(map_in_lanes(of_chunk, self.model.formula_set(self.formulas, rows.count).whole_chunks(rows)))
        return both[0], both[1:].T


def _through_sums(total: LogSum, parameter: int, elements: Indices, slopes: Floats) -> Floats:
    """Sum the gradients of each member's shared sum over the rows, weighted by `slopes`, as members × coefficients."""
    gradients = []
    for element, by_row in zip(elements, slopes, strict=True):
        own = total.slopes(by_row=False)
        own.by_sum[parameter][element] = by_row
        gradients.append(own.finish())
    return np.array(gradients)


def normalised(logs: Floats) -> Floats:
    """Convert categories × rows of logs to rows × categories of probabilities, by softmax."""
    with np.errstate(all="ignore"):
        sizes = np.exp(logs - logs.max(axis=0))
        return np.asarray((sizes / sizes.sum(axis=0)).T)
