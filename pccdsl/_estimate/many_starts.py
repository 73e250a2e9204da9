"""starts(n): climbs from random points, and an account of where they end."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import counted, listing
from pccdsl._estimate.newton import Watcher, curvature_scale
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum, highest_of
from pccdsl._estimate.strategy import Strategy
from pccdsl._likelihood.problem import Problem

_TRIES_FOR_EACH = 20
_SPREADS = (1.0, 3.0, 0.5, 10.0)


def from_many_starts(
    problem: Problem, found: Optimum, strategy: Strategy[Any], watch: Watcher | None
) -> tuple[Problem, Optimum, str]:
    """The usual search, which `found` its optimum, counts as the first start."""
    ends = [(problem, found)]
    for u in islice(_valid_starts(problem, found), problem.spec.starts - 1):
        ends.append(strategy.climb(problem, u, found.centre, watch))
    best = highest_of([optimum for _, optimum in ends])
    # The usual search may have seen maxima that these did not.
    rise = best.point.value - found.point.value
    gaps = {*best.other_maxima, *(round(gap + rise, 3) for gap in found.other_maxima if abs(gap + rise) > 1e-3)}
    return (
        next(own for own, optimum in ends if optimum.climb is best.climb),
        replace(best, other_maxima=tuple(sorted(gaps))),
        _account([optimum for _, optimum in ends], best, problem.sample.unit_weight),
    )


def _valid_starts(problem: Problem, found: Optimum) -> Iterator[Floats]:
    """Spread as widely as one observation leaves a coefficient uncertain, and half of them back toward neutral."""
    random, surface = np.random.default_rng(1977), Objective(problem.likelihood, problem.transform)
    unit = math.sqrt(surface.size) / curvature_scale(found.point, surface.size)
    is_constrained = np.arange(len(unit)) >= len(problem.transform.free)
    unit = np.where(is_constrained, 1.0, np.minimum(unit, 3 + np.abs(found.point.u)))
    for attempt in range(_TRIES_FOR_EACH * problem.spec.starts):
        origin = np.where(is_constrained, found.centre, found.start) if attempt % 2 else found.point.u
        u = origin + _SPREADS[attempt // 2 % len(_SPREADS)] * unit * random.normal(size=len(unit))
        if surface.point(u).value > -math.inf and problem.admits(problem.transform.constrain(u)):
            yield u


def _account(optima: Sequence[Optimum], best: Optimum, unit_weight: float) -> str:
    """A search that stuck on a plateau, where the best is not on one, has found no maximum."""
    reached: Counter[float] = Counter()
    sound = [each for each in optima if each.converged and each.geometry.flat.shape[1] <= best.geometry.flat.shape[1]]
    for value in sorted((optimum.point.value for optimum in sound), reverse=True):
        reached[next((seen for seen in reached if seen - value < 1e-3), value)] += 1
    maxima = listing(f"{value * unit_weight:.4f} ({counted(count, 'time')})" for value, count in reached.items())
    failed = len(optima) - reached.total()
    account = f"From {counted(len(optima), 'start')}, the search ended at {maxima or 'no maximum'}"
    return f"{account}; {failed} found no maximum." if failed else f"{account}."
