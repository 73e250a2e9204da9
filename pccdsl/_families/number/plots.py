"""The fitted distribution function, density or hazard of a number, drawn over a nonparametric estimate from the data.

That estimate is Kaplan and Meier's under right censoring and late entry, and otherwise Turnbull's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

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
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._report.plots import Axes, colours, legend, literal, panels
from pccdsl._results.fitted import Fitted

_MOST_ROWS_ESTIMATED = 30_000
"""A larger group's nonparametric estimate uses a random sample of this size, which bounds the time of EM."""
_MOST_ROWS_AVERAGED = 400
"""The fitted curve is a mean over at most this many rows, each of which costs a value of F at every point."""
_MOST_GROUPS = 6
"""A numeric covariate with up to this many values gets a curve for each. More would crowd the plot."""
_POINTS = 120
"""The fitted curve is drawn through this many values of y, which trades smoothness against time."""
_MOST_CLASSES = 40
"""A histogram with more would be hard to read behind the curve."""
_FEWEST_AT_RISK = 10
"""Under late entry the curves start once about this many rows have entered, or a quarter of a small group."""
_MOST_EM_STEPS = 3000
"""EM can converge slowly, and a plot needs few digits, so Turnbull's algorithm stops after this many steps."""


class _Comparison:
    """What the pictures share: the range that is drawn, and each group's rows with their nonparametric estimate."""

    def __init__(self, fitted: Fitted, over: str | None) -> None:
        self.fitted, self.over = fitted, over
        self.problem = problem = cast(NumberProblem, fitted.problem("A plot of the distribution"))
        self.groups = _groups(problem, fitted.covariates, over)
        self.step = float(problem.model.expansion.is_count)
        ends = problem.outcome.finite_ends
        self.lowest, self.highest = np.quantile(ends, [0, 1] if len(ends) < 2000 else [0.001, 0.999])
        self.start = max(_start_for(problem.outcome.floor[members]) for members in self.groups.values())
        self.lowest = self.start if np.isfinite(self.start) else self.lowest
        grid = np.linspace(self.lowest, self.highest, _POINTS)
        self.grid = np.unique(np.floor(grid)) if self.step else grid
        self.style = "o" if self.step and len(self.grid) <= 40 else "-"

    def each_group(self) -> Iterator[tuple[Any, Indices, Observations, tuple[Floats, Floats]]]:
        """Yield a colour, the rows, their outcomes from the start on, and what `estimated_distribution` gives."""
        problem, start, random = self.problem, self.start, np.random.default_rng(0)
        for members, colour in zip(self.groups.values(), colours(len(self.groups)), strict=True):
            row = np.flatnonzero(members & (problem.outcome.upper + self.step > start))
            row = row if len(row) <= _MOST_ROWS_ESTIMATED else random.choice(row, _MOST_ROWS_ESTIMATED, replace=False)
            seen = problem.outcome.take(row)
            upper = np.where(seen.lower >= problem.model.expansion.support[1], seen.lower, seen.upper)
            seen = replace(seen, lower=np.maximum(seen.lower, start), upper=upper, floor=np.maximum(seen.floor, start))
            with np.errstate(all="ignore"):
                estimate = estimated_distribution(seen, problem.sample.weights[row], self.step)
            yield colour, row, seen, estimate

    def label(self, axes: Axes, handles: list[Any], quantity: str) -> None:
        keys = [*axes.plot([], [], color="0.3", linewidth=1), *axes.plot([], [], self.style, color="0.3", linewidth=2)]
        named = dict(zip(self.groups, handles, strict=True)) if self.over else {}
        legend(axes, [*named.values(), *keys], [*named, "data", "model"], self.over or "")
        margin = 0.03 * (self.highest - self.lowest) or 0.5
        axes.set(xlim=(self.lowest - margin, self.highest + margin))
        axes.set(ylabel=f"{quantity}, from {self.start:.6g} on" if np.isfinite(self.start) else quantity)
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool(self.step)))
        axes.set(xlabel=literal(" to ".join(node.word for node in outcome_nodes(self.problem.spec))))


def distribution_plot(fitted: Fitted, over: str | None) -> Figure:
    assert isinstance(fitted.predictive, NumberPredictive)
    own, (figure, (axes,)), handles = _Comparison(fitted, over), panels(), []
    # A mass at the top of the support lies just above it, where its rows are censored.
    grid = own.grid if own.step else np.append(own.grid, own.highest + max(np.spacing(abs(own.highest)), 1e-300))
    for colour, row, seen, (places, shares) in own.each_group():
        left, right = np.min([own.lowest, *places[:1]]), np.max([own.highest, *places[-1:]])
        heights = [0, *shares, shares[-1] if len(shares) else 0]
        axes.step([left, *places, right], heights, where="post", color=colour, linewidth=1, alpha=0.6)
        curve = fitted.predictive.curve(*_averaged_over(own.problem, row, seen), grid, fitted.estimates.values)
        handles += axes.plot(grid, curve, own.style, color=colour, linewidth=2, markersize=5)
    own.label(axes, handles, "cumulative probability")
    axes.set(ylim=(-0.01, 1.01))
    return figure


def curve_plot(fitted: Fitted, name: str, over: str | None) -> Figure:
    """Draw the "density" or the "hazard" of all the rows together, over that of the data in classes."""
    assert isinstance(fitted.predictive, NumberPredictive)
    own, (figure, (axes,)), handles, tops = _Comparison(fitted, over), panels(), [], []
    for colour, row, seen, estimate in own.each_group():
        with np.errstate(all="ignore"):
            edges, heights = _in_classes(own, name, len(row), *estimate)
            curve = fitted.predictive.heights(
                name, *_averaged_over(own.problem, row, seen), own.grid, fitted.estimates.values
            )
        axes.stairs(heights, edges, baseline=None, color=colour, linewidth=1, alpha=0.6)
        handles += axes.plot(own.grid, curve, own.style, color=colour, linewidth=2, markersize=5)
        # The curve may have a pole at an end.
        tops += [*heights, *(curve if own.step else curve[2:-2])]
    own.label(axes, handles, "probability" if name == "density" and own.step else name)
    axes.set(ylim=(0, 1.1 * max(filter(np.isfinite, tops), default=0) or 1))
    return figure


def _in_classes(own: _Comparison, name: str, rows: int, places: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Turn an estimated F into a histogram, or a hazard that is constant in each class. Return edges and heights."""
    count = min(_MOST_CLASSES, max(3, round(2 * rows ** (1 / 3))))  # The Rice rule.
    edges = np.linspace(own.lowest, own.highest, count + 1)
    if own.step:
        width = 1 if own.style == "o" else math.ceil(edges[1] - edges[0])
        edges = np.arange(own.grid[0], own.highest + width + 1, width) - 0.5
    # A class ends at a place where F was estimated, since in between nothing is known of it.
    elif len(places) < 4 * count:
        edges = np.unique([own.lowest, *places[np.searchsorted(places, edges[1:]).clip(max=len(places) - 1)]])
    below = np.append(0, shares)[np.searchsorted(places, edges, side="right")]
    below[0] = np.append(0, shares)[np.searchsorted(places, edges[0])]
    if name == "density":
        return edges, np.diff(below) / np.diff(edges)
    rates = -np.diff(np.log1p(-below.clip(max=1))) / np.diff(edges)
    # The last few at risk give a rate that is infinite, or says little.
    rates[(1 - below[1:]) * rows < 1] = np.nan
    return edges, -np.expm1(-rates) if own.step else rates


def _start_for(floors: Floats) -> float:
    """Choose where the curves start.

    Under late entry, deaths among the first few entrants would decide the estimate.
    """
    return float(floors.min() if np.isinf(floors).any() else np.sort(floors)[min(_FEWEST_AT_RISK, len(floors) // 4)])


def _averaged_over(
    problem: NumberProblem, row: Indices, seen: Observations
) -> tuple[Rows, Floats, tuple[float, float]]:
    """Give the rows that a curve averages over, their shares, and their widest window, which is all the data show."""
    weights = problem.sample.weights[row]
    # At even steps through the rows, in the order of their outcomes, so that a sample is a fair one.
    if len(row) > _MOST_ROWS_AVERAGED:
        order, steps = np.argsort(seen.lower), (np.arange(_MOST_ROWS_AVERAGED) + 0.5) / _MOST_ROWS_AVERAGED
        row = row[order[np.searchsorted(np.cumsum(weights[order]), steps * weights.sum())]]
        weights = np.ones(len(steps))
    rows = problem.model.rows({key: values[row] for key, values in problem.sample.inputs.items()}, len(row))
    return rows, weights / weights.sum(), (float(seen.floor.min()), float(seen.ceiling.max()))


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
