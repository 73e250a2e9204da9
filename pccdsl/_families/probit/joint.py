"""The search over all the responses of a mixed probit together."""

from __future__ import annotations

import math
from dataclasses import replace

from pccdsl._arrays import Floats
from pccdsl._estimate.newton import Watcher
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum, maximise_and_check
from pccdsl._families.probit.factors import from_fewer_factors
from pccdsl._families.probit.integration_error import independent_loglik
from pccdsl._families.probit.problem import ProbitProblem
from pccdsl._families.probit.refinement import approach, refine

_MOST_STEPS = 2000
_STEPS_FOR_A_CHOICE = 100
_ROUGHLY, _ANOTHER_MAXIMUM = 1.0, 3.0
"""Rival starts are climbed until a round gains less than the first, so only a gap above the second means anything."""
_NEAR_THE_EDGE = 0.3
"""The variance that a response keeps, given the others, below which a singular matrix is tried."""
_WORTH_A_CLIMB = 0.1
_AS_HIGH = 1e-3


def fit_jointly(
    problem: ProbitProblem, start: Floats, centre: Floats, watch: Watcher | None, may_restart: bool
) -> tuple[ProbitProblem, Optimum]:
    """Also gives the problem with the plan and the coordinates that the search ended on.

    `may_restart` is false where the user has said at which correlations to start.
    """
    spec = problem.spec
    budget = spec.iterate if spec.has("iterate") or not problem.by_row.is_simulated else _MOST_STEPS
    problem, u, centre = problem.anchored_at(start, centre)
    steps, gaps = 0, []
    if may_restart and problem.model.correlations.rank > 0 and budget >= _STEPS_FOR_A_CHOICE:
        starts = [u, *from_fewer_factors(problem, u, watch)]
        rivals = [approach(problem, u, watch, _STEPS_FOR_A_CHOICE, enough=_ROUGHLY) for u in starts]
        best, *others = sorted(rivals, key=lambda rival: -rival.value)
        u, steps, gaps = best.u, best.steps, [best.value - rival.value for rival in others]
    elif problem.by_row.is_simulated:
        near = approach(problem, u, watch, budget, enough=10)
        u, steps = near.u, near.steps
    problem, optimum = _to_the_maximum(problem, u, centre, watch, budget, steps)
    seen = tuple(round(gap, 1) for gap in gaps if gap > _ANOTHER_MAXIMUM and optimum.converged)
    return problem, replace(optimum, other_maxima=seen)


def _to_the_maximum(
    problem: ProbitProblem, u: Floats, centre: Floats, watch: Watcher | None, budget: int, spent: int
) -> tuple[ProbitProblem, Optimum]:
    problem, optimum = _climb(problem, u, centre, watch, budget, spent)
    edge = _on_the_edge(problem, optimum) if optimum.climb.iterations < budget else None
    if edge is not None:
        other_problem, other = _climb(*edge, centre, watch, budget, optimum.climb.iterations)
        rise = independent_loglik(other_problem, other.point.u) - independent_loglik(problem, optimum.point.u)
        if other.converged and rise > -_AS_HIGH:
            return other_problem, other
    return problem, optimum


def _climb(
    problem: ProbitProblem, u: Floats, centre: Floats, watch: Watcher | None, budget: int, spent: int
) -> tuple[ProbitProblem, Optimum]:
    if problem.by_row.is_simulated:
        problem, optimum = refine(problem, u, centre, watch, budget - spent)
    else:
        surface = Objective(problem.likelihood, problem.transform)
        if (start := surface.point(u)).value == -math.inf:
            raise problem.explain_invalid(problem.transform.constrain(u))
        optimum = maximise_and_check(surface, start, centre, budget - spent, problem.tolerance, watch)
    return problem, replace(optimum, climb=replace(optimum.climb, iterations=spent + optimum.climb.iterations))


def _on_the_edge(problem: ProbitProblem, optimum: Optimum) -> tuple[ProbitProblem, Floats] | None:
    """The problem held to a singular correlation matrix, and a point there that is about as good as the optimum.

    Where a cell of a table is empty, the slope toward a correlation of 1 vanishes long before the search gets there.
    """
    problem, u = problem.pivoted(optimum.point.u)
    correlations, highest, has_moved = problem.correlation_map, None, False
    if correlations is None or not problem.has_identified_correlations:
        return None
    is_level = optimum.geometry.is_on_plateau[problem.correlation_part].any()
    for number, variance in reversed(correlations.variances_left(u[problem.correlation_part]).items()):
        if variance < (0.95 if is_level else _NEAR_THE_EDGE) and number not in correlations.singular:
            held = replace(correlations, singular=correlations.singular | {number})
            highest = _value(problem, u) if highest is None else highest
            if _value(trial := problem.with_correlation_map(held), u) > highest - _WORTH_A_CLIMB:
                problem, correlations, has_moved = trial, held, True
    return (problem, u) if has_moved else None


def _value(problem: ProbitProblem, u: Floats) -> float:
    return Objective(problem.planned(u, problem.by_row.rule).likelihood, problem.transform).value(u)
