"""The fitted distribution function of a number, drawn over a nonparametric estimate from the data.

That estimate is Kaplan and Meier's under right censoring and late entry, and otherwise Turnbull's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.identities import level_codes, levels_of
from pccdsl._errors import DataError, listing, muted, suggestion
from pccdsl._families.number.expansion import outcome_nodes
from pccdsl._families.number.model import NumberProblem
from pccdsl._families.number.outcomes import Observations
from pccdsl._families.number.predictive import NumberPredictive
from pccdsl._report.plots import colours, legend, literal, panels
from pccdsl._results.fitted import Fitted

_MOST_ROWS_ESTIMATED = 30_000
"""A larger group's nonparametric estimate uses a random sample of this size, which bounds the time of EM."""
_MOST_ROWS_AVERAGED = 400
"""The fitted curve is a mean over at most this many rows, each of which costs a value of F at every point."""
_MOST_GROUPS = 6
"""A numeric covariate with up to this many values gets a curve for each. More would crowd the plot."""
_POINTS = 120
"""The fitted curve is drawn through this many values of y, which trades smoothness against time."""
_FEWEST_AT_RISK = 10
"""Under late entry the curves start once about this many rows have entered, or a quarter of a small group."""
_MOST_EM_STEPS = 3000
"""EM can converge slowly, and a plot needs few digits, so Turnbull's algorithm stops after this many steps."""


def distribution_plot(fitted: Fitted, over: str | None) -> Figure:
    problem = cast(NumberProblem, fitted.problem("A plot of the distribution"))
    expansion = problem.model.expansion
    random = np.random.default_rng(0)
    groups = _groups(problem, fitted.covariates, over)
    step = float(expansion.is_count)
    ends = np.concatenate([problem.outcome.lower, problem.outcome.upper])
    lowest, highest = np.quantile(ends[np.isfinite(ends)], [0, 1] if len(ends) < 2000 else [0.001, 0.999])
    start = max(_start_for(problem.outcome.floor[members]) for members in groups.values())
    lowest = start if np.isfinite(start) else lowest
    grid = np.linspace(lowest, highest, _POINTS)
    # A mass at the top of the support lies just above it, where its rows are censored.
    grid = np.unique(np.floor(grid)) if step else np.append(grid, highest + max(np.spacing(abs(highest)), 1e-300))
    figure, (axes,) = panels()
    handles = []
    for members, colour in zip(groups.values(), colours(len(groups)), strict=True):
        row = np.flatnonzero(members & (problem.outcome.upper + step > start))
        row = row if len(row) <= _MOST_ROWS_ESTIMATED else random.choice(row, _MOST_ROWS_ESTIMATED, replace=False)
        seen = problem.outcome.take(row)
        upper = np.where(seen.lower >= expansion.support[1], seen.lower, seen.upper)
        seen = replace(seen, lower=np.maximum(seen.lower, start), upper=upper, floor=np.maximum(seen.floor, start))
        with np.errstate(all="ignore"):
            places, shares = estimated_distribution(seen, problem.sample.weights[row], step)
        left, right = np.min([lowest, *places[:1]]), np.max([highest, *places[-1:]])
        heights = [0, *shares, shares[-1] if len(shares) else 0]
        axes.step([left, *places, right], heights, where="post", color=colour, linewidth=1, alpha=0.6)
        style = "o" if step and len(grid) <= 40 else "-"
        handles += axes.plot(
            grid, _averaged(fitted, problem, row, seen, grid), style, color=colour, linewidth=2, markersize=5
        )
    keys = [*axes.plot([], [], color="0.3", linewidth=1), *axes.plot([], [], style, color="0.3", linewidth=2)]
    named = dict(zip(groups, handles, strict=True)) if over else {}
    legend(axes, [*named.values(), *keys], [*named, "data", "model"], over or "")
    margin = 0.03 * (highest - lowest) or 0.5
    axes.set(xlim=(lowest - margin, highest + margin), ylim=(-0.01, 1.01))
    axes.set(ylabel=f"cumulative probability, from {start:.6g} on" if np.isfinite(start) else "cumulative probability")
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool(step)))
    axes.set(xlabel=literal(" to ".join(node.word for node in outcome_nodes(expansion.spec))))
    return figure


def _start_for(floors: Floats) -> float:
    """Choose where the curves start.

    Under late entry, deaths among the first few entrants would decide the estimate.
    """
    return float(floors.min() if np.isinf(floors).any() else np.sort(floors)[min(_FEWEST_AT_RISK, len(floors) // 4)])


def _averaged(fitted: Fitted, problem: NumberProblem, row: Indices, seen: Observations, grid: Floats) -> Floats:
    """Average the fitted F on the grid over these rows, within their widest window, which is all that the data show."""
    assert isinstance(fitted.predictive, NumberPredictive)
    weights = problem.sample.weights[row]
    # At even steps through the rows, in the order of their outcomes, so that a sample is a fair one.
    if len(row) > _MOST_ROWS_AVERAGED:
        order, steps = np.argsort(seen.lower), (np.arange(_MOST_ROWS_AVERAGED) + 0.5) / _MOST_ROWS_AVERAGED
        row = row[order[np.searchsorted(np.cumsum(weights[order]), steps * weights.sum())]]
        weights = np.ones(len(steps))
    rows = problem.model.rows({key: values[row] for key, values in problem.sample.inputs.items()}, len(row))
    widest = float(seen.floor.min()), float(seen.ceiling.max())
    return fitted.predictive.curve(rows, weights / weights.sum(), widest, grid, fitted.estimates.values)


def _groups(problem: NumberProblem, columns: list[str], over: str | None) -> dict[str, Flags]:
    """Flag the rows of each curve, by its label. A numeric covariate with many values is cut into thirds."""
    table = problem.sample.selection.table
    if over is None:
        return {"": np.ones(len(table), bool)}
    if over.casefold() not in map(str.casefold, columns):
        hint = suggestion(over, columns) or f"; they are: {listing(columns)}"
        raise DataError(f"over: '{over}' is not one of the model's covariates{hint}")
    if table.is_text(over) or over in problem.model.design.levels:
        with muted():
            levels = problem.model.design.levels.get(over) or levels_of(table, over)
        return {level: level_codes(table, over, levels) == code for code, level in enumerate(levels)}
    values = table.numbers(over)
    if len(distinct := np.unique(values[np.isfinite(values)])) <= _MOST_GROUPS:
        return {f"{value:g}": values == value for value in distinct}
    thirds = np.where(np.isfinite(values), np.searchsorted(np.nanquantile(values, [1 / 3, 2 / 3]), values), -1)
    parts = [thirds == third for third in range(3) if (thirds == third).any()]
    return {f"{values[part].min():.4g} to {values[part].max():.4g}": part for part in parts}


def estimated_distribution(seen: Observations, weights: Floats, step: float) -> tuple[Floats, Floats]:
    """Estimate the distribution function nonparametrically, and return where it rises and its values there.

    `step` is 1 for counts, whose ranges include their lower end, and otherwise 0.
    """
    # From here on, every row lies above `lower` and at most at `upper`.
    lower = np.where(seen.is_exact & (step == 0), np.nextafter(seen.lower, -np.inf), seen.lower - step)
    floor = seen.floor - step
    if (seen.is_exact | np.isinf(seen.upper)).all() and np.isinf(seen.ceiling).all():
        return _product_limit(np.where(seen.is_exact, seen.upper, lower), seen.is_exact, floor, weights)
    return _turnbull(lower, seen.upper, floor, seen.ceiling, weights)


def _product_limit(times: Floats, is_event: Flags, entries: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Compute the Kaplan–Meier estimate, in which a row is at risk only after its entry."""
    places, event = np.unique(times[is_event], return_inverse=True)

    def before(values: Floats) -> Floats:
        rank = np.searchsorted(places, values, side="right")
        return np.cumsum(np.bincount(rank, weights, len(places) + 1), dtype=float)[:-1]

    hazards = np.bincount(event, weights[is_event], len(places)) / (before(entries) - before(times))
    return places, 1 - np.cumprod(1 - hazards)


def _turnbull(lower: Floats, upper: Floats, floor: Floats, ceiling: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Compute Turnbull's (1976) estimator by EM. Each probability is put at the upper end of its interval."""
    places = np.unique(np.concatenate([upper, floor[np.isfinite(floor)]]))
    first, last, start, stop = (np.searchsorted(places, ends, side="right") for ends in (lower, upper, floor, ceiling))

    def spread(begin: Indices, end: Indices, amounts: Floats) -> Floats:
        """Sum, at each place, the amounts whose interval holds it."""
        changes = np.bincount(begin, amounts, len(places) + 1) - np.bincount(end, amounts, len(places) + 1)
        return np.cumsum(changes, dtype=float)[:-1]

    shares = (spread(first, last, np.ones(len(first))) > 0.5) / len(places)
    for _ in range(_MOST_EM_STEPS):
        below = np.concatenate([[0], np.cumsum(shares)])
        # Each observed row stands for 1/P(window) rows before truncation. Those unseen lie outside its window.
        entered = weights / (below[stop] - below[start])
        counts = shares * (
            spread(first, last, weights / (below[last] - below[first])) + entered.sum() - spread(start, stop, entered)
        )
        shares, previous = counts / counts.sum(), shares
        if np.abs(shares - previous).sum() < 1e-9:
            break
    return places[np.isfinite(places)], np.cumsum(shares)[np.isfinite(places)]
