"""Pictures of a reference and of its fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pccdsl._arrays import Floats
from pccdsl._report.plots import COLOURS, legend, literal, panels
from pccdsl.age._posterior import AgeGrid

_DASHES = ("-", "--", ":", "-.")


def line_style(number: int) -> dict[str, Any]:
    """Black is kept for the posterior."""
    return {"color": COLOURS[number % 6], "linestyle": _DASHES[number // 6 % 4]}


def accuracy_plot(ages: Floats, means: Floats, lower: Floats, upper: Floats) -> Figure:
    figure, (axes,) = panels()
    covered, handles = (lower <= ages) & (ages <= upper), []
    for chosen, colour in ((covered, COLOURS[0]), (~covered, COLOURS[1])):
        axes.vlines(ages[chosen], lower[chosen], upper[chosen], color=colour, alpha=0.3, linewidth=0.8)
        handles += axes.plot(ages[chosen], means[chosen], ".", color=colour, markersize=4)
    axes.axline((ages.min(), ages.min()), slope=1, color="0.3", linewidth=1)
    axes.set(xlabel="true age", ylabel="estimated age, with its interval")
    legend(axes, handles, ["covered", "missed"])
    return figure


def stages_plot(table: pd.DataFrame) -> Figure:
    groups = dict(list(table.groupby("response", sort=False)))
    figure, all_axes = panels(len(groups))
    for axes, (name, part) in zip(all_axes, groups.items(), strict=True):
        axes.hlines(part.stage, part.lb, part.ub, color=COLOURS[0])
        axes.plot(part["mean"], part.stage, "o", color=COLOURS[0], markersize=4)
        axes.set_yticks(part.stage, [literal(codes) for codes in part.codes])
        axes.set(title=literal(name), xlabel="age", ylabel="stage's code", xlim=(None, 1.03 * table.ub.max()))
    return figure


def information_plot(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels()
    groups = dict(list(table.groupby("response", sort=False)))
    legend(
        axes,
        [axes.plot(part.age, part.information, **line_style(number))[0] for number, part in enumerate(groups.values())],
        list(groups),
    )
    axes.set(xlabel="age", ylabel="mutual information (bits)", ylim=(0, None))
    return figure


def prior_plot(grid: AgeGrid, summary: Mapping[str, Any]) -> Figure:
    figure, (axes,) = panels()
    shares, edges = (
        np.append(0, np.cumsum(summary["counts"])) / np.sum(summary["counts"]),
        np.linspace(summary["edges"][0], summary["edges"][-1], 31),
    )
    heights = np.diff(np.interp(edges, summary["edges"], shares)) / np.diff(edges)
    handles = [
        axes.stairs(heights, edges, fill=True, color="0.8"),
        *axes.plot(grid.ages, grid.density, color=COLOURS[0]),
    ]
    axes.set(
        xlabel="age",
        ylabel="density",
        ylim=(0, 1.6 * heights.max()),
        xlim=(grid.ages[0], min(grid.ages[-1], 1.25 * edges[-1])),
    )
    legend(axes, handles, ["reference", "prior"])
    return figure


def availability_plot(ages: Floats, scored: Mapping[str, Floats]) -> Figure:
    figure = Figure(figsize=(7.5, 1.6 + 0.28 * len(scored)), layout="constrained")
    axes = figure.add_subplot()
    totals, edges = np.histogram(ages, 20)
    shares = np.array([np.histogram(ages, edges)[0] for ages in scored.values()]) / np.where(totals, totals, np.nan)
    figure.colorbar(
        axes.pcolormesh(edges, np.arange(len(scored) + 1), shares, vmin=0, vmax=1, cmap="Blues"), label="share scored"
    )
    axes.set_yticks(np.arange(len(scored)) + 0.5, [literal(name) for name in scored])
    axes.set(xlabel="age", ylim=(len(scored), 0), facecolor="0.8")
    return figure
