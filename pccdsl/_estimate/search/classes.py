"""The search of a model with latent classes, whose likelihood as a rule has many maxima.

The classes are first fitted as one. A start then divides the groups among the classes, takes the M step of the EM
algorithm for that division, and climbs from there by Newton's method. The divisions are made from the groups' scores
under the common fit, which say for any family in which way a group differs from the rest. Starts are added until the
best maximum has been reached several times, and new maxima have become rare.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pccdsl._arrays import Floats, Indices, Unconstrained, UserCoefficients
from pccdsl._errors import counted
from pccdsl._estimate.inference.classes import mean_shares
from pccdsl._estimate.inference.diagnostics import Diagnostic, interior_point
from pccdsl._estimate.optimiser.newton import Climb, maximise
from pccdsl._estimate.optimiser.objective import Objective, surface_of
from pccdsl._estimate.optimiser.optimum import Optimum, maximise_and_check
from pccdsl._estimate.optimiser.tolerances import TOLERANCES
from pccdsl._estimate.search.climbing import climb
from pccdsl._estimate.search.effects import start_with_effects
from pccdsl._estimate.search.maxima import PILOT_UNITS
from pccdsl._estimate.search.starts import Starts, first_valid, neutral_point
from pccdsl._estimate.search.strategy import Search
from pccdsl._expand.symbols import distinct_parts
from pccdsl._likelihood.engine import Likelihood, Purpose
from pccdsl._likelihood.integrators.classes import mixture_in
from pccdsl._likelihood.problem import Problem

_FEWEST_STARTS, _STARTS_AMONG_RIVALS, _MOST_STARTS = 10, 30, 100
"""The first number serves where all starts agree. Where they do not, there are at least the second."""
_FEWEST_STARTS_WITH_A_MASS = 4
"""Under mass() the classes are values of one number, which cannot divide the groups in many ways."""
_TIMES_REACHED, _MOST_SEEN_ONCE = 4, 0.1
"""The search may end once the best maximum has been reached so often, and this share of the starts at most has ended at
a maximum that no other has. That share estimates the chance that one more start finds a new one (Good 1953)."""
_CLOSE_RIVAL = 10.0
"""Only maxima within this of the best count as new ones, since many poor maxima are no sign of a better one."""
_MOST_WORK = 2e8
"""Beyond the fewest starts, none is begun once the starts times the work of a step exceed this: about a minute."""
_M_STEPS, _STEPS_OF_A_CLIMB = 4, 150
"""Newton steps for the M step, which need not be exact, and for the climb from it."""
_SMALL_GAIN, _SAME_END = 1e-5, 0.005
"""A start's climb ends at this gain for each step. Two ends within the second number count as one maximum."""
_BLUR = 0.05
"""The part of a group that is spread over all classes in a division, so that no probability starts at 0 or 1."""
_MOST_FINISHED = 4
"""How many of the highest ends may be climbed to the top, if the higher ones prove to be no maxima. As many again may
be of those that several starts reached, since each collapse of a class onto a few rows ends at a value of its own."""
_LARGEST_SCORE = 4.0
"""Standardised scores are squeezed within this, so that no division is of one outlier against the rest."""


@dataclass(frozen=True)
class Account:
    """What the search says of its starts."""

    note: str
    doubt: Diagnostic | None = None


def best_of_many_starts(
    search: Search, problem: Problem, given: Mapping[int, float]
) -> tuple[Problem, Optimum, Account | None]:
    """Find the highest maximum, and number its classes. Starting values that tell classes apart are followed."""
    is_directed = _tells_classes_apart(problem, given) or not problem.spec.iterate
    problem, common = _fitted_as_one(problem, {} if is_directed else given)
    centre, problem = neutral_point(problem), problem.planned(common, Purpose.CLIMB)
    if is_directed:
        start = Starts(problem, problem.likelihood, given).with_given(common)
        if not surface_of(problem).value(start) > -math.inf:
            start = first_valid(problem, surface_of(problem), Starts(problem, problem.likelihood, given)).u
        directed = climb(search, problem, start, centre)
        if not problem.spec.iterate:
            return *directed, None
    likelihood, units = problem.integrated, len(problem.integrated.weights)
    if is_pilot := units > 2 * PILOT_UNITS:
        likelihood = likelihood.subset(np.sort(np.random.default_rng(1).choice(units, PILOT_UNITS, replace=False)))
    ends = _ends(search, problem, likelihood, common)
    maxima = _distinct([end.point.value for end in ends])
    finished: list[tuple[Problem, Optimum, float]] = []
    repeated = [value for value, times in maxima.items() if times > 1]
    for value in sorted({*list(maxima)[:_MOST_FINISHED], *repeated[:_MOST_FINISHED]}, reverse=True):
        lead = max((reached for _, each, reached in finished if each.converged), default=-math.inf) - value
        if lead > (TOLERANCES.rival_in_a_pilot if is_pilot else 0):
            break
        # On a level ridge, the end nearest the centre shows that it is one. Another might pass for a boundary.
        alike = [end.point.u for end in ends if 0 <= value - end.point.value < _SAME_END]
        u = min(alike, key=lambda each: float(np.abs(each - centre).max()))
        if surface_of(problem).value(u := _off_the_limits(u, centre, problem) if is_pilot else u) > -math.inf:
            finished.append((*climb(search, problem, u, centre), value))
    if not finished:
        return *(directed if is_directed else climb(search, problem, common, centre)), None
    best, optimum, reached = max(finished, key=lambda each: (each[1].converged, each[1].point.value))
    if is_directed:
        gap = directed[1].point.value - optimum.point.value
        is_lower = optimum.converged and gap < -TOLERANCES.same_maximum
        return directed[0], replace(directed[1], other_maxima=(gap,) if is_lower else ()), None
    account = _account(problem, maxima, reached, is_pilot)
    return *_numbered_by_share(search, best, optimum), account


def _off_the_limits(u: Unconstrained, centre: Unconstrained, problem: Problem) -> Unconstrained:
    """Move bounded coordinates back from their limits, since what is on one in a pilot need not be in all the data."""
    inner, free = u.copy(), len(problem.transform.free)
    inner[free:] = np.clip(u[free:], centre[free:] - 10, centre[free:] + 10)
    return inner if surface_of(problem).value(inner) > surface_of(problem).value(u) else u


def _m_step(problem: Problem, likelihood: Likelihood, memberships: Floats | None = None) -> Objective:
    """Make the function that the M step maximises. By default every group is in all classes alike."""
    mixture = mixture_in(likelihood)
    memberships = np.ones((len(mixture.classes), len(mixture.weights))) if memberships is None else memberships
    return Objective(problem.penalising(mixture.given(memberships)), problem.transform)


def _fitted_as_one(problem: Problem, given: Mapping[int, float]) -> tuple[Problem, Unconstrained]:
    """Fit every class to all the groups. Interchangeable classes then each have the fit of a model without classes."""

    def fitted(problem: Problem, given: Mapping[int, float], u: Unconstrained | None = None) -> tuple[Problem, Optimum]:
        likelihood, units = problem.integrated, len(problem.integrated.weights)
        if units > 2 * PILOT_UNITS:
            likelihood = likelihood.subset(np.linspace(0, units - 1, PILOT_UNITS).astype(np.intp))
        surface = _m_step(problem, likelihood)
        starts = Starts(problem, surface.likelihood, given)
        start = first_valid(problem, surface, starts) if u is None else surface.point(u)
        return problem, maximise_and_check(surface, start, starts.centre, _STEPS_OF_A_CLIMB, problem.tolerance)

    points = None
    if problem.integrator.is_costly:
        problem, points = start_with_effects(problem, fitted, given)
    return problem, interior_point(fitted(problem, given, points and points[0])[1], 3)


def _ends(search: Search, problem: Problem, likelihood: Likelihood, common: Unconstrained) -> list[Climb]:
    """Climb from one division after another, until the maxima seem to be known, or as often as starts() says."""
    surface, spec = Objective(problem.penalising(likelihood), problem.transform), problem.spec
    assert spec.classes is not None
    work = problem.work_of_a_step * len(likelihood.weights) / len(problem.integrated.weights)
    fewest = _FEWEST_STARTS_WITH_A_MASS if spec.classes.mass else _FEWEST_STARTS
    most = spec.starts if spec.has("starts") else int(np.clip(_MOST_WORK / work, fewest, _MOST_STARTS))
    ends: list[Climb] = []
    divisions = _Divisions(problem, likelihood, common)
    for number in range(2 * most):
        best = max(ends, key=lambda end: (end.settled, end.point.value)).point.u if ends else None
        m_step = _m_step(problem, likelihood, divisions.drawn(number, best))
        if (start := m_step.point(common)).value > -math.inf:
            start = surface.point(maximise(m_step, start, _M_STEPS, follow_valleys=False, enough=0.1).point.u)
        if start.value > -math.inf:
            end = maximise(surface, start, min(spec.iterate, _STEPS_OF_A_CLIMB), search.watch, enough=_SMALL_GAIN)
            ends += [end] if problem.admits(end.point.u) else []
        maxima = _distinct([end.point.value for end in ends if end.settled])
        is_enough = len(ends) >= (fewest if len(maxima) == 1 else _STARTS_AMONG_RIVALS) and _seem_known(maxima)
        if len(ends) >= most or (is_enough and not spec.has("starts")):
            break
    return ends


def _distinct(values: Sequence[float]) -> Counter[float]:
    """Count how often each maximum was reached, the highest first."""
    reached: Counter[float] = Counter()
    for value in sorted(values, reverse=True):
        reached[next((seen for seen in reached if seen - value < _SAME_END), value)] += 1
    return reached


def _seem_known(maxima: Counter[float]) -> bool:
    best = max(maxima, default=-math.inf)
    seen_once = sum(times == 1 and best - value < _CLOSE_RIVAL for value, times in maxima.items())
    return maxima[best] >= _TIMES_REACHED and seen_once <= _MOST_SEEN_ONCE * maxima.total()


class _Divisions:
    """Random divisions of the groups among the classes, as memberships of classes × groups."""

    def __init__(self, problem: Problem, likelihood: Likelihood, common: Unconstrained) -> None:
        self.problem, self.mixture = problem, mixture_in(likelihood)
        # The seed is arbitrary, and fixed so that a fit can be repeated.
        self.random, self.count = np.random.default_rng(1950), len(self.mixture.classes)
        self.chances = self.mixture.weights / self.mixture.weights.sum()
        with np.errstate(all="ignore"):
            scores = _m_step(problem, likelihood).likelihood.scores(problem.scaled(common))
            scores = np.nan_to_num(problem.transform.jacobian(common).T @ scores, posinf=0, neginf=0)
        scores -= (scores @ self.chances)[:, None]
        sizes = np.sqrt(scores**2 @ self.chances)
        standard = scores[sizes > 1e-9] / sizes[sizes > 1e-9, None]
        # The classes' copies of one parameter have the same scores, and count once.
        firsts = np.unique(standard[:, :50].round(4) + 0.0, axis=0, return_index=True)[1]
        self.scores = _LARGEST_SCORE * np.tanh(standard[np.sort(firsts)] / _LARGEST_SCORE)

    def drawn(self, number: int, best: Unconstrained | None) -> Floats:
        """Take the kinds of division in turn. Some rework that of the `best` end so far."""
        if self.mixture.classes.spec.mass:
            # These classes are values of one number, so a start says how large that is likely to be.
            decay = self.random.exponential(10 / self.count)
            return np.outer(np.exp(-decay * np.arange(self.count)), np.ones(len(self.chances)))
        if number % 5 == 4 and best is not None:
            return self._with_a_class_narrowed(best, number // 5)
        if number % 3 == 2 and best is not None and self.count > 2:
            memberships = self._with_a_class_moved(best)
        else:
            kind = (self._around_centres, self._along_a_line, self._at_random)[(number - number // 3) % 3]
            memberships = 1.0 * (kind() == np.arange(self.count)[:, None])
        return np.asarray((1 - _BLUR) * memberships + _BLUR * memberships.mean(axis=1, keepdims=True) + 1e-6)

    def _around_centres(self) -> Indices:
        """Choose groups as centres by k-means++, in randomly weighted scores, and take up to two steps of k-means."""
        points, nearest = (self.random.exponential(size=(len(self.scores), 1)) * self.scores).T, 1.0 + 0 * self.chances
        centres = []
        for _ in range(self.count):
            chances = self.chances * (nearest + 1e-12)
            centres.append(points[self.random.choice(len(points), p=chances / chances.sum())])
            distances = ((points - centres[-1]) ** 2).sum(axis=1)
            nearest = distances if len(centres) == 1 else np.minimum(nearest, distances)
        for _ in range(self.random.integers(1, 4)):
            chosen = np.array([((points - centre) ** 2).sum(axis=1) for centre in centres]).argmin(axis=0)
            weights = (chosen == np.arange(self.count)[:, None]) * self.chances + 1e-300
            centres = list(weights @ points / weights.sum(axis=1, keepdims=True))
        return np.asarray(chosen)

    def _along_a_line(self) -> Indices:
        return self.random.permutation(self.count)[self._cut(self.chances, self.count)]

    def _cut(self, weights: Floats, parts: int) -> Indices:
        """Cut the groups into parts of random weight, along a random direction that leans to where they vary most."""
        centred = self.scores - (self.scores @ weights / weights.sum())[:, None]
        direction = self.random.normal(size=len(centred))
        for _ in range(self.random.integers(3)):
            direction = centred @ (weights * (direction @ centred)) / weights.sum()
        order, below = np.argsort(direction @ centred, kind="stable"), np.empty(len(weights))
        below[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        return np.searchsorted(self.random.dirichlet(np.full(parts, 1.5)).cumsum()[:-1], below)

    def _at_random(self) -> Indices:
        return self.random.integers(self.count, size=len(self.chances))

    def _with_a_class_narrowed(self, best: Unconstrained, turn: int) -> Floats:
        """Leave one class only the half of its groups that it fits best. No other division starts a narrow class."""
        scaled = self.problem.scaled(best)
        memberships = np.nan_to_num(self.mixture.posterior(scaled)) + 1e-6
        narrowed = np.argsort(memberships @ self.chances, kind="stable")[turn % self.count]
        is_narrowed = np.arange(self.count)[:, None] == narrowed
        order = np.argsort(-self.mixture.given(is_narrowed + 0 * memberships).values(scaled), kind="stable")
        taken = np.cumsum((memberships[narrowed] * self.chances)[order])
        memberships[narrowed, order[taken > taken[-1] / 2]] = 1e-12
        return np.asarray(memberships / memberships.sum(axis=0))

    def _with_a_class_moved(self, best: Unconstrained) -> Floats:
        """Dissolve one class, and split another in two, as in split-and-merge EM (Ueda et al. 2000)."""
        memberships = np.nan_to_num(self.mixture.posterior(self.problem.scaled(best))) + 1e-12
        dissolved, split = self.random.choice(self.count, 2, replace=False)
        memberships[dissolved] = 0
        memberships /= memberships.sum(axis=0)
        memberships[dissolved] = memberships[split] * self._cut(memberships[split] * self.chances, 2)
        memberships[split] -= memberships[dissolved]
        return memberships


def _account(problem: Problem, maxima: Counter[float], best: float, is_pilot: bool) -> Account:
    starts, times, weight = maxima.total(), maxima[best], problem.sample.unit_weight
    note = f"The best maximum was reached from {times} of {counted(starts, 'start')}"
    note += f", on a sample of {PILOT_UNITS:,}" if is_pilot else ""
    if lower := [value for value in maxima if value < best]:
        note += f"; the next is {(best - lower[0]) * weight:.3g} lower"
    if higher := sum(count for value, count in maxima.items() if value > best and not is_pilot):
        note += f". {higher} went higher without finding a maximum, as when a class collapses onto a few rows"
    sound = Counter({value: count for value, count in maxima.items() if value <= best})
    if len(sound) == 1 or (_seem_known(sound) and times > starts * _MOST_SEEN_ONCE):
        return Account(f"{note}.")
    message = (
        f"The starts ended at {len(sound)} different maxima, and only {times} of {starts} at the best, so a higher one "
        f"may have been missed. Try starts({max(5 * starts, 50)}), or fewer classes."
    )
    return Account(f"{note}.", Diagnostic("several_maxima", [], message))


# The numbering of interchangeable classes.


def _counterparts(problem: Problem, one: int, other: int) -> Iterator[tuple[Indices, Indices | None]]:
    """Yield the coefficients of each equation that is one class's own, with those that have its role in the other.

    They are found where an expression was decided class by class. An equation may have no counterpart.
    """
    symbols, blocks = problem.model.expansion.symbols, problem.coefficients.blocks
    for branches in (each for each in symbols.by_class if one in each and other in each):
        first, second = (
            [symbols.equations[part] for part in distinct_parts([branches[number]]) if part in symbols.equations]
            for number in (one, other)
        )
        for own, others in ((first, second), (second, first)):
            for place, (parameter, element) in enumerate(own):
                positions = blocks[parameter].positions[element]
                if len(own) != len(others):
                    yield from [] if own[place] in others else [(positions, None)]
                elif len(match := blocks[others[place][0]].positions[others[place][1]]) == len(positions):
                    yield positions, match
                else:
                    yield positions, None


def _exchanged(problem: Problem, coefficients: Floats, one: int, other: int) -> UserCoefficients:
    """Exchange the coefficients of two classes. One that has no counterpart becomes NaN."""
    classes, exchanged = problem.model.expansion.symbols.classes, coefficients.copy()
    assert classes is not None
    for own, match in _counterparts(problem, one, other):
        exchanged[own] = np.nan if match is None else coefficients[match]
    blocks = problem.coefficients.blocks
    shares = next((block for block in blocks if block.parameter.full_name == classes.spec.share_name), None)
    if shares is not None:
        # With covariates, the first class is the base, whose coefficients are 0.
        has_base = shares.parameter.link is not None
        by_class = np.vstack([np.zeros((int(has_base), shares.shape[1])), shares.of(coefficients)])
        places = np.searchsorted(classes.numbers, [one, other])
        by_class[places] = by_class[places[::-1]]
        exchanged[shares.positions] = by_class[1:] - by_class[0] if has_base else by_class
    return UserCoefficients(exchanged)


def _tells_classes_apart(problem: Problem, given: Mapping[int, float]) -> bool:
    classes, stated = problem.model.expansion.symbols.classes, np.full(len(problem.coefficients), math.pi)
    assert classes is not None
    stated[list(given)] = list(given.values())
    pairs = itertools.pairwise(classes.numbers) if given and not classes.spec.mass else ()
    return any((_exchanged(problem, stated, *pair) != stated)[list(given)].any() for pair in pairs)


def _numbered_by_share(search: Search, problem: Problem, optimum: Optimum) -> tuple[Problem, Optimum]:
    """Sort the classes by falling share. Two are exchanged only if that leaves the likelihood as it is."""
    classes, surface, u = problem.model.effects.classes, surface_of(problem), optimum.point.u
    assert classes is not None
    if classes.spec.mass:
        return problem, optimum
    shares, value = mean_shares(problem, u), surface.value(u)
    for one, other in itertools.combinations(range(len(classes)), 2):
        if shares[other] > shares[one] * (1 + 1e-9):
            numbers = map(int, classes.numbers[[one, other]])
            moved = problem.unconstrained(_exchanged(problem, problem.user_coefficients(u), *numbers))
            if np.isfinite(moved).all() and abs(surface.value(moved) - value) < TOLERANCES.same_maximum:
                u, shares = moved, mean_shares(problem, moved)
    if u is optimum.point.u:
        return problem, optimum
    problem, renumbered = climb(search, problem, u, optimum.centre)
    return problem, renumbered.after(optimum.climb.iterations)
