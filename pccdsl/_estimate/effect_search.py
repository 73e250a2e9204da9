"""The search of a model with several random effects, where each evaluation is dear.

The family first searches the model without its effects. The sds then start from the spread of the groups' scores, and a
secant method climbs Laplace's approximation, whose Hessian costs many gradients.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.diagnostics import interior_point
from pccdsl._estimate.newton import Watcher, curvature_scale, maximise
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum
from pccdsl._estimate.secant import Secant, positive_part
from pccdsl._estimate.starts import Starts
from pccdsl._estimate.strategy import Strategy
from pccdsl._likelihood.effects.centring import mixed
from pccdsl._likelihood.effects.channels import scores_in_effects
from pccdsl._likelihood.effects.laplace import LaplaceLikelihood
from pccdsl._likelihood.integrators import Laplace, OverEffects
from pccdsl._likelihood.penalty import with_penalty, without_penalty
from pccdsl._likelihood.problem import Problem

_STEPS_IN_A_ROUND = 40
_ROUNDS = 4
_UNITS_FOR_EACH = 50


def search(
    problem: Problem, strategy: Strategy[Any], given: Mapping[int, float], watch: Watcher | None
) -> tuple[Problem, Optimum]:
    """For any model. With one effect under quadrature, or none, it is the family's own search."""
    integrator = problem.integrator
    if not isinstance(integrator, OverEffects) or not integrator.is_costly:
        return strategy.search(problem, given, watch)
    coefficients = _without_effects(problem, strategy, given)
    problem = problem.with_slopes_centred(coefficients)
    for shrinkage in (1.0, 0.1, 1e-3):
        start = (by_moments := _with_sds(problem, coefficients, shrinkage)).copy()
        start[list(given)] = list(given.values())
        suited = problem.suited_to(start)
        u = suited.restarted(suited.unconstrained(start))
        if Objective(suited.likelihood, suited.transform).value(u) > -math.inf:
            break
    else:
        return strategy.search(problem, given, watch)
    return climb(suited, strategy, u, _centre(suited, suited.unconstrained(by_moments)), watch)


def climb(
    problem: Problem, strategy: Strategy[Any], u: Floats, centre: Floats, watch: Watcher | None, from_afar: bool = True
) -> tuple[Problem, Optimum]:
    """The family's own, after secant steps on Laplace's approximation wherever those save work."""
    integrator, steps = problem.integrator, 0
    may_approach = problem.spec.iterate and not problem.model.effects.is_named_in_a_formula
    # The few nodes of a normal posterior give an exact Hessian for less than Laplace's approximation gives a gradient.
    may_approach = may_approach and not (integrator.quadrature and integrator.quadrature.is_normal)
    if may_approach and isinstance(integrator, OverEffects if from_afar else Laplace):
        u, steps = _approach(problem, integrator, u, watch)
        problem = problem.with_enough_nodes(u)
    problem, optimum = strategy.climb(problem, u, centre, watch)
    return problem, replace(optimum, climb=replace(optimum.climb, iterations=steps + optimum.climb.iterations))


def _without_effects(problem: Problem, strategy: Strategy[Any], given: Mapping[int, float]) -> Floats:
    """The user's coefficients, with the sds and correlations at their neutral values."""
    plain, positions = problem.without_effects(), problem.model.effects.positions
    free = {position: value for position, value in given.items() if position not in plain.transform.held}
    plain, optimum = strategy.search(plain, free, None)
    coefficients: Floats = plain.user_coefficients(interior_point(optimum))
    coefficients[positions] = problem.transform.constrain(np.zeros(problem.transform.size))[positions]
    return coefficients


def _with_sds(problem: Problem, coefficients: Floats, shrinkage: float) -> Floats:
    """By moments: a group's score in an effect has the variance I + sd² I², with I its information."""
    layout, grouping, start = problem.model.effects, problem.integrator.grouping, coefficients.copy()
    assert grouping is not None
    if layout.is_named_in_a_formula:
        return start
    slopes = scores_in_effects(problem.by_row, problem.scaling.scaled(start))
    with np.errstate(all="ignore"):
        for centring in problem.centrings or ():
            slopes[centring.span] = centring.mixing.T @ slopes[centring.span]
        groups = [codes for codes, part in zip(grouping.codes, layout.parts, strict=True) for _ in part.effects]
        for position, codes, slope in zip(layout.sds.tolist(), groups, slopes, strict=True):
            sums, information = np.bincount(codes, slope), np.bincount(codes, slope**2)
            variance = max((sums**2 - information).sum() / (information**2).sum(), 0.2 / information.mean())
            parameter = next(block.parameter for block in problem.coefficients.blocks if block.offset == position)
            if position not in problem.fixed and parameter.lower < (sd := shrinkage * variance**0.5) < parameter.upper:
                start[position] = sd
    return mixed(start, problem.centrings or ())


def _centre(problem: Problem, u: Floats) -> Floats:
    """An sd's neutral value is in the unit of its predictor, so its start serves."""
    centre = Starts(problem, problem.likelihood, {}).centre
    for constraint, part in problem.transform.parts:
        if constraint.positions[0] in problem.model.effects.sds:
            centre[part] = u[part]
    return centre


def _approach(problem: Problem, integrator: OverEffects, u: Floats, watch: Watcher | None) -> tuple[Floats, int]:
    likelihood, steps = without_penalty(problem.likelihood), 0
    if not isinstance(likelihood, LaplaceLikelihood):
        likelihood = LaplaceLikelihood(problem.by_row, integrator.grouping, integrator.weights)
    rough, nearer = Objective(with_penalty(likelihood.rough(), problem.penalty), problem.transform), u
    for number in range(_ROUNDS):
        if not number and len(likelihood.weights) > _UNITS_FOR_EACH * len(u) and problem.penalty is None:
            curvature = None  # The outer product of so many scores will do.
        elif (point := rough.point(nearer)).value > -math.inf:
            curvature = positive_part(point, curvature_scale(point, rough.size))
        else:
            break
        secant = Secant(with_penalty(likelihood, problem.penalty), problem.transform, curvature, 0.0)
        most, enough = min(_STEPS_IN_A_ROUND, problem.spec.iterate - steps), 1e-3 if integrator.nodes > 1 else 1e-9
        if (start := secant.point(nearer)).value == -math.inf:
            break
        reached = maximise(secant, start, most, watch, follow_valleys=False, enough=enough)
        nearer, steps = reached.point.u, steps + reached.iterations
        if reached.settled or steps >= problem.spec.iterate:
            break
    return (nearer, steps) if Objective(problem.likelihood, problem.transform).value(nearer) > -math.inf else (u, 0)
