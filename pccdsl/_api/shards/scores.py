"""What needs the rows' scores, from their sums in the shards: the sandwich, and the error of random points."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pccdsl._api.shards.over_shards import OverShards
from pccdsl._api.shards.recipe import keys_of
from pccdsl._api.shards.shard import Integration, Shard, ask, under
from pccdsl._api.shards.sources import KEY
from pccdsl._arrays import Floats, ScaledCoefficients
from pccdsl._data.identities import folded
from pccdsl._errors import caution
from pccdsl._estimate.inference import variance
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.inference.integration import SimulationError, independent_errors, judge_simulation
from pccdsl._likelihood.problem import Problem
from pccdsl._syntax.vce import Vce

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
    """Of whole clusters' sums, after a column of ones, which centres the rest of the factor.

    Also their number, and whether two of them differ only in spelling.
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
    """Between two independent sets of points: the sums of squares in the value, and in each of the `moves`."""
    first, second = problem.likelihood, under(replace(own, seed=own.seed + 1), problem, shard.stream).likelihood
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
        over.shards,
        over.integration,
        _differences,
        scaled=problem.scaled(u),
        moves=moves,
        own=over.integration,
    )
    in_value, *in_moves = np.sqrt(np.sum(list(parts), axis=0) / 2)
    error = SimulationError(float(in_value), float(max(in_moves, default=0) * math.sqrt(weight)))
    judge_simulation(problem, findings, error, None, "A fit of one table would add points.")
