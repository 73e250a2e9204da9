"""Starting values for any expression, and the errors that explain why none is valid.

Simple patterns are tried first, then a coordinate search over a list of values, and then random points.

A "constant" is an equation's intercept, the last column of its block's `positions`. A "pattern" is a guess at all the
constants at once. In `u` the free coordinates come first, in the order of `transform.free`, and then the constrained.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pccdsl._arrays import ScaledCoefficients, Unconstrained
from pccdsl._errors import Error, ModelError
from pccdsl._estimate.optimiser.objective import Point, Surface
from pccdsl._likelihood.coordinates.constraints import inside, per_coefficient, violation
from pccdsl._likelihood.engine import Likelihood, even_thresholds
from pccdsl._likelihood.invalid import InvalidRows
from pccdsl._likelihood.problem import Problem

_USUAL_VALUES = (0.0, 1.0, -1.0, 0.5, 0.1, -0.1, 0.01, -0.01)
_TRIAL_VALUES = (*_USUAL_VALUES, 1e-3, 1e-5, 3.0, -3.0, 10.0, -10.0, 100.0, -100.0, 1e4, -1e4, 1e7)
"""The values tried for a free coordinate. Its unit is unknown, so they span many magnitudes."""
_CONSTRAINED_TRIAL_VALUES = (-12.0, -8.0, -5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0, 8.0)
"""The values tried for a constrained coordinate, which is a logarithm or a logit."""
_RANDOM_TRIES = 60
"""The number of random points that are tried when no pattern serves. Each costs one value of the likelihood."""
_MOST_SEARCHED = 40
"""The most coordinates that the coordinate search varies, which bounds its cost in a large model."""
_ROUNDS = 3
"""The most passes of the coordinate search. More than one is needed, as a coordinate's best value depends on others."""
_JITTERS = (1.0, 0.3, 2.0, 1.0, 10.0, 0.03)
"""The sds of successive random points around the centre. They vary, since the coordinates' scale is unknown."""
_PLAUSIBLE_LOGLIK = -12.0
"""A pattern with at least this mean log-likelihood is used at once. Below it, a better start is sought first."""
_BELOW_A_NORMAL_FIT = 2.5
"""The mean log-likelihood of a normal distribution lies 1.42 below −ln sd. This allows about 1 more."""
_LONG_VECTOR = 15
"""From this many elements, a vector's constants are also tried all at one value."""
_CLEAR_GAIN = 0.5
"""The least rise in the mean log-likelihood for which the coordinate search leaves a valid start.

A slight one would trade a neutral start for an extreme one.
"""

Merit = tuple[int, float]
"""Minus the number of faults, and the mean log-likelihood. As tuples compare, a valid start beats any invalid one.

The faults are the impossible units and, if there are any, the model's `invalid_parts`. So `merit[0] == 0` means valid.
"""


def given_values(problem: Problem, init: Mapping[str, float]) -> dict[int, float]:
    """Collect the user's starting values by position. `init` overrides from(), which overrides init() in params()."""
    coefficients = problem.coefficients
    given: dict[int, float] = {}
    for block in coefficients.blocks:
        if block.parameter.init is not None:
            given |= dict(
                zip(block.positions.ravel().tolist(), per_coefficient(block, "init", block.parameter.init), strict=True)
            )
    for name, (value, place) in [*problem.spec.start.items(), *((name, (value, None)) for name, value in init.items())]:
        try:
            given[coefficients.position(str(name))] = float(value)
            if not math.isfinite(float(value)):
                raise ValueError(f"the starting value of {name} is not a finite number")
        except (ValueError, TypeError) as fault:
            raise (place.error(str(fault)) if place else ModelError(f"init: {fault}")) from None
    return {position: value for position, value in given.items() if position not in problem.transform.held}


class Starts:
    """Proposes starts in unconstrained coordinates, each with the user's `given` values put in.

    `centre` is the neutral point, and `constants` are the positions of the unconstrained constants.
    """

    def __init__(self, problem: Problem, likelihood: Likelihood, given: Mapping[int, float]) -> None:
        self.problem, self.likelihood, self.given = problem, likelihood, given
        self.rows_in_a_unit = len(problem.sample.weights) / len(problem.sampling_units()[0])
        transform = problem.transform
        scaled = transform.constrain(np.zeros(transform.size))
        self.constants: list[int] = []
        self.neutral = scaled.copy()
        for block in problem.coefficients.blocks:
            parameter, constants = block.parameter, block.positions[:, -1]
            if parameter.ordered and not parameter.is_bounded and parameter.fixed is None:
                thresholds = problem.by_row.starting_thresholds(block, self.neutral)
                scaled[constants] = transform.units.origins[constants] + transform.units.sizes[constants] * thresholds
            self.constants += [position for position in constants if position in transform.free]
        self.centre = inside(transform, scaled)

    def with_given(self, u: Unconstrained) -> Unconstrained:
        """Put the user's starting values into `u`, and rescale the rest of a simplex so that it sums to 1."""
        if not self.given:
            return u
        values = self.problem.user_coefficients(u)
        values[list(self.given)] = list(self.given.values())
        for block in self.problem.coefficients.blocks:
            positions = block.positions.ravel()
            rest = [position for position in positions if position not in self.given]
            if block.parameter.simplex and 0 < len(rest) < len(positions):
                values[rest] *= (1 - values[positions].sum() + values[rest].sum()) / values[rest].sum()
            if len(rest) < len(positions) and (fault := violation(block, values[positions])):
                raise block.parameter.span.error(f"the starting values of '{block.parameter.name}' {fault}")
        return self.problem.unconstrained(values)

    def _merit(self, u: Unconstrained) -> Merit:
        """Score a start: fewer impossible units count first, and then a higher mean log-likelihood."""
        with np.errstate(all="ignore"):
            scaled = self.problem.scaled(u)
            values = self.likelihood.values(scaled)
            valid = np.isfinite(values)
            weights = self.likelihood.weights
            faults = 0 if valid.all() else int((~valid).sum()) + self.problem.by_row.invalid_parts(scaled)
            return -faults, float(weights[valid] @ values[valid] / weights.sum() / self.rows_in_a_unit)

    def _patterns(self) -> Iterator[Unconstrained]:
        """Yield the centre, and then points whose constants look like thresholds, shares or scales."""
        yield self.centre
        places = np.searchsorted(self.problem.transform.free, self.constants)
        if not len(places):
            return
        # A long vector of hazards must move as one: no single element makes a clear gain.
        long_vectors = [block.positions for block in self.problem.coefficients.blocks if block.shape[0] >= _LONG_VECTOR]
        if long_vectors and (in_one := np.isin(self.constants, np.concatenate(long_vectors, axis=None))).any():
            for value in (-3.0, 3.0, -6.0, 6.0):
                u = self.centre.copy()
                u[places[in_one]] = value
                yield u
        rising, by_vector = even_thresholds(len(places)), np.zeros(len(places))
        for block in self.problem.coefficients.blocks:
            in_block = np.isin(self.constants, block.positions)
            by_vector[in_block] = (
                self.problem.by_row.starting_thresholds(block, self.neutral)
                if in_block.sum() == block.shape[0] > 1
                else 0
            )
        shares = 1 / (1 + np.exp(-rising))
        unit = np.where(by_vector == 0, 1.0, by_vector)
        like_thresholds = by_vector, -by_vector, rising, -rising, unit
        for values in (*like_thresholds, 1 / (len(places) + 1), shares, 1.0, 0.5, np.exp(rising), 1 - shares):
            u = self.centre.copy()
            u[places] = values
            yield u

    def jittered(self, count: int) -> Iterator[Unconstrained]:
        """Yield random points around the centre. Every fourth moves only upward, in case values must be positive."""
        # The seed is arbitrary, and fixed so that a fit can be repeated.
        random = np.random.default_rng(20220158)
        for number in range(count):
            spread = _JITTERS[number % len(_JITTERS)]
            noise = random.normal(size=len(self.centre)) * spread
            yield self.with_given(Unconstrained(self.centre + (np.abs(noise) if number % 4 == 3 else noise)))

    def candidates(self) -> Iterator[Unconstrained]:
        """Yield starts, the most promising first. The last may be invalid, and serves to explain the failure."""
        tried = []
        if sizes := self.problem.shape.typical_sizes:
            tried.append(self._to_the_size_of_the_outcome(sizes))
            if tried[-1][0][0] == 0:
                yield tried[-1][1]
        for u in map(self.with_given, self._patterns()):
            tried.append((self._merit(u), u))
            if tried[-1][0] >= (0, _PLAUSIBLE_LOGLIK):
                yield u
        best = max(tried, key=lambda attempt: attempt[0])
        tried.append(self._coordinate_search(*best))
        if tried[-1][0][0] == 0:
            yield tried[-1][1]
        scattered = [(self._merit(u), u) for u in self.jittered(_RANDOM_TRIES)]
        tried += [*scattered, self._coordinate_search(*max(scattered, key=lambda attempt: attempt[0]))]
        tried.sort(key=lambda attempt: attempt[0] if attempt[0][0] == 0 else (attempt[0][0], 0.0), reverse=True)
        yield from (u for merit, u in tried if merit[0] == 0)
        yield tried[0][1]

    def _to_the_size_of_the_outcome(self, sizes: Sequence[float]) -> tuple[Merit, Unconstrained]:
        """Search values on the outcome's scale. A constant may be a location, a scale or a rate, or the log of one."""
        transform = self.problem.transform
        logs = [sign * math.log(abs(size)) for size in sizes for sign in (1, -1)]
        trial_values = dict.fromkeys(
            np.searchsorted(transform.free, self.constants).tolist(), (*sizes, *logs, 1 / sizes[0])
        )
        trial_values |= dict.fromkeys(range(len(transform.free), transform.size), tuple(logs))
        start = self.with_given(self.centre)
        # The last size is the outcome's spread, so `logs[-2]` is its logarithm. A start will do that fits about as well
        # as a normal distribution.
        return self._coordinate_search(self._merit(start), start, trial_values, -logs[-2] - _BELOW_A_NORMAL_FIT)

    def _coordinate_search(
        self,
        merit: Merit,
        u: Unconstrained,
        trial_values: Mapping[int, Sequence[float]] | None = None,
        enough: float = math.inf,
    ) -> tuple[Merit, Unconstrained]:
        """Improve one coordinate at a time over its `trial_values`, until the mean log-likelihood is `enough`."""
        free = len(self.problem.transform.free)
        trial_values = trial_values or {
            position: _TRIAL_VALUES if position < free else _CONSTRAINED_TRIAL_VALUES for position in range(len(u))
        }
        searched, last_gain = list(trial_values.items())[:_MOST_SEARCHED], -1
        for turn, (position, own_values) in enumerate(searched * _ROUNDS):
            # Once the others have had their turn without a gain, a coordinate would only try the same points again.
            if turn >= max(len(searched), last_gain + len(searched)):
                break
            for value in own_values:
                if merit >= (0, enough):
                    return merit, u
                trial = self.with_given(Unconstrained(np.where(np.arange(len(u)) == position, value, u)))
                # From an invalid start, only fewer faults count.
                if (trial_merit := self._merit(trial)) > (
                    merit[0],
                    merit[1] + _CLEAR_GAIN if merit[0] == 0 else math.inf,
                ):
                    merit, u, last_gain = trial_merit, trial, turn
        return merit, u


def first_valid(problem: Problem, surface: Surface, starts: Starts) -> Point:
    """Return the first of the candidates at which the model is valid, or else say why there is none."""
    for u in starts.candidates():
        point = surface.point(u)
        if point.value > -math.inf and problem.admits(u):
            return point
    raise invalid_start_error(problem, u)


def invalid_start_error(problem: Problem, u: Unconstrained) -> Error:
    """Explain why the log-likelihood, or one of its derivatives, is not a finite number at `u`."""
    table, distinct = problem.sample.selection.table, problem.distinct
    with np.errstate(all="ignore"):
        scaled = problem.scaled(u)
        by_class = problem.invalid_rows(scaled)
        if not (bad := np.asarray(by_class.any(axis=0))).any():
            return _invalid_derivatives_error(problem, scaled)
        row = int(bad.argmax()) + len(bad) * int(by_class[:, bad.argmax()].argmax())
        first = problem.in_every_class.rows.take(slice(row, row + 1))
        flags = bad if distinct is None else bad[distinct]
        error = problem.model.explain(InvalidRows(table, problem.outcome, flags, first, scaled))
    place = table.place(int(flags.argmax()))
    return error or ModelError(f"{place}: no starting values were found at which this row is possible; give init()")


def _invalid_derivatives_error(problem: Problem, scaled: ScaledCoefficients) -> Error:
    cause = "the log-likelihood has no finite derivatives at any starting values tried"
    bad = np.asarray(~np.isfinite(problem.by_row.scores(scaled)).all(axis=0))
    if not bad.any():
        return ModelError(f"{cause}; give init()")
    row = int((bad if problem.distinct is None else bad[problem.distinct]).argmax())
    advice = problem.model.advice_on_derivatives(problem.outcome.take(np.array([row])))
    return ModelError(f"{problem.sample.selection.table.place(row)}: {cause}; {advice}")


def neutral_point(problem: Problem) -> Unconstrained:
    """Return the unconstrained point from which every boundary is far."""
    return Starts(problem, problem.likelihood, {}).centre
