"""The one way from a problem to its maximum and what is doubtful about it, for any family and integrator."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.barrier import within_validity
from pccdsl._estimate.effect_findings import report_on_effects
from pccdsl._estimate.effect_limits import off_a_ridge, way_back_from_zero, with_sd_at_infinity
from pccdsl._estimate.effect_search import search
from pccdsl._estimate.estimates import Findings
from pccdsl._estimate.geometry import examine
from pccdsl._estimate.many_starts import from_many_starts
from pccdsl._estimate.newton import Watcher
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum, is_at_maximum
from pccdsl._estimate.smoothing import report_on_smooths, with_weights_chosen
from pccdsl._estimate.starts import Starts
from pccdsl._estimate.strategy import Strategy
from pccdsl._likelihood.problem import Problem

_MOST_REFINEMENTS = 4
_UNFELT = 1e-9


def maximum_likelihood(
    problem: Problem, strategy: Strategy[Any], given: Mapping[int, float], watch: Watcher | None
) -> tuple[Problem, Findings]:
    """Also gives the problem with the coordinates and the rule of integration that the fit ended on."""
    problem, optimum = search(problem, strategy, given, watch)
    if not problem.spec.has("starts"):
        return _finished(problem, optimum, strategy, watch)
    problem, optimum, account = from_many_starts(problem, optimum, strategy, watch)
    problem, findings = _finished(problem, optimum, strategy, watch)
    findings.notes.append(account)
    return problem, findings


def rough_maximum(problem: Problem, strategy: Strategy[Any], given: Mapping[int, float]) -> float:
    """The highest log-likelihood, on the optimiser's scale, well enough to compare models."""
    if not problem.spec.random and problem.penalty is None:
        return strategy.rough_maximum(problem, given)
    findings = maximum_likelihood(problem, strategy, given, None)[1]
    return findings.optimum.point.value if findings.loglik is None else findings.loglik


def maximum_near(
    problem: Problem, strategy: Strategy[Any], coefficients: Floats, watch: Watcher | None = None
) -> tuple[Problem, Findings]:
    """As `maximum_likelihood`, but by one climb from the user's `coefficients` of a similar fit."""
    problem = problem.with_slopes_centred(coefficients)
    u = problem.restarted(problem.unconstrained(coefficients))
    if not (_is_finite_at(problem, u) and problem.admits(problem.transform.constrain(u))):
        return maximum_likelihood(problem, strategy, {}, None)
    centre = Starts(problem, problem.likelihood, {}).centre
    return _finished(*strategy.climb(problem, u, centre, watch), strategy, watch)


def _is_finite_at(problem: Problem, u: Floats) -> bool:
    return Objective(problem.likelihood, problem.transform).value(u) > -math.inf


def _finished(
    problem: Problem, optimum: Optimum, strategy: Strategy[Any], watch: Watcher | None
) -> tuple[Problem, Findings]:
    for _ in range(_MOST_REFINEMENTS if problem.spec.iterate else 0):
        if (higher := way_back_from_zero(problem, optimum)) is None:
            break
        problem, optimum = strategy.climb(problem, higher, optimum.centre, watch)
    for _ in range(_MOST_REFINEMENTS):
        finer = problem.with_enough_nodes(optimum.point.u)
        if finer is problem or not _is_finite_at(finer, optimum.point.u):
            break
        if (unbounded := with_sd_at_infinity(finer, optimum)) is not None:
            problem, optimum = finer, unbounded
            break
        problem, refined = strategy.climb(finer, optimum.point.u, optimum.centre, watch)
        gaps = optimum.other_maxima if refined.converged else ()
        optimum = replace(refined, start=optimum.start, other_maxima=gaps)
    problem, optimum, has_settled = with_weights_chosen(problem, optimum, strategy, watch)
    if problem.spec.random:
        optimum = off_a_ridge(problem, optimum)
        optimum = _to_zero_gradient(optimum, problem.tolerance)
    findings = within_validity(problem, _with_its_own_hessian(problem, optimum), watch)
    report_on_effects(problem, findings)
    strategy.add_findings(problem, findings)
    report_on_smooths(problem, findings, has_settled)
    return problem, findings


def _with_its_own_hessian(problem: Problem, optimum: Optimum) -> Optimum:
    """A climb saves the evaluation after its last, tiny step. A weak coefficient's standard error may still feel it."""
    if (step := optimum.climb.last_step) is None or not optimum.converged or optimum.geometry.flat.size:
        return optimum
    to_user = problem.scaling.matrix @ problem.transform.jacobian(optimum.point.u)
    errors = np.linalg.norm(to_user @ optimum.geometry.regular, axis=1)
    if not (np.abs(to_user @ step) * errors).max(initial=0) > _UNFELT:
        return optimum
    point = optimum.surface.point(optimum.point.u)
    if point.value == -math.inf or (geometry := examine(optimum.surface, point)).flat.size:
        return optimum
    return replace(optimum, climb=replace(optimum.climb, point=point, last_step=None), geometry=geometry)


def _to_zero_gradient(optimum: Optimum, tolerance: float) -> Optimum:
    """With few nodes, value and gradient disagree by the rule's error, and the search stops just short."""
    for _ in range(8):
        if not (optimum.climb.settled and 1e-12 < optimum.geometry.decrement < 1):
            break
        regular = optimum.geometry.regular
        point = optimum.surface.point(optimum.point.u + regular @ (optimum.point.gradient @ regular))
        if (
            point.value == -math.inf
            or (geometry := examine(optimum.surface, point)).decrement > optimum.geometry.decrement
        ):
            break
        optimum = replace(
            optimum,
            climb=replace(optimum.climb, point=point),
            geometry=geometry,
            converged=is_at_maximum(point, geometry, tolerance),
        )
    return optimum
