"""Pictures of a fit: its residuals, observed beside expected, its random effects and its smooths."""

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


# Pictures of random effects and of smooths.

_MOST_NAMED = 25
_MOST_DRAWN = 300


def caterpillar_plot(table: pd.DataFrame, critical: float) -> Figure:
    """From the table of `effects`: a panel for each effect, with its groups in order and `critical` sds each way."""
    by_effect = dict(list(table.groupby("effect", sort=False))) if "effect" in table else {"effect": table}
    figure, all_axes = panels(len(by_effect), columns=2, size=(5, 3.2))
    for axes, (name, part) in zip(all_axes, by_effect.items(), strict=True):
        ranks = np.unique(np.linspace(0, len(part) - 1, _MOST_DRAWN).round().astype(int))
        shown, is_named = part.sort_values("est").iloc[ranks], len(part) <= _MOST_NAMED
        places, margins = ranks + (not is_named), critical * shown["se"]
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.vlines(
            places, shown["est"] - margins, shown["est"] + margins, color=COLOURS[5], linewidth=1.5 if is_named else 0.6
        )
        axes.plot(places, shown["est"], "o", color=COLOURS[0], markersize=4 if is_named else 1.5)
        if is_named:
            label_ticks(axes, list(shown["group"]), room=45)
        thinned = f" ({len(ranks)} of {len(part):,} are drawn)" * (len(ranks) < len(part))
        axes.set(ylabel=literal(name), xlabel="group" if is_named else f"groups, by rank{thinned}")
    return figure


def smooths_plot(curves: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """`table` has each smooth's effective degrees of freedom."""
    by_smooth, edf = (
        dict(list(curves.groupby("smooth", sort=False))),
        dict(zip(table["smooth"], table["edf"], strict=True)),
    )
    figure, all_axes = panels(len(by_smooth), columns=2, size=(5, 3.2))
    for axes, (name, part) in zip(all_axes, by_smooth.items(), strict=True):
        axes.fill_between(part["value"], part["lb"], part["ub"], color=COLOURS[0], alpha=0.15, linewidth=0)
        axes.plot(part["value"], part["est"], color=COLOURS[0])
        title = f"{edf[name]:.1f} effective degrees of freedom" if name in edf else "omitted"
        axes.set(xlabel=literal(part["argument"].iloc[0]), ylabel=literal(name))
        axes.set_title(title, fontsize="medium")
    return figure
