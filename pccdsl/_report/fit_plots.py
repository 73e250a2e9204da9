"""Pictures of how well a model fits: its residuals, and observed beside expected."""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy
from matplotlib.figure import Figure

from pccdsl._report.plots import COLOURS, label_ticks, legend, literal, panels

_MOST_POINTS = 2000


def quantile_plot(residuals: pd.DataFrame) -> Figure:
    """A normal Q–Q plot of each column. The band holds each point with 95% probability, if nothing is estimated."""
    figure, all_axes = panels(residuals.shape[1])
    for axes, (name, column) in zip(all_axes, residuals.items(), strict=True):
        ordered = np.sort(column.dropna().to_numpy())
        count = len(ordered)
        # At even steps on the normal scale, so that every point in the tails is among them.
        evenly = scipy.special.ndtr(np.linspace(-6, 6, _MOST_POINTS)) * count
        rank = (
            np.unique(np.clip(np.ceil(evenly), 1, count)).astype(int)
            if count > _MOST_POINTS
            else np.arange(1, count + 1)
        )
        normal = scipy.special.ndtri((rank - 0.375) / (count + 0.25))
        low, high = (
            scipy.special.ndtri(scipy.special.betaincinv(rank, count + 1 - rank, level)) for level in (0.025, 0.975)
        )
        axes.fill_between(normal, low, high, color="0.88", linewidth=0)
        axes.plot(normal, normal, color="0.4", linewidth=1)
        axes.plot(normal, ordered[rank - 1], ".", color=COLOURS[0], markersize=4)
        axes.set(xlabel="normal quantile", ylabel="residual", title=literal(name) if name != "residual" else "")
    return figure


def goodness_plot(table: pd.DataFrame) -> Figure:
    parts = dict(list(table.groupby("response", sort=False))) if "response" in table else {"": table}
    figure, all_axes = panels(len(parts), size=(4.2, 3.2))
    for axes, (name, part) in zip(all_axes, parts.items(), strict=True):
        place = np.arange(len(part))
        handles = [
            axes.bar(place, part["observed"], color="0.78"),
            *axes.plot(place, part["expected"], "o", color=COLOURS[0]),
        ]
        label_ticks(axes, list(part["label"]), room=65 if len(parts) == 1 else 35)
        axes.set(ylabel="observations", title=literal(name))
    legend(axes, handles, ["observed", "expected"])
    return figure
