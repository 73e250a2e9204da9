"""Maxima at the edge of validity, where a probability is about to turn negative.

Hand-written thresholds and partial proportional odds end there often. A log-barrier finds such a maximum: the family
supplies pseudo-observations that are impossible beyond the edge, and their weight is let fall toward 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._estimate.optimiser.geometry import examine
from pccdsl._estimate.optimiser.newton import Watcher, maximise
from pccdsl._estimate.optimiser.objective import Objective, Point, Subspace, surface_of
from pccdsl._estimate.optimiser.optimum import Optimum
from pccdsl._likelihood.problem import Problem

_TOUCHING = 1e-7
"""A pseudo-observation whose probability ends below 100 times this, with a steep score, is taken to be on the edge."""


@dataclass
class _WithBarrier:
    """The log-likelihood plus `strength` times the log-barrier."""

    objective: Objective
    barrier: Objective
    strength: float
    size: float

    def point(self, u: Unconstrained) -> Point:
        plain, extra = self.objective.point(u), self.barrier.point(u)
        with np.errstate(all="ignore"):
            gradient = plain.gradient + self.strength * extra.gradient
            hessian = plain.hessian + self.strength * extra.hessian
        return Point(u, plain.value + self.strength * extra.value, gradient, hessian, plain.noise)

    def value(self, u: Unconstrained) -> float:
        return self.objective.value(u) + self.strength * self.barrier.value(u)


class Edge(NamedTuple):
    """Where a maximum touches the edge of validity."""

    vanishing: str
    """The name of what is 0 there."""
    across: Floats
    """Unconstrained coordinates × the directions that cross the edge."""


def within_validity(problem: Problem, optimum: Optimum, watch: Watcher | None) -> tuple[Optimum, Edge | None]:
    """Keep the optimum, unless the climb crossed the edge or stuck at it. Then find the maximum on the edge."""
    is_valid = problem.admits(optimum.point.u)
    is_stuck = not optimum.converged and optimum.climb.met_invalid_values and not problem.spec.has("iterate")
    if (is_stuck or not is_valid) and (found := _maximum_at_edge(problem, optimum, watch)) is not None:
        return found
    if not is_valid:
        optimum = replace(optimum, converged=False, climb=replace(optimum.climb, settled=True, met_invalid_values=True))
    return optimum, None


def report_on_the_edge(problem: Problem, findings: Findings, edge: Edge) -> None:
    """Add a diagnostic for the edge, and mark the coefficients that it determines as on the boundary."""
    optimum = findings.optimum
    vanishing, across = edge
    gradients = problem.user_jacobian(optimum.point.u)
    sizes = np.linalg.norm(gradients, axis=1)
    involved = np.flatnonzero(np.linalg.norm(gradients @ across, axis=1) > 1e-4 * sizes).tolist()
    free = np.linalg.norm(gradients @ np.linalg.qr(optimum.geometry.regular)[0], axis=1)
    findings.status |= {position: "boundary" for position in involved if free[position] < 1e-4 * sizes[position]}
    findings.slopes |= problem.model.slopes_written_by_hand()
    message = (
        f"The maximum lies where {vanishing} reaches 0, in some rows or all, and would next turn negative. "
        "The standard errors take that as given. Merge categories, or simplify the model."
    )
    names = [problem.coefficients.names[position] for position in involved]
    findings.diagnostics.append(Diagnostic("boundary", names, message))


def _maximum_at_edge(problem: Problem, failed: Optimum, watch: Watcher | None) -> tuple[Optimum, Edge] | None:
    """Follow the barrier's path from the failed climb's start, and examine the geometry within the active constraints.

    Return None if the family has no barrier, or if the path does not end on the edge.
    """
    barrier = problem.in_every_class.barrier(problem.scaled(failed.start))
    if barrier is None:
        return None
    pseudo = barrier.likelihood
    objective = surface_of(problem)
    surface = _WithBarrier(objective, Objective(pseudo, problem.transform), 0.0, objective.size)
    u, steps = failed.start, 0
    for strength in 10.0 ** np.arange(-1, -8, -1) / math.sqrt(barrier.settings):
        surface.strength = strength
        start = surface.point(u)
        if start.value == -math.inf:
            return None
        climb = maximise(surface, start, problem.spec.iterate, watch)
        u, steps = climb.point.u, steps + climb.iterations
    scaled = problem.scaled(u)
    scores = pseudo.scores(scaled).T @ problem.transform.jacobian(u)
    # The score of ln p is steep only where p is about to cross 0; a p that fades away has a moderate one.
    touching = np.flatnonzero(
        (pseudo.values(scaled) < math.log(_TOUCHING * 100)) & (np.linalg.norm(scores, axis=1) > 1e5)
    )
    if not len(touching) or not climb.settled:
        return None
    normals = scores[touching] / np.linalg.norm(scores[touching], axis=1, keepdims=True)
    _, sizes, directions = np.linalg.svd(normals, full_matrices=len(normals) < len(u))
    rank = int((sizes > 1e-4 * sizes[0]).sum())
    across, basis = directions[:rank].T, directions[rank:].T
    point = objective.point(u)
    hessian = climb.point.hessian + surface.strength * scores[touching].T @ scores[touching]
    origin = Unconstrained(np.zeros(basis.shape[1]))
    on_face = Point(origin, point.value, climb.point.gradient @ basis, basis.T @ hessian @ basis, point.noise)
    face = examine(Subspace(objective, u, basis), on_face)
    scale = np.full(len(u), 1 / np.abs(face.flat).max(initial=1e-9))
    geometry = replace(face, regular=basis @ face.regular, flat=basis @ face.flat, scale=scale)
    converged = face.decrement < problem.spec.nrtolerance and not face.is_saddle
    optimum = Optimum(
        objective, replace(climb, point=point, iterations=steps), geometry, converged, failed.centre, failed.start
    )
    return optimum, Edge(barrier.describe(touching), across)
