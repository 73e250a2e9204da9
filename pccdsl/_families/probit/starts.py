"""Each response fitted by itself, and from those fits a start for all together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.design import Design
from pccdsl._estimate.diagnostics import interior_point
from pccdsl._estimate.newton import Watcher, maximise
from pccdsl._estimate.objective import Objective
from pccdsl._estimate.optimum import Optimum, maximise_and_check
from pccdsl._estimate.search import chosen_among, first_valid, further_optima
from pccdsl._estimate.starts import Starts
from pccdsl._families.probit.expansion import expand_probit
from pccdsl._families.probit.model import ProbitModel
from pccdsl._families.probit.outcomes import Responses
from pccdsl._families.probit.problem import ProbitProblem
from pccdsl._normal import interval_moments
from pccdsl._syntax.model import ModelSpec

_STEPS_BEFORE_ANCHORING = 3
_FIRST_DF = 10.0


def single_response(problem: ProbitProblem, number: int) -> ProbitProblem:
    """The same model and rows, for one response alone, with normal tails."""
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
    single = ProbitProblem.of(ProbitModel(expansion, design), problem.sample.where(seen), alone.take(seen))
    return single.without_effects() if single.integrator.is_costly else single


def fit_single(
    problem: ProbitProblem, given: Mapping[int, float], watch: Watcher | None
) -> tuple[ProbitProblem, Optimum]:
    """Also gives the problem in the coordinates that the optimum is in.

    A steep mean with a widening sd can mimic a flat mean with a constant one, and real traits have both maxima. The
    search across the parameters' ranges finds them.
    """
    starts = Starts(problem, problem.likelihood, given)
    plain = Objective(problem.likelihood, problem.transform)
    start = first_valid(problem, plain, starts)
    # A few steps first, so that the anchors are chosen where the thresholds really lie.
    early = maximise(plain, start, min(problem.spec.iterate, _STEPS_BEFORE_ANCHORING), watch)
    problem, u, centre = problem.anchored_at(early.point.u, starts.centre)
    surface = Objective(problem.likelihood, problem.transform)
    first = maximise_and_check(
        surface, surface.point(u), centre, problem.spec.iterate - early.iterations, problem.tolerance, watch
    )
    first = replace(first, climb=replace(first.climb, iterations=early.iterations + first.climb.iterations))
    return problem, chosen_among([first, *further_optima(problem, starts, first, watch)], given)


def starting_point(problem: ProbitProblem, given: Mapping[int, float], watch: Watcher | None = None) -> Floats:
    """Unconstrained values from single-response fits, and from the correlations of their residuals."""
    model, names = problem.model, problem.coefficients.names
    estimates: dict[str, list[float]] = {}
    for number, response in enumerate(model.expansion.responses):
        single = single_response(problem, number)
        single_names = single.coefficients.names
        single, optimum = fit_single(
            single,
            {
                single_names.index(names[position]): value
                for position, value in given.items()
                if names[position] in single_names
            },
            watch,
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
    values = problem.user_coefficients(np.zeros(problem.transform.size))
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


def _residual_correlations(problem: ProbitProblem, scaled: Floats) -> Floats:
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
    residuals = np.clip(np.concatenate(parts), -4, 4)
    products = (residuals.T * problem.by_row.weights) @ residuals + 1e-6 * np.eye(count)
    return np.asarray(products / np.sqrt(np.outer(products.diagonal(), products.diagonal())))
