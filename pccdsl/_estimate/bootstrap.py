"""The nonparametric bootstrap. Each draw has its own random stream, whoever computes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import DataError
from pccdsl._estimate.batched import refit_together
from pccdsl._estimate.geometry import depends_on_flat_direction, examine
from pccdsl._estimate.newton import maximise
from pccdsl._estimate.objective import Objective, Subspace
from pccdsl._estimate.optimum import Optimum
from pccdsl._estimate.variance import clusters_of, joined
from pccdsl._likelihood.constraints import Transform
from pccdsl._likelihood.penalty import Penalty
from pccdsl._likelihood.problem import Problem
from pccdsl._syntax.vce import Vce


@dataclass(frozen=True)
class Plan:
    """What a worker needs beside the problem. Draws move only in `basis`, and so take a boundary as given."""

    transform: Transform
    origin: Floats
    basis: Floats
    clusters: Indices | None
    seed: int
    penalty: Penalty | None
    sizes: Floats
    """How far each of the user's coefficients moves with `basis` at the fit; ∞ for one that has no standard error."""


Runner = Callable[[Problem, Plan, int], Floats]


def run_draws(problem: Problem, plan: Plan, numbers: Sequence[int]) -> Floats:
    """Draws × coefficients, with NaN for a draw that has no finite maximum."""
    problem = replace(problem, transform=plan.transform).penalised_by(plan.penalty).with_integration_rule(plan.origin)
    weights = np.array([_resampled(problem, plan, number) for number in numbers])
    results = refit_together(problem, plan.origin, plan.basis, weights)
    for row in np.flatnonzero(np.isnan(results).any(axis=1)):
        results[row] = _refit(problem, plan, weights[row])
    return np.asarray(results @ problem.scaling.matrix.T)


def _resampled(problem: Problem, plan: Plan, number: int) -> Floats:
    """The units' weights in one draw."""
    units, weights, _ = problem.sampling_units()
    weights, random = weights / problem.sample.unit_weight, np.random.default_rng([plan.seed, number])
    if plan.clusters is None and problem.sample.weight_kind == "fw":
        drawn = random.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
    else:
        clusters = np.arange(len(weights)) if plan.clusters is None else plan.clusters
        count = int(clusters.max()) + 1
        drawn = weights * np.bincount(random.integers(count, size=count), minlength=count)[clusters]
    return np.asarray(np.bincount(units, drawn), dtype=float)


def _refit(problem: Problem, plan: Plan, weights: Floats) -> Floats | float:
    """The scaled coefficients, or NaN."""
    surface = Subspace(Objective(problem.likelihood, problem.transform, weights), plan.origin, plan.basis)
    climb = maximise(surface, surface.point(np.zeros(plan.basis.shape[1])), 100)
    u = plan.origin + plan.basis @ climb.point.u
    if climb.point.gradient.any():
        geometry = examine(surface, climb.point)
        if not climb.settled or geometry.is_saddle or geometry.decrement > 1e-5:
            return math.nan
        # A coefficient that reaches a finite limit is still an estimate; one that runs to infinity is not.
        gradients = problem.scaling.matrix @ problem.transform.jacobian(u) @ plan.basis
        is_still_moving = np.linalg.norm(gradients @ geometry.flat, axis=1) > 1e-6 * plan.sizes
        if (is_still_moving & depends_on_flat_direction(gradients, geometry.regular, geometry.flat)).any():
            return math.nan
    scaled: Floats = problem.transform.constrain(u)
    return scaled if problem.admits(scaled) else math.nan


def bootstrap(problem: Problem, optimum: Optimum, vce: Vce, runner: Runner) -> tuple[Floats, int | None, int]:
    """The factor of the user's coefficients' covariance, the number of clusters, and the number of failed draws."""
    clusters = None if vce.cluster is None else clusters_of(problem, vce.cluster)
    u, geometry = optimum.point.u, optimum.geometry
    basis = geometry.regular * math.sqrt(optimum.surface.size)
    to_user = problem.scaling.matrix @ problem.transform.jacobian(u)
    sizes = np.linalg.norm(to_user @ basis, axis=1)
    sizes[depends_on_flat_direction(to_user, geometry.regular, geometry.flat)] = sizes[problem.fixed] = np.inf
    draws = runner(problem, Plan(problem.transform, u, basis, clusters, vce.seed, problem.penalty, sizes), vce.reps)
    done = draws[~np.isnan(draws).any(axis=1)]
    if len(done) < 2:
        raise DataError(
            f"{vce.reps - len(done)} of {vce.reps} bootstrap draws have no finite maximum; "
            f"use vce(robust), or a smoother model"
        )
    # The draws are never squared: the variance of a coefficient in large units would swamp the others' digits.
    factor = joined((done - done.mean(axis=0)).T / math.sqrt(len(done) - 1))
    factor = np.pad(factor, ((0, 0), (0, len(factor) - factor.shape[1])))
    return factor, None if clusters is None else int(clusters.max()) + 1, vce.reps - len(done)
