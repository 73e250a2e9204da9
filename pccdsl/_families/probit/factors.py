"""Building up a factor model one factor at a time.

Its likelihood has a maximum for each set of patterns that the factors can settle on. A search that starts with all the
factors takes the patterns that are plainest at the start, which need not be those that add most.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._estimate.newton import Watcher
from pccdsl._estimate.objective import Objective
from pccdsl._families.probit.problem import ProbitProblem
from pccdsl._families.probit.refinement import approach, coarsest_rule

_STEPS_FOR_A_FACTOR = 60
_LEAST_UNIQUE_VARIANCE = 0.01
_PATTERNS = 4
_SHARES = (0.3, 0.6, 0.8, 0.9, 0.96)
_NEARLY_AS_MUCH = 0.6


def from_fewer_factors(problem: ProbitProblem, start: Floats, watch: Watcher | None) -> list[Floats]:
    """Starts that add a factor to the fit with one fewer: the best, and the next if it adds nearly as much."""
    assert problem.correlation_map is not None
    starts = _with_another_factor(problem, _with_loadings(problem, start, _loadings(problem, start)[:, :1] * 0), 0)
    for rank in range(1, problem.model.correlations.rank):
        smaller = problem.with_correlation_map(replace(problem.correlation_map, factors=rank))
        fitted = approach(smaller, starts[0], watch, _STEPS_FOR_A_FACTOR, enough=20).u
        starts = _with_another_factor(problem, fitted, rank)
    return starts


def _loadings(problem: ProbitProblem, u: Floats) -> Floats:
    return problem.model.correlations.loadings(problem.transform.constrain(u)[problem.model.correlation_positions])


def _with_loadings(problem: ProbitProblem, u: Floats, loadings: Floats) -> Floats:
    assert problem.correlation_map is not None
    u = u.copy()
    u[problem.correlation_part] = problem.correlation_map.unconstrain(problem.model.correlations.rotated(loadings), np)
    return u


def _with_another_factor(problem: ProbitProblem, u: Floats, rank: int) -> list[Floats]:
    """Along the patterns in which the log-likelihood rises fastest, within the variance that each response has left.

    The steepest need not rise furthest: many weak correlations have more slope than a few strong ones.
    """
    loadings = _loadings(problem, u)[:, :rank]
    explained = (loadings**2).sum(axis=1)
    # From a response that is explained fully, no slope leads back.
    loadings *= np.sqrt(np.minimum(1, (1 - _LEAST_UNIQUE_VARIANCE) / np.maximum(explained, 1e-9)))[:, None]
    room = np.sqrt(1 - (loadings**2).sum(axis=1))
    problem = problem.planned(u, replace(coarsest_rule(problem), is_rough=True))
    surface = Objective(problem.likelihood, problem.transform)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(problem.by_row.correlation_slopes(problem.transform.constrain(u)))

    def best_along(pattern: Floats) -> tuple[float, Floats]:
        widest, best = room * pattern / np.abs(pattern).max(), (-math.inf, u)
        for share in _SHARES:
            trial = _with_loadings(problem, u, np.column_stack([loadings, share * widest]))
            if (value := surface.value(trial)) < best[0]:
                break
            best = value, trial
        return best

    patterns = np.linalg.eigh(slopes * np.outer(room, room))[1].T[-_PATTERNS:]
    (highest, first), (next_highest, second), *_ = sorted(map(best_along, patterns), key=lambda peak: -peak[0])
    without = surface.value(_with_loadings(problem, u, np.column_stack([loadings, 0 * room])))
    return [first, second] if next_highest - without > _NEARLY_AS_MUCH * (highest - without) else [first]
