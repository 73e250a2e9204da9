"""What is summed over shards: the likelihood, the description of the sample, and the products of the scores."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pccdsl._api import fit_state
from pccdsl._api.shards.shard import Integration, Shard, ask, under
from pccdsl._api.shards.sources import KEY, keys_of
from pccdsl._arrays import Floats, Indices, ScaledCoefficients
from pccdsl._data.identities import folded
from pccdsl._errors import ModelError, caution
from pccdsl._estimate.inference import variance
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.inference.integration import SimulationError, independent_errors, judge_simulation
from pccdsl._likelihood.engine import Likelihood, RowLikelihood
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.integrators.integrator import DataSize, EffectsRule, Integrator, RuleError
from pccdsl._likelihood.problem import Problem
from pccdsl._parallel.pieces import Pieces
from pccdsl._results.saved import covariate_summaries, outer_edges
from pccdsl._syntax.arguments import Vce


def _totals(_: Shard, problem: Problem, scaled: Floats, derivatives: bool) -> Totals:
    totals = problem.integrated.totals(scaled, derivatives)
    return totals if derivatives else replace(Totals.zero(0), value=totals.value, magnitude=totals.magnitude)


@dataclass(frozen=True, eq=False)
class SumOverShards:
    """A likelihood with a single unit, of which only the totals are known."""

    shards: Pieces
    integration: Integration
    weights: Floats

    def totals(self, coefficients: Floats, derivatives: bool = True, weights: Floats | None = None) -> Totals:
        if weights is not None:
            self._refuse()
        parts = ask(self.shards, self.integration, _totals, scaled=coefficients, derivatives=derivatives)
        return reduce(Totals.add, parts, Totals.zero(len(coefficients) if derivatives else 0))

    def _refuse(self, *_: Floats | Indices) -> NoReturn:
        raise ModelError("this needs each row's own likelihood, and in a sharded fit only sums travel")

    values = scores = values_and_scores = subset = _refuse


def _error(_: Shard, problem: Problem, scaled: Floats) -> RuleError:
    return problem.integrator.error(problem.integrated, scaled)


@dataclass(frozen=True, eq=False)
class OverShards(Integrator):
    """The integrator that sums the likelihood over all shards. They have `ratio` times the pilot sample's rows."""

    shards: Pieces
    ratio: float
    size: DataSize
    """The rows and units of the pilot sample, with the weight of all shards."""
    counts: list[int]
    planned_at: tuple[float, ...]
    rule: EffectsRule | None = None
    plans_left: int = 1
    _errors: dict[tuple[Integration, bytes], RuleError] = field(default_factory=dict)

    @property
    def integration(self) -> Integration:
        return Integration(self.rule, self.planned_at)

    @property
    def group_counts(self) -> list[int]:
        return self.counts

    def evaluations(self, coefficients: int) -> int:
        return math.ceil(self.ratio * super().evaluations(coefficients))

    def likelihood(self, by_row: RowLikelihood) -> Likelihood:
        return SumOverShards(self.shards, self.integration, np.array([self.size.weight]))

    def with_rule(self, rule: EffectsRule) -> OverShards:
        return self if rule == self.rule else replace(self, rule=rule)

    def error(self, likelihood: Likelihood, scaled: Floats) -> RuleError:
        if (key := (self.integration, scaled.round(3).tobytes())) not in self._errors:
            self._errors[key] = reduce(RuleError.__add__, ask(self.shards, self.integration, _error, scaled=scaled))
        return self._errors[key]

    def refined(self, by_row: RowLikelihood, scaled: Floats) -> Integrator:
        if self.planned_at and self.plans_left:
            return replace(self, planned_at=tuple(scaled.tolist()), plans_left=self.plans_left - 1)
        if self.rule is None:
            return self

        def error_of(rule: EffectsRule) -> RuleError:
            tried = self.with_rule(rule)
            return tried.error(tried.likelihood(by_row), scaled)

        return self.with_rule(self.rule.refined(error_of, self.size))


# What a fit keeps of its sample, put together from the shards.


@dataclass(frozen=True)
class _Part:
    checksums: dict[str, Any]
    counts: dict[str, Floats]
    ends: dict[str, list[float]]


def _describe(_: Shard, problem: Problem, edges: dict[str, list[float]]) -> _Part:
    counts, ends = {}, {}
    for key, values in problem.sample.inputs.items():
        if key.reading == "value" and key.column in edges and (is_finite := np.isfinite(values)).any():
            inner, finite = edges[key.column][1:-1], values[is_finite]
            bins = np.searchsorted(inner, finite, side="right")
            counts[key.column] = np.asarray(np.bincount(bins, problem.sample.weights[is_finite], len(inner) + 1), float)
            ends[key.column] = [finite.min(), finite.max()]
    return _Part(fit_state.checksums(problem), counts, ends)


def _total(checksums: list[str]) -> str:
    """Combine the shards' checksums, each of which is a sum over rows."""
    return f"{sum(int(checksum, 16) for checksum in checksums) % 2**64:016x}"


def describe_shards(shards: Pieces, integration: Integration, pilot: Problem) -> dict[str, Any]:
    """As `fit_state.describe_sample`, but with the pilot sample's bins, and without a checksum of the groups."""
    assert pilot.sample.whole is not None
    edges = {column: summary["edges"] for column, summary in covariate_summaries(pilot.sample).items()}
    parts, covariates = list(ask(shards, integration, _describe, edges=edges)), {}
    for column, own in edges.items():
        ends = [end for part in parts for end in part.ends.get(column, ())]
        first, last, _ = outer_edges(min(ends), max(ends), pilot.sample.nobs)
        counts = sum(part.counts.get(column, 0) for part in parts)
        covariates[column] = {
            "edges": [min(first, own[0]), *own[1:-1], max(last, own[-1])],
            "counts": np.array(counts).tolist(),
        }
    checksums = [part.checksums for part in parts]
    return {
        **{key: _total([own[key] for own in checksums]) for key in ("fingerprint", "outcome_fingerprint")},
        "columns": {
            column: _total([own["columns"][column] for own in checksums]) for column in checksums[0]["columns"]
        },
        "is_reweighted": False,
        "sum_of_weights": pilot.sample.whole.weight,
        "covariates": covariates,
    }


# What needs the rows' scores, from their sums in the shards: the sandwich, and the error of random points.

_SPELLING = "spelling"


def _outer_products(
    _: Shard, problem: Problem, scaled: ScaledCoefficients, directions: Floats, vce: Vce
) -> tuple[Floats, int]:
    return variance.spread_of_scores(problem, scaled, directions, vce)


def _sums_by_cluster(
    shard: Shard, integration: Integration, scaled: ScaledCoefficients, directions: Floats, column: str
) -> pd.DataFrame:
    def sums(_: Shard, problem: Problem) -> tuple[Floats, list[str]]:
        clusters, names = variance.clusters_of_units(problem, column)
        return variance.sums_by_cluster(problem, scaled, directions, clusters), names

    values, names = shard.answer(sums, integration) or (directions[:0].T, [])
    keys = {KEY: keys_of([str(folded(name)) for name in names]), _SPELLING: keys_of(names)}
    return pd.DataFrame(values.T).rename(columns=str).assign(**keys)


def _triangular_factor(parts: pd.DataFrame) -> tuple[Floats, int, bool]:
    """Compute R in the QR decomposition of the clusters' sums, after a column of ones that centres the rest.

    Also return the number of clusters, and whether two of them differ only in spelling.
    """
    sums = parts.groupby([KEY, _SPELLING]).sum().to_numpy()
    factor = np.asarray(np.linalg.qr(np.column_stack([np.ones(len(sums)), sums]), mode="r"))
    return factor, len(sums), parts[KEY].nunique() < len(sums)


def spread_over_shards(
    problem: Problem, scaled: ScaledCoefficients, directions: Floats, vce: Vce
) -> tuple[Floats, int]:
    """As `variance.spread_of_scores`. A cluster may lie in several shards, so its sums first meet on one worker."""
    over, size, count = problem.integrator, directions.shape[1], 0
    assert isinstance(over, OverShards)
    if vce.cluster is None:
        total = np.zeros((size, size))
        for middle, rows in ask(
            over.shards, over.integration, _outer_products, scaled=scaled, directions=directions, vce=vce
        ):
            total, count = total + middle, count + rows
        return total, count
    sums = partial(
        _sums_by_cluster, integration=over.integration, scaled=scaled, directions=directions, column=vce.cluster
    )
    factor, name, has_twins = np.zeros((size + 1, size + 1)), problem.sample.selection.table.name, False
    for part, clusters, twins in over.shards.derived(sums).regrouped(KEY).map(_triangular_factor):
        factor, count = np.asarray(np.linalg.qr(np.vstack([factor, part]), mode="r")), count + clusters
        has_twins |= twins
    variance.require_clusters(count, name, vce.cluster)
    if has_twins:
        caution(
            f"{name}: in '{vce.cluster}', some clusters differ only in how they are written, and count as different"
        )
    return factor[1:, 1:].T, count


def _differences(shard: Shard, problem: Problem, scaled: ScaledCoefficients, moves: Floats, own: Integration) -> Floats:
    """Sum the squared differences between two independent sets of points, in the value and along the `moves`."""
    first, second = problem.integrated, under(replace(own, seed=own.seed + 1), problem, shard.stream).integrated
    pairs = zip(first.values_and_scores(scaled), second.values_and_scores(scaled), strict=True)
    values, scores = (one - other for one, other in pairs)
    return np.asarray((independent_errors(problem, np.vstack([values, moves @ scores])) ** 2).sum(axis=1))


def report_on_random_points(problem: Problem, findings: Findings) -> None:
    over, u, weight = problem.integrator, findings.optimum.point.u, problem.sample.unit_weight
    assert isinstance(over, OverShards)
    if not over.planned_at:
        return
    directions = problem.transform.jacobian(u) @ findings.optimum.geometry.regular
    factor = np.delete(problem.scaling.matrix @ directions, list(findings.status), axis=0)
    moves = factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300) @ directions.T
    parts = ask(
        over.shards, over.integration, _differences, scaled=problem.scaled(u), moves=moves, own=over.integration
    )
    in_value, *in_moves = np.sqrt(np.sum(list(parts), axis=0) / 2)
    error = SimulationError(float(in_value), float(max(in_moves, default=0) * math.sqrt(weight)))
    judge_simulation(problem, findings, error, None, "A fit of one table would add points.")
