"""The search for the highest maximum: a first climb, further starts where they can matter, a pilot on large data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._estimate.exchangeable import separated_starts
from pccdsl._estimate.newton import Watcher, maximise
from pccdsl._estimate.objective import Objective, Point, Surface
from pccdsl._estimate.optimum import Optimum, beside, highest_of, maximise_and_check
from pccdsl._estimate.ranges import starts_across_ranges
from pccdsl._estimate.starts import Starts
from pccdsl._likelihood.problem import Problem

_PILOT_UNITS = 12_000
_RANDOM_STARTS = 6
_STEPS_FROM_A_FURTHER_START = 100
_RIVAL_IN_A_PILOT = 30
"""How far below the best a pilot's maximum may be, and still be the highest in all the data."""


def first_valid(problem: Problem, surface: Surface, starts: Starts) -> Point:
    for u in starts.candidates():
        point = surface.point(u)
        if point.value > -math.inf and problem.admits(problem.transform.constrain(u)):
            return point
    with np.errstate(all="ignore"):
        raise problem.explain_invalid(problem.transform.constrain(u))


def find_maximum(problem: Problem, given: Mapping[int, float], watch: Watcher | None = None) -> Optimum:
    spec, likelihood = problem.spec, problem.likelihood
    surface, units, optima = Objective(likelihood, problem.transform), len(likelihood.weights), []
    if units > 4 * _PILOT_UNITS and spec.iterate > 2:
        chosen = np.random.default_rng(1).choice(units, max(_PILOT_UNITS, units // 30), replace=False)
        optima = _from_pilot(problem, surface, chosen, given, watch)
    if not optima:
        starts = Starts(problem, likelihood, given)
        start = first_valid(problem, surface, starts)
        first = maximise_and_check(surface, start, starts.centre, spec.iterate, problem.tolerance, watch)
        optima = [first, *further_optima(problem, starts, first, watch)]
    return chosen_among(optima, given)


def chosen_among(optima: list[Optimum], given: Mapping[int, float]) -> Optimum:
    """Whoever gives starting values gets the maximum that they lead to, and is told of a higher one."""
    if not given:
        return highest_of(optima)
    first = beside(optima[0], optima)
    return replace(first, other_maxima=tuple(gap for gap in first.other_maxima if gap < 0))


def _from_pilot(
    problem: Problem, surface: Surface, chosen: Indices, given: Mapping[int, float], watch: Watcher | None
) -> list[Optimum]:
    """The search is done on a part of the data, and all the data are climbed only from its distinct best maxima."""
    pilot = problem.likelihood.subset(np.sort(chosen[:_PILOT_UNITS]))
    small, starts = Objective(pilot, problem.transform), Starts(problem, pilot, given)
    first = maximise_and_check(
        small, first_valid(problem, small, starts), starts.centre, problem.spec.iterate, problem.tolerance
    )
    trials = [first, *further_optima(problem, starts, first, None)]
    rivals, highest = [chosen_among(trials, given)], highest_of(trials).point.value
    for trial in sorted(trials, key=lambda attempt: -attempt.point.value):
        is_new = all(abs(trial.point.value - rival.point.value) > 1e-3 for rival in rivals)
        if trial.converged and is_new and trial.point.value > highest - _RIVAL_IN_A_PILOT and len(rivals) < 3:
            rivals.append(trial)
    optima = []
    for trial in rivals:
        u = trial.point.u
        # What is on a boundary in the pilot need not be in all the data.
        start = surface.point(_nearer(problem, chosen, u - trial.geometry.along_flat(u - trial.centre)))
        if trial.converged and start.value > -math.inf:
            optimum = maximise_and_check(surface, start, trial.centre, problem.spec.iterate, problem.tolerance, watch)
            optima.append(replace(optimum, start=trial.start))
        elif not optima:
            break
    return optima


def _nearer(problem: Problem, chosen: Indices, u: Floats) -> Floats:
    """A few steps on a larger part of the data cost less than the one on all of them that they save."""
    if len(chosen) < 2 * _PILOT_UNITS:
        return u
    larger = Objective(problem.likelihood.subset(np.sort(chosen)), problem.transform)
    start = larger.point(u)
    return maximise(larger, start, 2, follow_valleys=False).point.u if start.value > -math.inf else u


def further_optima(problem: Problem, starts: Starts, first: Optimum, watch: Watcher | None) -> list[Optimum]:
    """Where climbs from other starts end. A model that is known to be concave has none."""
    spec, surface = problem.spec, first.surface
    if not problem.needs_further_starts or not spec.iterate or (spec.has("iterate") and not first.converged):
        return []
    optima = [first]

    def climb_from(candidates: Iterator[Floats], most: int) -> None:
        limit = len(optima) + most
        for u in candidates:
            point = surface.point(u)
            if point.value > -math.inf and problem.admits(problem.transform.constrain(u)):
                steps = min(spec.iterate, _STEPS_FROM_A_FURTHER_START)
                optima.append(maximise_and_check(surface, point, first.centre, steps, problem.tolerance, watch))
            if len(optima) >= limit:
                break

    climb_from(separated_starts(problem, starts.likelihood), 12)
    is_doubtful = not first.converged or (first.climb.met_saddle and _is_bent_by_itself(problem, starts, first))
    if is_doubtful and problem.gains_from_random_starts and not starts.given:
        climb_from(starts.jittered(5 * _RANDOM_STARTS), _RANDOM_STARTS)
    climb_from(starts_across_ranges(problem, highest_of(optima)), 8)
    return optima[1:]


def _is_bent_by_itself(problem: Problem, starts: Starts, optimum: Optimum) -> bool:
    """The map behind a constraint bends even a concave log-likelihood, and that makes no second maximum."""
    if not problem.transform.constraints:
        return True
    for u in (optimum.start, (optimum.start + optimum.point.u) / 2):
        jacobian = problem.transform.jacobian(u)
        hessian = jacobian.T @ starts.likelihood.totals(problem.transform.constrain(u)).hessian @ jacobian
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).max() > 1e-8 * np.abs(hessian).max():
            return True
    return False
