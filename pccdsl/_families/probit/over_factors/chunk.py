"""Chunks of rows that are integrated over the factors, and the choice between that and integrating over the stages.

`integral.py` gives derivatives in each response's own arguments, and the chain rule here takes them to the
coefficients. No pair of responses is ever visited, so a value or a gradient costs time in proportion to the responses.
ψ is a response's unique sd.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Floats, Indices
from pccdsl._data.design import as_array
from pccdsl._data.distinct_rows import row_keys
from pccdsl._families.probit.over_factors.integral import Centres, FactorIntegral, FactorRows, centres_of
from pccdsl._families.probit.over_stages.chunk import LimitTerms, ProbitChunk, Rectangles
from pccdsl._families.probit.over_stages.plan import DETERMINED, variance_to_add
from pccdsl._families.probit.points import SimulationSettings, normal_nodes
from pccdsl._families.probit.structure import ProbitStructure
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._parallel.lanes import in_lanes, map_in_lanes

_CELLS_IN_A_PIECE = 40_000
"""The size of a piece, in rows × responses × nodes. It trades the overhead of a call against fitting the cache."""
_FEWEST_STAGES = 6
"""With fewer ordinal responses, the integral over the stages has few dimensions, and is taken without a trial."""
_ROWS_IN_A_TRIAL = 48
"""The rows on which both integrals are tried. More would choose more surely, but the trial recurs with every plan."""
_NEGLIGIBLE_ERROR = 1e-4
"""An error in a row's log-likelihood so small that the integral over the stages need not be tried."""


@dataclass(frozen=True, eq=False)
class FactorChunk:
    """Consecutive rows, with the centres of their integrals over the factors.

    `added_variance` is added to each response's unique variance. `hessian_rule` may have fewer points than `rule`.
    """

    span: slice
    rectangles: Rectangles
    centres: Centres
    added_variance: Floats
    rule: SimulationSettings
    hessian_rule: SimulationSettings

    @staticmethod
    def planned(
        span: slice, rectangles: Rectangles, coefficients: Floats, rule: SimulationSettings, hessian: SimulationSettings
    ) -> FactorChunk:
        """Make a chunk whose nodes are centred on each row's posterior mode at these coefficients."""
        model = rectangles.model
        unique = 1 - (model.loadings(coefficients) ** 2).sum(axis=1)
        added_variance = variance_to_add(unique, rule.max_jitter) * model.is_ordinal
        with np.errstate(all="ignore"):
            centres = centres_of(
                _factor_rows(rectangles, rectangles.ends(coefficients)[0], coefficients, added_variance)
            )
        return FactorChunk(span, rectangles, centres, added_variance, rule, hessian)

    def at(self, coefficients: Floats, with_derivatives: bool) -> FactorTerms:
        return FactorTerms(self, coefficients, with_derivatives)


def _factor_rows(rectangles: Rectangles, ends: Floats, coefficients: Floats, added_variance: Floats) -> FactorRows:
    model, count = rectangles.model, rectangles.count
    loadings, is_measured = model.loadings(coefficients), rectangles.observed & ~model.is_ordinal
    unique_sds = np.sqrt(1 - (loadings**2).sum(axis=1) + added_variance)
    return FactorRows(ends[:, :count], ends[:, count:], is_measured, loadings, unique_sds)


class FactorTerms(LimitTerms):
    """A chunk's log-likelihoods at some coefficients, with their derivatives.

    `gradients` is rows × responses × arguments. The arguments are those of `FactorIntegral`: 0 and 1 are the limits, 2
    is −ln ψ, and the loadings follow.
    """

    def __init__(self, chunk: FactorChunk, coefficients: Floats, with_derivatives: bool) -> None:
        self.chunk, self.rectangles, self.model = chunk, chunk.rectangles, chunk.rectangles.model
        ends, scales, self.jets = self.rectangles.ends(coefficients)
        with np.errstate(all="ignore"):
            self.rows = _factor_rows(self.rectangles, ends, coefficients, chunk.added_variance)
            self.centres = chunk.centres.recentred(self.rows)

        def read(piece: slice) -> list[Floats]:
            integral = self._integral(piece, chunk.rule)
            return [integral.value, integral.gradient()] if with_derivatives else [integral.value]

        logs, *first = map(np.concatenate, zip(*map_in_lanes(read, self._pieces(chunk.rule)), strict=True))
        self.values: Floats = np.where(np.isfinite(scales), logs + scales, scales)
        if with_derivatives:
            self.gradients = first[0]
            self.slopes = np.hstack([self.gradients[:, :, 0], self.gradients[:, :, 1]])

    def _pieces(self, rule: SimulationSettings) -> list[slice]:
        (rows, count), rank = self.rows.low.shape, self.model.correlations.rank
        size = max(1, _CELLS_IN_A_PIECE // (count * (rule.points if rank else 1)))
        return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    def _integral(self, piece: slice, rule: SimulationSettings) -> FactorIntegral:
        nodes = normal_nodes(self.rectangles.keys[piece], self.model.correlations.rank, rule)
        return FactorIntegral(self.rows.take(piece), self.centres.take(piece), *nodes)

    def means(self) -> Floats:
        """Compute the expected latent values, as rows × responses."""
        rule = self.chunk.rule
        return np.concatenate(map_in_lanes(lambda piece: self._integral(piece, rule).means(), self._pieces(rule)))

    def drawn(self, random: np.random.Generator) -> Floats:
        """Draw latent values given each row, as rows × responses, with NaN in an impossible row."""
        rule = self.chunk.rule
        drawn = np.concatenate([self._integral(piece, rule).drawn(random) for piece in self._pieces(rule)])
        return np.where(np.isfinite(self.values)[:, None], drawn, np.nan)

    def pair_slopes(self, weights: Floats) -> Floats:
        """Differentiate the weighted log-likelihood in each pair's correlation.

        By Plackett's identity, that is the mixed derivative of the likelihood in the two responses' means.
        """
        total = np.zeros((self.rectangles.count,) * 2)
        for piece in self._pieces(self.chunk.rule):
            integral = self._integral(piece, self.chunk.rule)
            slopes = integral.in_means()
            weighted = slopes * (weights[piece, None] * integral.shares)[:, None]
            total += np.tensordot(weighted, slopes, ([0, 2], [0, 2]))
        return np.asarray(total[self.model.correlations.first, self.model.correlations.second])

    @property
    def _entries(self) -> tuple[Indices, Indices, Floats]:
        """For each loading that is a coefficient: its response, its factor, and the derivative of −ln ψ in it."""
        response, factor = np.array(self.model.expansion.correlation.entries, np.intp).reshape(-1, 2).T
        return response, factor, self.rows.loadings[response, factor] / self.rows.unique_sds[response] ** 2

    def scores(self) -> Floats:
        scores, (response, factor, of_scale) = self._scores_through_limits(), self._entries
        in_loadings = self.gradients[:, response, 3 + factor] + self.gradients[:, response, 2] * of_scale
        scores[self.model.correlation_positions] += in_loadings.T
        return scores

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        from scipy import sparse

        weights = sign * weights
        half, rule = totals.half_hessian, self.chunk.hessian_rule
        totals.gradient += self.scores() @ weights
        self._add_curvature_of_limits(half, weights)
        self._add_curvature_of_scales(half, weights)
        jacobian, size = self._jacobian(len(half)), self.gradients[0].size

        def work(pieces: Iterator[slice]) -> Floats:
            """Sum both terms of Louis's identity over these pieces, as coefficients × coefficients."""
            total = np.zeros(half.shape)
            for piece in pieces:
                hessians, deviations = self._integral(piece, rule).second_derivatives()
                chain, rows = jacobian[piece.start * size : piece.stop * size], len(hessians)
                blocks = (hessians * weights[piece, None, None, None]).reshape(-1, *hessians.shape[2:])
                diagonal = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()
                own, entries = (chain.T @ (diagonal @ chain)).tocoo(), chain.tocoo()
                total[own.row, own.col] += own.data
                # Each row's deviations go through its own chain rule, and come out as coefficients × (rows × nodes).
                row = entries.row // size
                by_row = sparse.csr_array(
                    (entries.data * np.sqrt(sign * weights[piece])[row], (entries.col * rows + row, entries.row)),
                    shape=(len(half) * rows, rows * size),
                )
                spread = (by_row @ deviations.reshape(rows * size, -1)).reshape(len(half), -1)
                total += sign * (spread @ spread.T)
            return total

        half += 0.5 * np.sum(in_lanes(work, self._pieces(rule)), axis=0)

    def _add_curvature_of_scales(self, half_hessian: Floats, weights: Floats) -> None:
        """Add the term that arises because −ln ψ is not linear in the loadings."""
        (response, _, of_scale), positions = self._entries, self.model.correlation_positions
        same_response = response[:, None] == response
        second = np.diag(self.rows.unique_sds[response] ** -2) + 2 * np.outer(of_scale, of_scale) * same_response
        half_hessian[np.ix_(positions, positions)] += 0.5 * second * (weights @ self.gradients[:, :, 2])[response]

    def _jacobian(self, coefficients: int) -> Any:
        """Build the sparse Jacobian of the arguments, as (rows × responses × arguments) × coefficients."""
        from scipy import sparse

        place, count = np.arange(self.gradients.size).reshape(self.gradients.shape), self.rectangles.count
        (response, factor, of_scale), positions = self._entries, self.model.correlation_positions
        parts: list[tuple[Any, Any, Any]] = [
            (1.0, place[:, response, 3 + factor], positions),
            (of_scale, place[:, response, 2], positions),
        ]
        designs = [None if design is None else as_array(design) for design in self.rectangles.rows.designs]
        for limit, jets in zip(self.rectangles.limits, self.jets, strict=True):
            if limit.column is None:
                continue
            cells, template = limit.cells, limit.cells.formula.template
            argument = place[cells.row, limit.column % count, limit.column // count, None]
            for parameter, elements, first in zip(template.parameters, template.elements, jets.first, strict=True):
                design, block = designs[parameter], self.model.coefficients.blocks[parameter]
                regressors = 1.0 if design is None else design[:, cells.row].T
                parts.append((first[:, None] * regressors, argument, block.positions[elements[cells.member]]))
        values, rows, columns = (
            np.concatenate([array.ravel() for array in arrays])
            for arrays in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        return sparse.csr_array((values, (rows, columns)), shape=(place.size, coefficients))


def is_better_over_factors(
    model: ProbitStructure, rows: Rows, responses: Floats, coefficients: Floats, rule: SimulationSettings
) -> bool:
    """Decide whether to integrate over the factors, by a trial on a few rows unless only one way suits the model."""
    if len(responses) > _limits.RESPONSES_IN_PAIRS:
        return True
    rank, stages = model.correlations.rank, int(model.is_ordinal.sum())
    # A plan that neglects nothing is meant to hold at any coefficients, and a trial at these says nothing of others.
    if not rank or not rule.neglect or model.df_block is not None or stages < max(_FEWEST_STAGES, 2 * rank + 2):
        return False
    if not rows.count:
        return False
    # A response that the factors all but determine makes the integrand nearly a step or a spike.
    if not (model.loadings(coefficients) ** 2).sum(axis=1).max() < 1 - DETERMINED:
        return False
    # Chosen by their content, so that the order of the rows does not matter.
    chosen = np.argsort(row_keys([*responses.reshape(-1, rows.count), *rows.inputs.values()]))[:_ROWS_IN_A_TRIAL]
    few = Rectangles(model, rows.take(chosen), responses[:, :, chosen])
    span = slice(0, len(chosen))
    rule = SimulationSettings()
    over_factors = _error(FactorChunk.planned(span, few, coefficients, rule, rule), coefficients)
    if over_factors < _NEGLIGIBLE_ERROR:
        return True
    over_stages = _error(ProbitChunk(span, few, few.plan(coefficients, rule), rule, rule), coefficients)
    # A point over the stages costs more, chiefly in the Hessian. An error falls as the points to the power 0.75.
    return bool(over_factors < over_stages * (stages / 3) ** 0.75)


def _error(chunk: FactorChunk | ProbitChunk, coefficients: Floats) -> float:
    """Measure the root mean square difference of two independent estimates. An impossible row counts as 0."""
    with np.errstate(all="ignore"):
        first, second = (
            replace(chunk, rule=SimulationSettings(seed=seed)).at(coefficients, False).values for seed in (0, 1)
        )
        return float(np.sqrt(np.mean(np.where(np.isfinite(first), first - second, 0) ** 2)))
