"""Maximising a simulated likelihood, refining it until its error is small beside the standard errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.geometry import Geometry, examine, retreat
from pccdsl._estimate.newton import Watcher, curvature_scale, maximise
from pccdsl._estimate.objective import Objective, Point
from pccdsl._estimate.optimum import Optimum, is_at_maximum
from pccdsl._estimate.secant import Secant, positive_part
from pccdsl._families.probit.integration_error import integration_error
from pccdsl._families.probit.points import Rule
from pccdsl._families.probit.problem import ProbitProblem

# Blocks of points for all rows together. Many rows' errors cancel, and a table's few cells need more points each.
_BLOCKS_AT_FIRST, _FEWEST_BLOCKS_AT_LAST, _MOST_BLOCKS_AT_LAST = 256, 1024, 8192
_MOST_BLOCKS_FOR_A_ROW = 64
_MOST_ROUNDS = 25
_STEPS_OF_A_ROUGH_FIT = 500


@dataclass(frozen=True)
class Approach:
    """A point near a maximum. `value` is rough."""

    u: Floats
    value: float
    steps: int


def coarsest_rule(problem: ProbitProblem) -> Rule:
    return Rule(problem.by_row.blocks_for(_BLOCKS_AT_FIRST))


def approach(problem: ProbitProblem, u: Floats, watch: Watcher | None, iterations: int, enough: float) -> Approach:
    """Quasi-Newton steps with few points, planning anew until a plan gains less than `enough`."""
    curvature, steps, gain, value, rule = None, 0, math.inf, -math.inf, replace(coarsest_rule(problem), is_rough=True)
    while gain > enough and steps < iterations:
        problem = problem.planned(u, rule)
        # While the gains are large, a fresh outer product of scores is better than what BFGS remembers.
        surface = Secant(problem.likelihood, problem.transform, None if gain > 30 else curvature, 1e-3)
        if (start := surface.point(u)).value == -math.inf:
            raise problem.explain_invalid(problem.transform.constrain(u))
        climb = maximise(surface, start, min(8 if gain > 30 else 15, iterations - steps), watch, follow_valleys=False)
        u, value, curvature = climb.point.u, climb.point.value, surface.curvature
        steps, gain = steps + max(climb.iterations, 1), value - start.value
    return Approach(u, value, steps)


def roughly(
    problem: ProbitProblem, start: Floats, centre: Floats, watch: Watcher | None
) -> tuple[ProbitProblem, Optimum]:
    """To within about a unit of the highest log-likelihood, with the fewest points and one Hessian."""
    near = approach(problem, start, watch, _STEPS_OF_A_ROUGH_FIT, enough=1.0)
    problem, u = problem.planned(near.u, coarsest_rule(problem)).pivoted(near.u)
    exact = Objective(problem.likelihood, problem.transform)
    point = exact.point(u)
    # Short of the maximum, and with few points, a weak direction can seem to curve upward.
    curvature = positive_part(point, curvature_scale(point, exact.size))
    secant = Secant(problem.likelihood, problem.transform, curvature, 1e-3)
    climb = maximise(secant, secant.point(u), 20, watch, follow_valleys=False, enough=0.02)
    point, has_arrived = replace(climb.point, hessian=-curvature), near.steps < _STEPS_OF_A_ROUGH_FIT
    climb = replace(climb, point=point, iterations=near.steps + climb.iterations, settled=has_arrived)
    return problem, Optimum(exact, climb, examine(exact, point), has_arrived, centre, start)


def _finer_rule(problem: ProbitProblem, u: Floats, geometry: Geometry) -> Rule:
    likelihood = problem.by_row
    excess = integration_error(problem, u, geometry, with_change=False).excess(likelihood.dimensions)
    # The error falls about as the number of points to the power 0.75.
    needed = likelihood.rule.blocks * 2 ** math.ceil(math.log2(max(excess, 1) if excess < 1e6 else 1e6) / 0.75)
    most = max(_MOST_BLOCKS_FOR_A_ROW, likelihood.blocks_for(_MOST_BLOCKS_AT_LAST))
    fewest = likelihood.blocks_for(_FEWEST_BLOCKS_AT_LAST * (4 if likelihood.is_blurred else 1))
    return Rule(min(max(needed, fewest), most))


def _off_the_saddle(surface: Objective, point: Point, geometry: Geometry) -> Floats | None:
    """A higher point along the direction that curves upward most. The Hessian has fewer points than the value, so
    it can show a saddle where there is none.
    """
    values, vectors = np.linalg.eigh(point.hessian / np.outer(geometry.scale, geometry.scale))
    direction = vectors[:, -1] / geometry.scale / math.sqrt(values[-1])
    direction /= max(1.0, float(np.abs(direction).max()))
    trials = (point.u + step * direction for step in (0.3, -0.3, 0.03, -0.03))
    return next((u for u in trials if surface.value(u) > point.value + 1e-6), None)


def refine(
    problem: ProbitProblem, start: Floats, centre: Floats, watch: Watcher | None, budget: int
) -> tuple[ProbitProblem, Optimum]:
    """From near a maximum to the maximum. Each round takes one exact Hessian, and then secant steps from it.

    Also gives the problem with the plan and the coordinates that the search ended on.
    """
    rule, steps, is_rule_settled = coarsest_rule(problem), 0, False
    problem, u = problem.planned(start, rule).pivoted(start)
    point = Objective(problem.likelihood, problem.transform).point(u)
    for _ in range(_MOST_ROUNDS):
        curvature = positive_part(point, curvature_scale(point, float(problem.likelihood.weights.sum())))
        surface = Secant(problem.likelihood, problem.transform, curvature, 1e-8 if is_rule_settled else 1e-3)
        first, allowed = surface.point(u), max(0, min(40 if is_rule_settled else 20, budget - steps))
        climb = maximise(surface, first, allowed, watch, follow_valleys=False)
        u, steps = climb.point.u, steps + climb.iterations
        is_rule_settled = is_rule_settled and not problem.by_row.is_outdated_at(problem.transform.constrain(u))
        if not is_rule_settled:
            problem, u = problem.planned(u, rule).pivoted(u)
            problem = problem.held_where_singular(u) if climb.point.value - first.value <= 0.5 else problem
        exact = Objective(problem.likelihood, problem.transform)
        point = exact.point(u)
        if not is_rule_settled and steps < budget and climb.point.value - first.value > 0.5:
            continue
        geometry = examine(exact, point)
        better = _off_the_saddle(exact, point, geometry) if is_rule_settled and geometry.is_saddle else None
        geometry = replace(geometry, is_saddle=better is not None) if is_rule_settled else geometry
        converged = is_rule_settled and is_at_maximum(point, geometry, problem.tolerance) and climb.settled
        better = retreat(exact, point, geometry, centre) if converged else better
        if steps >= budget or (converged and better is None):
            break
        if not is_rule_settled:
            rule = _finer_rule(problem, u, geometry)
            problem, is_rule_settled = problem.planned(u, rule), True
        elif better is not None:
            u = better
    else:
        geometry, converged = examine(exact, point), False
    climb = replace(climb, point=point, iterations=steps, settled=climb.settled and steps < budget)
    return problem, Optimum(exact, climb, geometry, converged, centre, start)
