"""The search for the highest maximum: a first climb, further starts where they can matter, and starts(n)."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product

import numpy as np

from pccdsl._arrays import Indices, Unconstrained
from pccdsl._errors import counted, listing
from pccdsl._estimate.optimiser.newton import Watcher, curvature_scale, maximise
from pccdsl._estimate.optimiser.objective import Held, Objective, Surface, surface_of
from pccdsl._estimate.optimiser.optimum import Optimum, beside, highest_of, maximise_and_check
from pccdsl._estimate.optimiser.tolerances import TOLERANCES
from pccdsl._estimate.search.climbing import climb
from pccdsl._estimate.search.exchangeable import separated_starts
from pccdsl._estimate.search.ranges import starts_across_ranges, starts_off_plateaus
from pccdsl._estimate.search.starts import Starts, first_valid
from pccdsl._estimate.search.strategy import FamilyProblem, Search
from pccdsl._likelihood.coordinates.constraints import Bounded
from pccdsl._likelihood.problem import Problem

PILOT_UNITS = 12_000
"""On far larger data, starts are compared on a sample of this many units, which trades accuracy for speed."""
_RANDOM_STARTS = 6
"""The number of climbs from random points, if the first climb fails or finds the likelihood not concave."""
_STEPS_FROM_A_FURTHER_START = 100
"""The most Newton steps from each further start, so that one that drifts without end costs a bounded time."""
_TRIES_FOR_EACH = 20
"""The random points drawn for each of starts(n), at most. In some models most of them are not valid."""
_SPREADS = (1.0, 3.0, 0.5, 10.0)
"""The sds of those points, in one observation's standard errors. They are taken in turn, to search near and far."""
_NARROWINGS = (-2.0, -3.5, 2.0, 3.5)
"""Changes in the logarithm of a spread: factors of 7 and 33. Both signs are needed, as it may be a rate or a shape."""


def find_maximum(search: Search, problem: FamilyProblem, given: Mapping[int, float]) -> tuple[FamilyProblem, Optimum]:
    """Climb from the general starts. The problem is returned in the coordinates that the optimum is in."""
    spec, watch, early_steps = problem.spec, search.watch, search.strategy.steps_before_reparameterising
    surface, units = surface_of(problem), len(problem.likelihood.weights)
    if units > 4 * PILOT_UNITS and spec.iterate > 2 and not early_steps:
        chosen = np.random.default_rng(1).choice(units, max(PILOT_UNITS, units // 30), replace=False)
        if optima := _from_pilot(problem, surface, chosen, given, watch):
            return problem, chosen_among(optima, given)
    starts = Starts(problem, problem.likelihood, given)
    start, centre, spent = first_valid(problem, surface, starts), starts.centre, 0
    if early_steps:
        early = maximise(surface, start, min(spec.iterate, early_steps), watch)
        problem, u, centre = search.strategy.reparameterised(problem, early.point.u, centre)
        surface = surface_of(problem)
        start, spent = surface.point(u), early.iterations
    first = maximise_and_check(surface, start, centre, spec.iterate - spent, problem.tolerance, watch).after(spent)
    return problem, chosen_among([first, *further_optima(problem, starts, first, watch)], given)


def chosen_among(optima: list[Optimum], given: Mapping[int, float]) -> Optimum:
    """Choose the highest optimum. If the user gave starting values, keep the first, and record any higher ones."""
    if not given:
        return highest_of(optima)
    first = beside(optima[0], optima)
    return replace(first, other_maxima=tuple(gap for gap in first.other_maxima if gap < 0))


def _from_pilot(
    problem: Problem, surface: Surface, chosen: Indices, given: Mapping[int, float], watch: Watcher | None
) -> list[Optimum]:
    """Search a pilot sample, and then climb all the data only from the pilot's best distinct maxima."""
    pilot = problem.likelihood.subset(np.sort(chosen[:PILOT_UNITS]))
    small, starts = Objective(pilot, problem.transform), Starts(problem, pilot, given)
    first = maximise_and_check(
        small, first_valid(problem, small, starts), starts.centre, problem.spec.iterate, problem.tolerance
    )
    trials = [first, *further_optima(problem, starts, first, None)]
    rivals, highest = [chosen_among(trials, given)], highest_of(trials).point.value
    for trial in sorted(trials, key=lambda attempt: -attempt.point.value):
        is_new = all(abs(trial.point.value - rival.point.value) > TOLERANCES.same_maximum for rival in rivals)
        if trial.converged and is_new and trial.point.value > highest - TOLERANCES.rival_in_a_pilot and len(rivals) < 3:
            rivals.append(trial)
    optima = []
    for trial in rivals:
        u = trial.point.u
        # What is on a boundary in the pilot need not be in all the data.
        start = surface.point(_nearer(problem, chosen, Unconstrained(u - trial.geometry.along_flat(u - trial.centre))))
        if trial.converged and start.value > -math.inf:
            optimum = maximise_and_check(surface, start, trial.centre, problem.spec.iterate, problem.tolerance, watch)
            optima.append(replace(optimum, start=trial.start))
        elif not optima:
            break
    return optima


def _nearer(problem: Problem, chosen: Indices, u: Unconstrained) -> Unconstrained:
    """Take two steps on a larger sample. They cost less than the one step on all the data that they save."""
    if len(chosen) < 2 * PILOT_UNITS:
        return u
    larger = Objective(problem.likelihood.subset(np.sort(chosen)), problem.transform)
    start = larger.point(u)
    return maximise(larger, start, 2, follow_valleys=False).point.u if start.value > -math.inf else u


def further_optima(problem: Problem, starts: Starts, first: Optimum, watch: Watcher | None) -> list[Optimum]:
    """Climb from other starts: separated components, random points, plateaus' edges and parameters' ranges."""
    spec, surface = problem.spec, first.surface
    if problem.shape.has_one_maximum or not spec.iterate or (spec.has("iterate") and not first.converged):
        return []
    optima = [first]

    def climb_from(candidates: Iterator[Unconstrained], most: int) -> None:
        limit = len(optima) + most
        for u in candidates:
            point = surface.point(u)
            if point.value > -math.inf and problem.admits(u):
                steps = min(spec.iterate, _STEPS_FROM_A_FURTHER_START)
                optima.append(maximise_and_check(surface, point, first.centre, steps, problem.tolerance, watch))
            if len(optima) >= limit:
                break

    climb_from(separated_starts(problem, starts.likelihood), 12)
    # A bounded coordinate is flat at its limit, but a free one only where a term of the model has ceased to matter.
    is_on_a_plateau = first.geometry.is_on_plateau[: len(problem.transform.free)].any()
    is_doubtful = not first.converged or (
        first.climb.met_saddle and (is_on_a_plateau or _is_nonconcave_in_coefficients(problem, starts, first))
    )
    if is_doubtful and problem.shape.gains_from_random_starts and not starts.given:
        climb_from(starts.jittered(5 * _RANDOM_STARTS), _RANDOM_STARTS)
    climb_from(starts_off_plateaus(problem, highest_of(optima)), 8)
    climb_from(starts_across_ranges(problem, highest_of(optima)), 8)
    return optima[1:]


def _is_nonconcave_in_coefficients(problem: Problem, starts: Starts, optimum: Optimum) -> bool:
    """Say whether the log-likelihood itself is not concave, at the start or half way to the optimum.

    The map behind a constraint can make a concave log-likelihood non-concave, and that adds no second maximum.
    """
    if problem.integrator.groups is not None:
        return False  # With a random effect it is never concave near sd = 0, so a saddle there means nothing.
    if not problem.transform.constraints:
        return True
    for u in (optimum.start, Unconstrained((optimum.start + optimum.point.u) / 2)):
        jacobian = problem.transform.jacobian(u)
        hessian = jacobian.T @ starts.likelihood.totals(problem.scaled(u)).hessian @ jacobian
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).max() > 1e-8 * np.abs(hessian).max():
            return True
    return False


def from_many_starts(search: Search, problem: Problem, found: Optimum) -> tuple[Problem, Optimum, str]:
    """Climb from the random points of starts(n), of which `found` is one. Return the best end, and a note on all."""
    ends = [(problem, found)]
    for u in islice(_valid_starts(problem, found), problem.spec.starts - 1):
        ends.append(climb(search, problem, u, found.centre))
    best = highest_of([optimum for _, optimum in ends])
    # The usual search may have seen maxima that these did not.
    rise = best.point.value - found.point.value
    gaps = {
        *best.other_maxima,
        *(round(gap + rise, 3) for gap in found.other_maxima if abs(gap + rise) > TOLERANCES.same_maximum),
    }
    return (
        next(own for own, optimum in ends if optimum.climb is best.climb),
        replace(best, other_maxima=tuple(sorted(gaps))),
        _describe_ends([optimum for _, optimum in ends], best, problem.sample.unit_weight),
    )


def _valid_starts(problem: Problem, found: Optimum) -> Iterator[Unconstrained]:
    """Yield valid random starts, alternately around the optimum and around its start.

    They are spread as widely as one observation leaves a coefficient uncertain.
    """
    random, surface = np.random.default_rng(1977), surface_of(problem)
    unit = math.sqrt(surface.size) / curvature_scale(found.point, surface.size)
    is_constrained = np.arange(len(unit)) >= len(problem.transform.free)
    unit = np.where(is_constrained, 1.0, np.minimum(unit, 3 + np.abs(found.point.u)))
    narrowed = _narrowed(problem, found)
    for attempt in range(_TRIES_FOR_EACH * problem.spec.starts):
        if attempt % 2 and (narrow := next(narrowed, None)) is not None:
            yield narrow
        origin = np.where(is_constrained, found.centre, found.start) if attempt % 2 else found.point.u
        u = Unconstrained(origin + _SPREADS[attempt // 2 % len(_SPREADS)] * unit * random.normal(size=len(unit)))
        if surface.point(u).value > -math.inf and problem.admits(u):
            yield u


def _narrowed(problem: Problem, found: Optimum) -> Iterator[Unconstrained]:
    """Yield the optimum of a mixture with each component in turn made much narrower, or much wider.

    A tight cluster within a wider component is a maximum of its own, which random starts hardly ever hit. Which
    coefficient is a component's spread is not known, so each is tried that is a logarithm.
    """
    transform, u = problem.transform, found.point.u
    logs = [part for each, part in transform.parts if isinstance(each, Bounded) and each.upper == math.inf]
    coordinates = [coordinate for part in logs for coordinate in range(part.start, part.stop)]
    coordinates += np.searchsorted(transform.free, sorted(problem.shape.logarithms & set(transform.free))).tolist()
    for shift, coordinate in product(_NARROWINGS, coordinates if problem.shape.has_exchangeable_parts else ()):
        held = Held(found.surface, coordinate, u[coordinate] + shift)
        if (start := held.point(Unconstrained(np.delete(u, coordinate)))).value > -math.inf:
            # Left free, the spread would return before the other components had taken over its outlying rows.
            rest = maximise(held, start, _STEPS_FROM_A_FURTHER_START, enough=TOLERANCES.coarse_noise).point.u
            if problem.admits(narrow := held.whole(rest)):
                yield narrow


def _describe_ends(optima: Sequence[Optimum], best: Optimum, unit_weight: float) -> str:
    """Word the note on where the starts ended. One that stuck on a plateau, unlike the best, found no maximum."""
    reached: Counter[float] = Counter()
    sound = [each for each in optima if each.converged and each.geometry.flat.shape[1] <= best.geometry.flat.shape[1]]
    for value in sorted((optimum.point.value for optimum in sound), reverse=True):
        reached[next((seen for seen in reached if seen - value < TOLERANCES.same_maximum), value)] += 1
    maxima = listing(f"{value * unit_weight:.4f} ({counted(count, 'time')})" for value, count in reached.items())
    failed = len(optima) - reached.total()
    account = f"From {counted(len(optima), 'start')}, the search ended at {maxima or 'no maximum'}"
    return f"{account}; {failed} found no maximum." if failed else f"{account}."
