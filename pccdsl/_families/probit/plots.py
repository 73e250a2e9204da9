"""Each response of a mixed probit against a covariate."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from pccdsl._arguments import Over, single_covariate
from pccdsl._arrays import Floats
from pccdsl._errors import ModelError
from pccdsl._expand.symbols import Input
from pccdsl._families.probit.model import ProbitProblem
from pccdsl._report.plots import COLOURS, Axes, colours, literal, panels
from pccdsl._results.fitted import Fitted

_BINS = 14
"""The number of bins in which the data's shares are shown. More show more detail, and noisier shares."""
_FEWEST_IN_A_BIN = 5
"""The shares in a bin with fewer rows are too noisy to draw."""


def trait_plot(fitted: Fitted, over: Over) -> Figure:
    """Draw a panel for each response: a band for 95% of people, or the stages' curves with the data's binned shares."""
    problem = cast(ProbitProblem, fitted.problem("A plot of the responses"))
    model, over = problem.model, single_covariate(over)
    inputs, coefficients = problem.sample.inputs, fitted.estimates.values
    numeric = [key.column for key in inputs if key.reading == "value"]
    if (over or next(iter(numeric), None)) not in numeric:
        raise ModelError(
            "the responses are drawn against a numeric covariate of the model, and there is no such covariate"
        )
    over = over or max(numeric, key=lambda column: len(np.unique(inputs[Input(column)])))
    x = inputs[Input(over)]
    grid = np.linspace(np.nanmin(x), np.nanmax(x), 200)
    typical = {key: np.full(len(grid), np.nanquantile(values, 0.5, method="lower")) for key, values in inputs.items()}
    rows = model.rows(typical | {Input(over): grid}, len(grid))
    means, spreads = model.moments(rows, coefficients)
    reach = special.stdtrit(model.df(coefficients), 0.975)
    figure, all_axes = panels(len(means))
    for axes, response, mean, sd, observed in zip(
        all_axes, model.expansion.responses, means, spreads, problem.outcome.values, strict=True
    ):
        seen = (observed[0] == observed[1]) & np.isfinite(x)
        if response.stages:
            curves = fitted.predictive.probabilities(response.name).by_row(rows, coefficients).T
            _draw_stages(
                axes, grid, curves, response.stage_names, x[seen], observed[0, seen], problem.sample.weights[seen]
            )
        else:
            axes.plot(x[seen], observed[0, seen], ".", color="0.55", markersize=2.5)
            axes.fill_between(grid, mean - reach * sd, mean + reach * sd, color=COLOURS[0], alpha=0.2, linewidth=0)
            axes.plot(grid, mean, color=COLOURS[0])
        axes.set(
            title=literal(response.name),
            xlabel=literal(over),
            ylabel="probability of stage" if response.stages else "value",
        )
    held = []
    if len({key.column for key in inputs}) > 1:
        held.append("the other covariates at their medians")
    if model.expansion.spec.random:
        held.append("a group whose effect is 0")
    if held:
        figure.supxlabel(f"Curves are for {' and '.join(held)}; points are all rows.", fontsize="small")
    return figure


def _draw_stages(
    axes: Axes, grid: Floats, curves: Floats, names: list[str], x: Floats, stages: Floats, weights: Floats
) -> None:
    bins = np.digitize(x, np.linspace(grid[0], grid[-1], _BINS + 1)[1:-1])
    totals = np.bincount(bins, weights, _BINS)
    filled = np.bincount(bins, minlength=_BINS) >= _FEWEST_IN_A_BIN
    centres = np.bincount(bins, weights * x, _BINS)[filled] / totals[filled]
    for stage, (curve, name, colour) in enumerate(zip(curves, names, colours(len(names)), strict=True)):
        shares = np.bincount(bins, weights * (stages == stage), _BINS)[filled] / totals[filled]
        axes.plot(grid, curve, color=colour, linewidth=1.2)
        axes.plot(centres[shares > 0], shares[shares > 0], "o", color=colour, markersize=2.5)
        peak = int(np.nan_to_num(curve).argmax())
        axes.annotate(
            literal(name),
            (grid[peak], curve[peak]),
            (0, 2),
            textcoords="offset points",
            ha="center",
            color=colour,
            fontsize="x-small",
        )
    axes.set_ylim(0, 1.09)
