"""The one search, from a problem to its maximum and what is doubtful about it, for any family and integrator.

1. Propose starts: the general ones, the family's own, those from the model without its effects, or divisions into
   latent classes.
2. Screen them, on a pilot sample or with the fewest points.
3. Climb.
4. Challenge the maximum with profiles across the ranges, with boundaries, and with any starts(). Climb again on a gain.
5. Refine the integrals in formulas and over the effects until their errors are small, and choose the smooths' weights.
6. Settle the point, and take the exact Hessian there.
7. Diagnose, without moving the point.

`_first_maximum` does 1 to 3, with the challenges that belong to a kind of start. `_conclude` does the rest.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Unconstrained, UserCoefficients
from pccdsl._errors import listing
from pccdsl._estimate.inference.classes import in_each_class, report_on_classes
from pccdsl._estimate.inference.estimates import Findings, general_findings
from pccdsl._estimate.inference.integration import (
    error_of_formulas,
    finer_subdivisions,
    report_on_effects,
    report_on_formulas,
    report_on_simulation,
)
from pccdsl._estimate.optimiser.geometry import examine
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._estimate.optimiser.optimum import Optimum, is_at_maximum
from pccdsl._estimate.optimiser.tolerances import TOLERANCES
from pccdsl._estimate.search.barrier import Edge, report_on_the_edge, within_validity
from pccdsl._estimate.search.classes import best_of_many_starts
from pccdsl._estimate.search.climbing import (
    approach,
    climb,
    climb_by_a_cheaper_rule,
    climb_from_own_start,
    within_range,
)
from pccdsl._estimate.search.corners import at_a_corner, report_on_the_corner
from pccdsl._estimate.search.effects import off_a_ridge, start_with_effects, way_back_from_zero, with_sd_at_infinity
from pccdsl._estimate.search.maxima import find_maximum, from_many_starts
from pccdsl._estimate.search.smoothing import report_on_smooths, with_weights_chosen
from pccdsl._estimate.search.starts import neutral_point
from pccdsl._estimate.search.strategy import Search
from pccdsl._likelihood.engine import Purpose
from pccdsl._likelihood.problem import Problem

_STEPS_OF_A_SCREENING = 300
"""A model that has not come near its maximum by then is compared as it stands."""


def maximum_likelihood(search: Search, problem: Problem, given: Mapping[int, float]) -> tuple[Problem, Findings]:
    """Run all stages. The problem is returned with the coordinates and the integration that the search ended on."""
    if problem.spec.classes:
        problem, optimum, of_starts = best_of_many_starts(search, problem, given)
        problem, findings = _conclude(search, problem, optimum)
        if of_starts is not None:
            findings.notes.append(of_starts.note)
            findings.diagnostics.extend(filter(None, [of_starts.doubt]))
        return problem, findings
    problem, optimum = _first_maximum(search, problem, given)
    if not problem.spec.has("starts"):
        return _conclude(search, problem, optimum)
    problem, optimum, account = from_many_starts(search, problem, optimum)
    problem, findings = _conclude(search, problem, optimum)
    findings.notes.append(account)
    return problem, findings


def maximum_near(search: Search, problem: Problem, coefficients: UserCoefficients) -> tuple[Problem, Findings]:
    """Begin at stage 3, from the user's `coefficients` of a similar fit."""
    problem = problem.with_slopes_centred(coefficients)
    u = problem.off_the_boundary(problem.unconstrained(coefficients))
    if not (surface_of(problem).value(u) > -math.inf and problem.admits(u)):
        return maximum_likelihood(replace(search, watch=None), problem, {})
    return _conclude(search, *climb(search, problem, u, neutral_point(problem)))


def rough_maximum(search: Search, problem: Problem, given: Mapping[int, float]) -> float:
    """Find the highest log-likelihood, on the optimiser's scale, well enough to compare models."""
    if problem.spec.is_mixture or problem.likelihood is not problem.integrated:
        findings = maximum_likelihood(search, problem, given)[1]
        return findings.optimum.point.value if findings.loglik is None else findings.loglik
    if not search.strategy.has_own_start(problem):
        return within_validity(*_first_maximum(search, problem, given), None)[0].point.value
    u = search.strategy.starting_point(problem, given, None)
    problem, u, _ = search.strategy.reparameterised(problem, u, u)
    u = approach(problem, u, None, _STEPS_OF_A_SCREENING, TOLERANCES.rough_gain).u
    return surface_of(problem.planned(u, Purpose.SCREENING)).value(u)


def _first_maximum(search: Search, problem: Problem, given: Mapping[int, float]) -> tuple[Problem, Optimum]:
    if problem.integrator.is_costly:
        problem, points = start_with_effects(problem, partial(_first_maximum, replace(search, watch=None)), given)
        if points is not None:
            return climb_by_a_cheaper_rule(search, problem, *points)
    if search.strategy.has_own_start(problem):
        return climb_from_own_start(search, problem, given)
    return within_range(search, *find_maximum(search, problem, given))


def _conclude(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Findings]:
    problem, optimum, error_in_formulas = _refine_the_formulas(search, problem, optimum)
    problem, optimum = _challenge_vanished_sds(search, problem, optimum)
    problem, optimum = _refine_the_integrator(search, problem, optimum)
    problem, optimum, have_weights_settled = with_weights_chosen(search, problem, optimum)
    if problem.spec.random:
        optimum = _to_zero_gradient(off_a_ridge(problem, optimum), problem.tolerance)
    optimum, edge = within_validity(problem, _with_its_own_hessian(problem, optimum), search.watch)
    corner = at_a_corner(problem, optimum)
    findings = _diagnose(search, problem, corner or optimum, edge, have_weights_settled)
    report_on_formulas(problem, findings, error_in_formulas)
    if corner is not None:
        report_on_the_corner(problem, findings)
    return problem, findings


def _refine_the_formulas(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum, float]:
    """Subdivide the integrals in the formulas while that changes them. Also return the error that remains."""
    while (error := error_of_formulas(problem, optimum.point.u)) > TOLERANCES.formula_error:
        # In a sharded fit that has been done on the pilot sample, whose rule all the shards then take.
        if problem.sample.whole or (subdivisions := finer_subdivisions(problem)) == _limits.SUBDIVISIONS[-1]:
            break
        finer = problem.subdivided(subdivisions)
        if surface_of(finer).value(optimum.point.u) == -math.inf:
            break
        problem, refined = climb(search, finer, optimum.point.u, optimum.centre)
        optimum = replace(refined, start=optimum.start)
    return problem, optimum, error


def _challenge_vanished_sds(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum]:
    for _ in range(TOLERANCES.refinements if problem.spec.iterate else 0):
        if (higher := way_back_from_zero(problem, optimum)) is None:
            break
        problem, optimum = climb(search, problem, higher, optimum.centre)
    return problem, optimum


def _refine_the_integrator(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum]:
    for _ in range(TOLERANCES.refinements):
        finer = problem.refined(optimum.point.u)
        if finer is problem or surface_of(finer).value(optimum.point.u) == -math.inf:
            break
        if (unbounded := with_sd_at_infinity(finer, optimum)) is not None:
            return finer, unbounded
        problem, refined = climb(search, finer, optimum.point.u, optimum.centre)
        gaps = optimum.other_maxima if refined.converged else ()
        optimum = replace(refined, start=optimum.start, other_maxima=gaps)
    return problem, optimum


def _diagnose(
    search: Search, problem: Problem, optimum: Optimum, edge: Edge | None, have_weights_settled: bool
) -> Findings:
    findings = general_findings(problem, optimum)
    if edge is not None:
        report_on_the_edge(problem, findings, edge)
    report_on_effects(problem, findings)
    report_on_classes(problem, findings)
    if search.is_rough_for(problem):
        findings.notes.append("This is a rough fit, whose integration error was not measured.")
    else:
        report_on_simulation(problem, findings)
        for label, in_class in in_each_class(problem, optimum.point.u):
            findings.add_from(partial(search.strategy.add_findings, in_class), label and f"Class {label}: ")
    report_on_smooths(problem, findings, have_weights_settled)
    _report_on_priors(problem, findings)
    return findings


def _report_on_priors(problem: Problem, findings: Findings) -> None:
    """Have a penalised fit report the likelihood alone, and say which coefficients have which prior."""
    if problem.prior is None:
        return
    point, names = findings.optimum.point, np.array(problem.coefficients.names)
    findings.loglik = problem.without_the_prior(point.value if findings.loglik is None else findings.loglik, point.u)
    priors = "; ".join(f"{prior} on {listing(names[positions])}" for prior, positions in problem.prior.priors)
    findings.notes.append(
        f"Penalised: the estimates maximise the likelihood times the priors ({priors}), and the standard errors are "
        "from the curvature of that. The log-likelihood is without the priors."
    )


def _with_its_own_hessian(problem: Problem, optimum: Optimum) -> Optimum:
    """Evaluate the Hessian after a climb's last, tiny step, if that could change a large standard error."""
    if (step := optimum.climb.last_step) is None or not optimum.converged or optimum.geometry.flat.size:
        return optimum
    to_user = problem.user_jacobian(optimum.point.u)
    errors = np.linalg.norm(to_user @ optimum.geometry.regular, axis=1)
    if not (np.abs(to_user @ step) * errors).max(initial=0) > TOLERANCES.negligible_step:
        return optimum
    point = optimum.surface.point(optimum.point.u)
    if point.value == -math.inf or (geometry := examine(optimum.surface, point)).flat.size:
        return optimum
    return optimum.moved_to(point, geometry)


def _to_zero_gradient(optimum: Optimum, tolerance: float) -> Optimum:
    """Take plain Newton steps to where the gradient is 0.

    With few nodes, value and gradient disagree by the rule's error, and the trust-region method stops just short.
    """
    for _ in range(8):
        if not (optimum.climb.settled and 1e-12 < optimum.geometry.decrement < 1):
            break
        regular = optimum.geometry.regular
        point = optimum.surface.point(Unconstrained(optimum.point.u + regular @ (optimum.point.gradient @ regular)))
        if (
            point.value == -math.inf
            or (geometry := examine(optimum.surface, point)).decrement > optimum.geometry.decrement
        ):
            break
        optimum = replace(optimum.moved_to(point, geometry), converged=is_at_maximum(point, geometry, tolerance))
    return optimum
