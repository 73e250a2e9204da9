"""Starts for a mixed probit: from the fit of each response by itself, and by adding one factor at a time.

A factor model's likelihood has a maximum for each set of patterns that the factors can settle on. A search that starts
with all the factors takes the patterns that are plainest at the start, which need not be those that add most.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats, ScaledCoefficients, Unconstrained
from pccdsl._data.design import Design
from pccdsl._estimate.inference.diagnostics import interior_point
from pccdsl._estimate.optimiser.newton import Watcher
from pccdsl._estimate.optimiser.objective import surface_of
from pccdsl._estimate.search.climbing import approach
from pccdsl._estimate.search.maxima import find_maximum
from pccdsl._estimate.search.strategy import Search
from pccdsl._families.probit.correlation import correlation_map, correlation_part, with_correlation_map
from pccdsl._families.probit.expansion import expand_probit
from pccdsl._families.probit.model import ProbitModel, ProbitProblem
from pccdsl._families.probit.outcomes import Responses
from pccdsl._likelihood.engine import Purpose
from pccdsl._likelihood.problem import Problem
from pccdsl._normal import interval_moments
from pccdsl._syntax.model import ModelSpec

_FIRST_DF = 10.0
"""The starting degrees of freedom. Tails are then moderately heavy, where the likelihood still has a slope in them."""
_STEPS_FOR_A_FACTOR = 60
"""The most BFGS steps before the next factor is added. That fit only leads to a start, so it may be rough."""
_LEAST_UNIQUE_VARIANCE = 0.01
"""Loadings are shrunk to leave each response this variance, so that a new factor can load on it."""
_PATTERNS = 4
"""How many leading eigenvectors of the slopes are tried as the new factor. Each costs a line search."""
_SHARES = (0.3, 0.6, 0.8, 0.9, 0.96)
"""The steps of that line search: the largest share of a response's unique sd that its new loading takes."""
_RIVAL_SHARE_OF_GAIN = 0.6
"""The second pattern is a start too if it gains this share of what the best gains. A lower one costs more climbs."""
_GAIN_FOR_A_FACTOR = 20
"""The fit before the next factor ends once a round of steps gains less log-likelihood."""
_LARGEST_RESIDUAL = 4
"""Standardised residuals are clipped here, so that a few outliers do not decide the starting correlations."""


def single_response(problem: ProbitProblem, number: int) -> ProbitProblem:
    """Make the problem of one response alone, with normal tails, on the rows in which it is observed."""
    whole, response = problem.model, problem.model.expansion.responses[number]
    block = replace(response.block, names=tuple(name for name in response.block.names if name.word == response.name))
    expansion = expand_probit(
        replace(problem.spec, responses=(block,), corr=None, tails="normal", start={}, iterate=ModelSpec.iterate),
        {response.name: response.stages or ()},
        whole.expansion.functions,
    )
    regressors = {
        (declared.parameter.owner, declared.parameter.name): declared.regressors
        for declared in whole.coefficients.blocks
    }
    design = Design(
        tuple(regressors[declared.owner, declared.name] for declared in expansion.symbols.parameters),
        whole.design.levels,
        whole.design.computed,
    )
    alone = Responses(problem.outcome.values[number : number + 1])
    seen = ~alone.is_missing
    single: ProbitProblem = Problem.of(ProbitModel(expansion, design), problem.sample.where(seen), alone.take(seen))
    return single.without_effects() if single.integrator.is_costly else single


def from_single_responses(search: Search, problem: ProbitProblem, given: Mapping[int, float]) -> Unconstrained:
    """Find a start from the fit of each response alone, and from the correlations of their residuals.

    A coefficient that several responses share starts at the mean of their estimates.

    A steep mean with a widening sd can mimic a flat mean with a constant one, and real traits have both maxima. The
    search of each response across its parameters' ranges finds them.
    """
    model, names = problem.model, problem.coefficients.names
    estimates: dict[str, list[float]] = {}
    for number, response in enumerate(model.expansion.responses):
        single = single_response(problem, number)
        single_names = single.coefficients.names
        single, optimum = find_maximum(
            search,
            single,
            {
                single_names.index(names[position]): value
                for position, value in given.items()
                if names[position] in single_names
            },
        )
        symbols = single.model.expansion.symbols
        used = {
            symbols.equations[symbol][0]
            for limit in single.model.expansion.responses[0].limits
            for symbol in symbols.symbols_in(limit)
            if symbol in symbols.equations
        }
        values = single.user_coefficients(interior_point(optimum))
        for position, block in enumerate(single.coefficients.blocks):
            for place in block.positions.ravel() if position in used or block.parameter.owner == response.name else ():
                estimates.setdefault(single_names[place], []).append(float(values[place]))
    values = problem.user_coefficients(problem.origin)
    values[[names.index(name) for name in estimates]] = [np.mean(values) for values in estimates.values()]
    if len(model.correlation_positions):
        values[model.correlation_positions] = model.correlations.nearest(
            _residual_correlations(problem, problem.scaling.scaled(values))
        )
    for position in set(model.df_positions.tolist()) - problem.transform.held.keys():
        df = model.coefficients.blocks[model.df_block or 0].parameter
        values[position] = _FIRST_DF if df.lower < _FIRST_DF < df.upper else values[position]
    values[list(given)] = list(given.values())
    return problem.unconstrained(values)


def _residual_correlations(problem: ProbitProblem, scaled: ScaledCoefficients) -> Floats:
    """Correlate the standardised residuals. That of a stage is its expected latent value, and a missing one is 0."""
    parts, count = [], len(problem.outcome.values)
    with np.errstate(all="ignore"):
        for chunk in problem.by_row.chunks:
            table = chunk.rectangles.ends(scaled)[0]
            low, high = table[:, :count], table[:, count : 2 * count]
            parts.append(
                np.nan_to_num(
                    np.where(problem.model.is_ordinal, interval_moments(low, high)[1], low) * chunk.rectangles.observed
                )
            )
    residuals = np.clip(np.concatenate(parts), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    products = (residuals.T * problem.by_row.weights) @ residuals + 1e-6 * np.eye(count)
    return np.asarray(products / np.sqrt(np.outer(products.diagonal(), products.diagonal())))


def from_fewer_factors(problem: ProbitProblem, start: Unconstrained, watch: Watcher | None) -> list[Unconstrained]:
    """Build up the factors one at a time, and return the best start for the last, with the next best if it is close."""
    correlations = correlation_map(problem.transform)
    assert correlations is not None
    starts = _with_another_factor(problem, _with_loadings(problem, start, _loadings(problem, start)[:, :1] * 0), 0)
    for rank in range(1, problem.model.correlations.rank):
        smaller = replace(
            problem, transform=with_correlation_map(problem.transform, replace(correlations, factors=rank))
        )
        fitted = approach(smaller, starts[0], watch, _STEPS_FOR_A_FACTOR, enough=_GAIN_FOR_A_FACTOR).u
        starts = _with_another_factor(problem, fitted, rank)
    return starts


def _loadings(problem: ProbitProblem, u: Unconstrained) -> Floats:
    return problem.model.correlations.loadings(problem.scaled(u)[problem.model.correlation_positions])


def _with_loadings(problem: ProbitProblem, u: Unconstrained, loadings: Floats) -> Unconstrained:
    correlations = correlation_map(problem.transform)
    assert correlations is not None
    u = u.copy()
    u[correlation_part(problem.transform)] = correlations.unconstrain(problem.model.correlations.rotated(loadings), np)
    return u


def _with_another_factor(problem: ProbitProblem, u: Unconstrained, rank: int) -> list[Unconstrained]:
    """Add a factor to the first `rank`, along the patterns of loadings in which the log-likelihood rises fastest.

    The patterns are eigenvectors of the slopes in the correlations, scaled by the unique sds. Several are tried, since
    the steepest need not rise furthest: many weak correlations have more slope than a few strong ones.
    """
    loadings = _loadings(problem, u)[:, :rank]
    explained = (loadings**2).sum(axis=1)
    # From a response that is explained fully, no slope leads back.
    loadings *= np.sqrt(np.minimum(1, (1 - _LEAST_UNIQUE_VARIANCE) / np.maximum(explained, 1e-9)))[:, None]
    unique_sds = np.sqrt(1 - (loadings**2).sum(axis=1))
    problem = problem.planned(u, Purpose.DIRECTION)
    surface = surface_of(problem)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(problem.by_row.correlation_slopes(problem.scaled(u)))

    def best_along(pattern: Floats) -> tuple[float, Unconstrained]:
        widest, best = unique_sds * pattern / np.abs(pattern).max(), (-math.inf, u)
        for share in _SHARES:
            trial = _with_loadings(problem, u, np.column_stack([loadings, share * widest]))
            if (value := surface.value(trial)) < best[0]:
                break
            best = value, trial
        return best

    patterns = np.linalg.eigh(slopes * np.outer(unique_sds, unique_sds))[1].T[-_PATTERNS:]
    (highest, first), (next_highest, second), *_ = sorted(map(best_along, patterns), key=lambda peak: -peak[0])
    without = surface.value(_with_loadings(problem, u, np.column_stack([loadings, 0 * unique_sds])))
    return [first, second] if next_highest - without > _RIVAL_SHARE_OF_GAIN * (highest - without) else [first]
