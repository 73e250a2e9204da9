"""Covariance matrices from the scores: the outer product of gradients, and the robust and clustered sandwiches.

Each is returned as a factor F, with F F′ the covariance of the unconstrained coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pccdsl._arrays import Floats, Indices, ScaledCoefficients
from pccdsl._data.identities import group_codes
from pccdsl._errors import DataError, ModelError
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.problem import Problem
from pccdsl._syntax.model import ModelSpec
from pccdsl._syntax.vce import Vce


def chosen_vce(spec: ModelSpec, asked: Vce | None) -> Vce:
    """Choose the vce(): the one `asked` for, else the model's, else the default for its kind of weight."""
    is_sampling_weight = spec.weight is not None and spec.weight.kind == "pw"
    vce = asked or spec.vce or Vce("robust" if is_sampling_weight else "oim")
    if is_sampling_weight and vce.kind in ("oim", "opg"):
        message = f"vce({vce.kind}) is not valid with sampling weights; use robust, cluster or bootstrap"
        raise spec.places["vce"].error(message) if asked is None else ModelError(message)
    return vce


def clusters_of(problem: Problem, column: str) -> Indices:
    """Number the cluster of each sampling unit from 0, and require at least two clusters."""
    table = problem.sample.selection.table
    codes = clusters_of_units(problem, column)[0]
    require_clusters(int(codes.max()) + 1, table.name, column)
    return codes


def require_clusters(count: int, data: str, column: str) -> None:
    if count < 2:
        raise DataError(f"{data}: clustered standard errors need two or more clusters, and '{column}' has one value")


def clusters_of_units(problem: Problem, column: str) -> tuple[Indices, list[str]]:
    """Return each sampling unit's cluster, and the clusters' names. A group must not span clusters."""
    table = problem.sample.selection.table
    clusters = group_codes(table, column)
    codes = clusters.codes
    units, _, rows = problem.sampling_units()
    if len(rows) < len(codes) and problem.units is not None:
        split = codes != codes[rows][np.argsort(units)][problem.units]
        if split.any():
            raise table.refuse(split, column, "a group of random() must lie within one cluster")
    return codes[rows], clusters.texts


def _square_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def joined(*factors: Floats) -> Floats:
    """Combine factors into a factor of the sum of their covariances."""
    return np.asarray(np.linalg.qr(np.hstack(factors).T, mode="r")).T


def split_off_unvarying(model_based: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Find the part of the model-based covariance factor in which `factor` shows no variance. Rows are coefficients.

    Also return `factor` without its rounding error in those directions, which a joint test would divide by.
    """
    sizes = np.linalg.norm(model_based, axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    relative = np.linalg.lstsq(model_based / sizes, factor / sizes, rcond=1e-13)[0]
    directions, ratios, _ = np.linalg.svd(relative, full_matrices=False)
    lost = directions[:, ratios < 1e-5]
    return model_based @ lost, factor - model_based @ lost @ (lost.T @ relative)


SpreadOfScores = Callable[[Problem, ScaledCoefficients, Floats, Vce], tuple[Floats, int]]
"""The signature of `spread_of_scores`, so that a fit on shards can supply its own."""


def sums_by_cluster(problem: Problem, scaled: ScaledCoefficients, directions: Floats, clusters: Indices) -> Floats:
    """Sum the weighted scores along the `directions` within each cluster, as directions × clusters."""
    scores, count = directions.T @ problem.likelihood.scores(scaled), int(clusters.max()) + 1
    units, weights, _ = problem.sampling_units()
    weights = weights / problem.sample.unit_weight
    return np.array([np.bincount(clusters, weights * row[units], count) for row in scores], float).reshape(-1, count)


def spread_of_scores(problem: Problem, scaled: ScaledCoefficients, directions: Floats, vce: Vce) -> tuple[Floats, int]:
    """Return the middle of the sandwich along the `directions`, and the number of observations or clusters.

    The middle is the sum of the scores' outer products. With clusters, a factor of that sum is returned.
    """
    if vce.cluster is not None:
        sums = sums_by_cluster(problem, scaled, directions, clusters_of(problem, vce.cluster))
        # The sums add up to 0, so G clusters vary in G − 1 directions at most. Squaring them would blur that.
        axes, sizes, _ = np.linalg.svd(sums - sums.mean(axis=1, keepdims=True), full_matrices=False)
        return np.pad(axes * sizes, ((0, 0), (0, len(sums) - len(sizes)))), sums.shape[1]
    scores = directions.T @ problem.likelihood.scores(scaled)
    units, weights, _ = problem.sampling_units()
    weights = weights / problem.sample.unit_weight
    repeats = problem.sample.weight_kind == "fw"
    middle = (scores * np.bincount(units, weights if repeats or vce.kind == "opg" else weights**2)) @ scores.T
    return middle, round(weights.sum()) if repeats else len(weights)


def from_scores(problem: Problem, optimum: Optimum, vce: Vce, spread: SpreadOfScores) -> tuple[Floats, int | None]:
    """Return the covariance factor for vce(opg), vce(robust) or vce(cluster), and the number of clusters."""
    regular, u, sample = optimum.geometry.regular, optimum.point.u, problem.sample
    middle, count = spread(problem, problem.scaled(u), problem.transform.jacobian(u) @ regular, vce)
    if vce.cluster is not None:
        return regular @ middle * math.sqrt(count / (count - 1)), count
    if vce.kind == "opg":
        if problem.penalty is not None:
            raise ModelError("vce(opg) does not go with a smooth, whose penalty is in no score; use oim or robust")
        values, vectors = np.linalg.eigh(middle * sample.unit_weight)
        if values.min(initial=1) < 1e-9 * sample.unit_weight:
            raise DataError("the scores do not vary in every direction, so vce(opg) does not exist here; use vce(oim)")
        return regular @ vectors / np.sqrt(values), None
    if count < 2:
        raise DataError("robust standard errors need two or more observations")
    return regular @ _square_root(middle * count / (count - 1)), None
