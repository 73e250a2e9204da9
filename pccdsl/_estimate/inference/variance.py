"""Covariance matrices other than the inverse Hessian: from the scores, and by the bootstrap.

Each is returned as a factor F, with F F′ the covariance of the unconstrained coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices, ScaledCoefficients, Unconstrained
from pccdsl._data.identities import group_codes
from pccdsl._errors import DataError, ModelError
from pccdsl._estimate.optimiser.geometry import depends_on_flat_direction, examine
from pccdsl._estimate.optimiser.newton import maximise
from pccdsl._estimate.optimiser.objective import Objective, Subspace
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.coordinates.constraints import Transform
from pccdsl._likelihood.penalty import Penalty
from pccdsl._likelihood.problem import Problem
from pccdsl._syntax.arguments import Vce
from pccdsl._syntax.model import ModelSpec


def chosen_vce(spec: ModelSpec, asked: Vce | None) -> Vce:
    """Choose the vce(): the one `asked` for, else the model's, else the default for its kind of weight."""
    is_sampling_weight = spec.weight is not None and spec.weight.kind == "pw"
    vce = asked or spec.vce or Vce("robust" if is_sampling_weight else "oim")
    if is_sampling_weight and vce.kind in ("oim", "opg"):
        message = f"vce({vce.kind}) is not valid with sampling weights; use robust, cluster or bootstrap"
        raise spec.places["vce"].error(message) if asked is None else ModelError(message)
    if spec.has("penalised") and vce.kind != "oim":
        raise spec.places["penalised"].error(
            f"a penalised fit has standard errors from its curvature. Those of vce({vce.kind}) would leave out the "
            "uncertainty that the priors stand in for, so it does not go with them, nor with sampling weights"
        )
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


# The nonparametric bootstrap. Each draw has its own random stream, whichever process computes it.
#
# A draw reweights the units. Plain Newton steps are first taken for many draws side by side, and next to a regular
# maximum two or three are enough. A draw that they do not bring to a clear maximum is left to the trust-region
# method.

_STEPS = 8
"""The most plain Newton steps. They converge quadratically, so a draw that needs more is not a regular one."""
_LAST_STEP = 1e-4
"""A step this short, in one observation's standard errors, is the last. The error after it is about its square."""
_LEAST_TRUSTED, _MOST_TRUSTED = 0.2, 3.0
"""The bounds on the eigenvalues of a draw's curvature, which are 1 at the fit, within which a plain step is trusted.

Narrower bounds leave more draws to the slower trust-region method.
"""


@dataclass(frozen=True)
class BootstrapPlan:
    """What a worker needs beside the problem. Draws move only in `basis`, and so take a boundary as given."""

    transform: Transform
    origin: Unconstrained
    basis: Floats
    clusters: Indices | None
    seed: int
    penalty: Penalty | None
    sizes: Floats
    """How far each of the user's coefficients moves with `basis` at the fit; ∞ for one that has no standard error."""


Runner = Callable[[Problem, BootstrapPlan, int], Floats]
"""Given a count, returns what `run_draws` does for the numbers 0 … count − 1. It may use other processes."""


def run_draws(problem: Problem, plan: BootstrapPlan, numbers: Sequence[int]) -> Floats:
    """Refit the draws with these numbers. Return draws × coefficients, with NaN where there is no finite maximum."""
    problem = replace(problem, transform=plan.transform).penalised_by(plan.penalty).prepared_at(plan.origin)
    weights = np.array([_resampled(problem, plan, number) for number in numbers])
    results = refit_together(problem, plan.origin, plan.basis, weights)
    for row in np.flatnonzero(np.isnan(results).any(axis=1)):
        results[row] = _refit(problem, plan, weights[row])
    return np.asarray(results @ problem.scaling.matrix.T)


def _resampled(problem: Problem, plan: BootstrapPlan, number: int) -> Floats:
    """Resample the rows, groups or clusters, and return the units' weights in this draw."""
    # `units`, `weights`, `clusters` and `drawn` have an entry for each sampled row, or under random() each group.
    # Identical rows share a unit, so the result may be shorter.
    units, weights, _ = problem.sampling_units()
    weights = weights / problem.sample.unit_weight
    random = np.random.default_rng([plan.seed, number])
    if plan.clusters is None and problem.sample.weight_kind == "fw":
        drawn = random.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    else:
        clusters = np.arange(len(weights)) if plan.clusters is None else plan.clusters
        count = int(clusters.max()) + 1
        drawn = weights * np.bincount(random.integers(count, size=count), minlength=count)[clusters]
    return np.asarray(np.bincount(units, drawn), dtype=float)


def _refit(problem: Problem, plan: BootstrapPlan, weights: Floats) -> Floats | float:
    """Refit one draw by the trust-region method. Return its scaled coefficients, or NaN if it has no finite maximum."""
    surface = Subspace(Objective(problem.likelihood, problem.transform, weights), plan.origin, plan.basis)
    climb = maximise(surface, surface.point(Unconstrained(np.zeros(plan.basis.shape[1]))), 100)
    u = Unconstrained(plan.origin + plan.basis @ climb.point.u)
    # A gradient of exactly 0 is how `maximise` marks a negligible Newton step under a positive definite curvature.
    # That is a regular maximum, and needs no checks.
    if climb.point.gradient.any():
        geometry = examine(surface, climb.point)
        if not climb.settled or geometry.is_saddle or geometry.decrement > 1e-5:
            return math.nan
        # A coefficient that reaches a finite limit is still an estimate; one that runs to infinity is not.
        gradients = problem.user_jacobian(u) @ plan.basis
        is_still_moving = np.linalg.norm(gradients @ geometry.flat, axis=1) > 1e-6 * plan.sizes
        if (is_still_moving & depends_on_flat_direction(gradients, geometry.regular, geometry.flat)).any():
            return math.nan
    scaled = problem.scaled(u)
    return scaled if problem.in_every_class.admits(scaled) else math.nan


def bootstrap(problem: Problem, optimum: Optimum, vce: Vce, runner: Runner) -> tuple[Floats, int | None, int]:
    """Return a factor of the user's coefficients' covariance, the number of clusters, and that of failed draws."""
    clusters = None if vce.cluster is None else clusters_of(problem, vce.cluster)
    u, geometry = optimum.point.u, optimum.geometry
    basis = geometry.regular * math.sqrt(optimum.surface.size)
    to_user = problem.user_jacobian(u)
    sizes = np.linalg.norm(to_user @ basis, axis=1)
    sizes[depends_on_flat_direction(to_user, geometry.regular, geometry.flat)] = sizes[problem.fixed] = np.inf
    draws = runner(
        problem, BootstrapPlan(problem.transform, u, basis, clusters, vce.seed, problem.penalty, sizes), vce.reps
    )
    done = draws[~np.isnan(draws).any(axis=1)]
    if len(done) < 2:
        raise DataError(
            f"{vce.reps - len(done)} of {vce.reps} bootstrap draws have no finite maximum; "
            f"use vce(robust), or a smoother model"
        )
    # The draws are never squared: the variance of a coefficient in large units would swamp the others' digits.
    # `joined` reduces coefficients × draws by QR to a triangular factor of the same covariance. With fewer draws than
    # coefficients it has too few columns, and zeros make it square.
    factor = joined((done - done.mean(axis=0)).T / math.sqrt(len(done) - 1))
    factor = np.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1])))
    return factor, None if clusters is None else int(clusters.max()) + 1, vce.reps - len(done)


def _derivatives(
    problem: Problem, origin: Unconstrained, basis: Floats, at: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Compute each draw's gradient and Hessian, in the coordinates of the `basis`. NaN marks an invalid point."""
    transform, together = problem.transform, problem.by_row.batch_derivatives(len(weights))
    if together is not None and not problem.penalty and not transform.constraints:
        moves = transform.jacobian(origin) @ basis
        gradients, hessians = together(transform.constrain(origin) + at @ moves.T, weights)
        return gradients @ moves, moves.T @ hessians @ moves
    points = [
        Subspace(Objective(problem.likelihood, transform, own), origin, basis).point(place)
        for place, own in zip(at, weights, strict=True)
    ]
    validity = np.array([1 if point.value > -np.inf else np.nan for point in points])[:, None]
    return validity * [point.gradient for point in points], np.array([point.hessian for point in points])


def refit_together(problem: Problem, origin: Unconstrained, basis: Floats, weights: Floats) -> Floats:
    """Refit by plain Newton steps, and return draws × scaled coefficients, with NaN for a draw left undone.

    `weights` is draws × units. `basis` whitens the Hessian of one observation at `origin`.
    """
    transform, likelihood = problem.transform, problem.likelihood
    totals = weights.sum(axis=1)
    results = np.full((len(weights), transform.count), np.nan)
    going = np.arange(len(weights) if basis.size else 0)
    with np.errstate(all="ignore"):
        # The first step needs only the fit's own scores.
        scores = likelihood.scores(transform.constrain(origin)).T @ (transform.jacobian(origin) @ basis)
        at = (weights - likelihood.weights) @ scores / totals[:, None]
        for _ in range(_STEPS):
            if not len(going):
                break
            gradients, hessians = _derivatives(problem, origin, basis, at[going], weights[going])
            curvatures = np.nan_to_num(-hessians / totals[going, None, None], posinf=0, neginf=0)
            middle, half_range = (_LEAST_TRUSTED + _MOST_TRUSTED) / 2, (_MOST_TRUSTED - _LEAST_TRUSTED) / 2
            is_regular = np.abs(np.linalg.eigvalsh(curvatures) - middle).max(axis=1) < half_range
            is_regular &= np.isfinite(gradients).all(axis=1)
            going, slopes = going[is_regular], gradients[is_regular] / totals[going[is_regular], None]
            steps = np.linalg.solve(curvatures[is_regular], slopes[:, :, None])[:, :, 0]
            at[going] += steps
            has_arrived = np.abs(steps).max(axis=1) <= _LAST_STEP
            for draw in going[has_arrived]:
                if problem.in_every_class.admits(scaled := transform.constrain(origin + basis @ at[draw])):
                    results[draw] = scaled
            going = going[~has_arrived]
    return results
