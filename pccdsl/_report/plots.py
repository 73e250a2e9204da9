"""Pictures of result tables. They do without pyplot until one is shown, and so touch no global state."""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from pccdsl._report.text import printable

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999", "#7A4F01")
Axes = Any
_MOST_WARNINGS = 4
_MOST_POINTS = 2000
"""The most residuals in a Q–Q plot."""
_MOST_NAMED, _MOST_DRAWN = 25, 300
"""The most groups whose effects are labelled, and the most that are drawn."""


class ShowableFigure(Figure):
    """Matplotlib can show only the figures that pyplot manages, so this one is handed to pyplot when asked."""

    def _repr_png_(self) -> bytes:
        """For a notebook, which by itself draws figures only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Show the figure as `pyplot.show` does: in a window, or under a notebook's cell.

        `warn` is accepted as in Matplotlib's own method. pyplot decides whether to warn where there is no screen.
        """
        from matplotlib import pyplot

        def this_figure(*_: Any, **__: Any) -> Figure:
            return self

        if self.canvas.manager is None or not pyplot.fignum_exists(self.canvas.manager.num):
            pyplot.figure(FigureClass=cast("type[Figure]", this_figure))
        pyplot.show()


_UPRIGHT: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "fontsize": "x-small"}


def literal(text: object) -> str:
    """A dollar sign would start Matplotlib's mathematics, and a control character would make an SVG file invalid."""
    return printable(str(text)).replace("$", r"\$")


def with_warnings(figure: Figure, messages: Sequence[str]) -> Figure:
    """A picture travels without the printed output, so the start of each warning is written under it."""
    room = int(15 * figure.get_figwidth())
    lines = [textwrap.fill(f"Warning: {message}", room, max_lines=2, placeholder=" …") for message in messages]
    if len(lines) > _MOST_WARNINGS:
        lines[_MOST_WARNINGS - 1 :] = [f"There are {len(lines) - _MOST_WARNINGS + 1} more warnings."]
    if lines:
        text = "\n".join(filter(None, [figure.get_supxlabel(), literal("\n".join(lines))]))
        figure.supxlabel(text, x=0.01, ha="left", fontsize=8, color="#A33F00")
    return figure


def with_diagnostics(figure: Figure, diagnostics: Iterable[object]) -> Figure:
    return with_warnings(figure, list(map(str, diagnostics)))


def colours(count: int) -> list[Any]:
    return list(COLOURS[:count]) if count <= len(COLOURS) else list(colormaps["viridis"](np.linspace(0, 0.95, count)))


def panels(count: int = 1, columns: int = 3, size: tuple[float, float] = (3.6, 2.8)) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = ShowableFigure(
        figsize=(7, 4.2) if count == 1 else (size[0] * columns, size[1] * rows), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(axis="y", color="0.92")
        axis.set_axisbelow(True)
    return figure, axes


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[object], title: str = "") -> None:
    """Names are passed with their handles, as Matplotlib would otherwise hide one that starts with _."""
    step = math.ceil(len(names) / 20)
    shown = axes.legend(
        handles[::step],
        ["x"] * len(names[::step]),
        title=literal(title),
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
    )
    for text, name in zip(shown.get_texts(), names[::step], strict=True):
        text.set_text(literal(name))


def label_ticks(axes: Axes, labels: Sequence[object], room: int = 65) -> None:
    """They slant if together they have more characters than there is `room` for."""
    step = math.ceil(len(labels) / 25)
    crowded = sum(len(str(label)) + 2 for label in labels[::step]) > room
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(range(0, len(labels), step), [literal(label) for label in labels[::step]], **slant)


def draw_estimates(axes: Axes, groups: dict[str, pd.DataFrame], style: str, title: str = "", room: int = 65) -> None:
    """Tables of label, est, lb and ub, side by side as "bars", "points" or a "line"."""
    width, handles = 0.8 / len(groups), []
    for number, (table, colour) in enumerate(zip(groups.values(), colours(len(groups)), strict=True)):
        x = np.arange(len(table)) + (number - (len(groups) - 1) / 2) * width * (0.3 if style == "line" else 1)
        if style == "bars":
            handles.append(axes.bar(x, table["est"], width * 0.92, color=colour, alpha=0.75))
        else:
            handles += axes.plot(x, table["est"], "o-" if style == "line" else "o", color=colour, markersize=4)
        for place in x[table["est"].isna()]:
            axes.text(place, 0.02, "no estimate", color=colour, transform=axes.get_xaxis_transform(), **_UPRIGHT)
            axes.update_datalim([(place - width, 0), (place + width, 0)], updatey=False)
        if "lb" in table:
            axes.vlines(x, table["lb"], table["ub"], color="0.15" if style == "bars" else colour, linewidth=1.2)
    label_ticks(axes, labels := list(next(iter(groups.values()))["label"]), room)
    axes.set_xlim(-0.6, len(labels) - 0.4)
    if len(groups) > 1:
        legend(axes, handles, list(groups), title)


def _value_name(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def estimates_plot(
    table: pd.DataFrame, ylabel: str, style: str = "points", by: str | None = None, xlabel: str = ""
) -> Figure:
    figure, (axes,) = panels()
    groups = {"": table} if by is None else {_value_name(value): part for value, part in table.groupby(by, sort=False)}
    draw_estimates(axes, groups, style, by or "")
    axes.set(ylabel=literal(ylabel), xlabel=literal(xlabel))
    return figure


def margins_plot(table: pd.DataFrame) -> Figure:
    """With a panel for each response, if there are several. Under over=, an effect is named with its value."""
    if over := table.attrs.get("over"):
        names = [over] if isinstance(over, str) else over
        values = (zip(names, row, strict=True) for row in table[names].itertuples(index=False))
        settings = [", ".join(f"{name} = {_value_name(value)}" for name, value in own) for own in values]
        table = table.assign(
            variable=[f"{name} at {own}" for name, own in zip(table["variable"], settings, strict=True)]
        )
    if "response" not in table:
        if (kind := table.attrs.get("kind", "probability")) != "probability":
            return estimates_plot(
                table.assign(label=table["variable"]), f"effect on {'the mean' if kind == 'mean' else kind}"
            )
        return estimates_plot(table, "effect on the probability", by="variable", xlabel="category")
    responses = dict(list(table.groupby("response", sort=False)))
    figure, all_axes = panels(len(responses), columns=2, size=(5, 3))
    for axes, (name, part) in zip(all_axes, responses.items(), strict=True):
        draw_estimates(axes, dict(list(part.groupby("variable", sort=False))), "points", "variable")
        is_mean = part["label"].nunique() == 1
        axes.axhline(0, color="0.4", linewidth=0.8)
        axes.set(title=literal(name), ylabel=f"effect on the {'mean' if is_mean else 'probability'}")
        axes.set(xlabel="" if is_mean else "stage", xlim=(-0.5, part["label"].nunique() - 0.5))
    return figure


def contrast_plot(table: pd.DataFrame) -> Figure:
    """The averages of `contrast`, and beside them their comparisons."""
    figure, all_axes = panels(2, columns=2, size=(5, 3.4))
    quantities = table["label"] if "response" not in table else table["response"] + " " + table["label"]
    kind = "the prediction" if "response" in table else table.attrs["kind"]
    for axes, (measure, part) in zip(all_axes, table.groupby("measure", sort=False), strict=True):
        groups = dict(list(part.assign(label=part["contrast"]).groupby(quantities, sort=False)))
        draw_estimates(axes, groups, "points", "category", room=42)
        if measure.endswith("ratio") and (part["est"] > 0).any():
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        if measure != "average":
            axes.axhline(0 if measure == "difference" else 1, color="0.4", linewidth=0.8)
        axes.set(xlabel=literal(table.attrs["variable"]), ylabel=literal(f"{measure} of {kind}"))
    return figure


def curves_plot(table: pd.DataFrame, over: str, ylabel: str) -> Figure:
    figure, (axes,) = panels()
    groups, handles = dict(list(table.groupby("label", sort=False))), []
    for part, colour in zip(groups.values(), colours(len(groups)), strict=True):
        handles += axes.plot(part[over], part["est"], color=colour)
        axes.fill_between(part[over], part["lb"], part["ub"], color=colour, alpha=0.15, linewidth=0)
    legend(axes, handles, list(groups))
    axes.set(xlabel=literal(over), ylabel=literal(ylabel))
    return figure


def _up_to(labels: pd.Series) -> list[str]:
    """The first is one category, and each later one a run from there, such as "0-6 to 7-13"."""
    first = labels.iloc[0]
    start = re.compile(rf"^{re.escape(first)}( to |-)")
    return [f"up to {start.sub('', label)}" for label in labels]


def probability_plot(table: pd.DataFrame) -> Figure:
    """The table of `prob`, whose `attrs` say what it holds."""
    over, kind = table.attrs.get("over"), table.attrs.get("kind", "probability")
    if table.attrs.get("_runs_from_the_first"):
        table = table.assign(label=_up_to(table["label"]))
    if isinstance(over, list):
        settings = [", ".join(map(_value_name, values)) for values in table[over].itertuples(index=False)]
        over = ", ".join(over)
        table = table.assign(**{over: settings})
    if over is not None and table[over].dtype.kind == "f" and table[over].nunique() > 6:
        return curves_plot(table, over, kind)
    return estimates_plot(table, kind, "line" if kind == "cumulative probability" else "bars", over, "category")


def profile_plot(curve: pd.DataFrame, interval: pd.DataFrame, critical: float) -> Figure:
    figure, (axes,) = panels()
    axes.plot(curve["value"], curve["deviance"], color=COLOURS[0])
    axes.axhline(critical, color="0.4", linestyle="--", linewidth=1)
    limits = [end for end in interval.loc[0, ["lb", "ub"]] if math.isfinite(end)]
    axes.vlines(limits, 0, critical, color=COLOURS[1], linestyle=":")
    axes.set(xlabel=literal(interval["label"][0]), ylabel="2 × fall in log-likelihood", ylim=(0, None))
    return figure


def quantile_plot(residuals: pd.DataFrame) -> Figure:
    """A normal Q–Q plot of each column. The band holds each point with 95% probability, if nothing is estimated."""
    figure, all_axes = panels(residuals.shape[1])
    for axes, (name, column) in zip(all_axes, residuals.items(), strict=True):
        ordered = np.sort(column.dropna().to_numpy())
        count = len(ordered)
        rank = np.arange(1, count + 1)
        if count > _MOST_POINTS:
            # At even steps on the normal scale, so that every point in the tails is among them.
            evenly = scipy.special.ndtr(np.linspace(-6, 6, _MOST_POINTS)) * count
            rank = np.unique(np.clip(np.ceil(evenly), 1, count)).astype(int)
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


def classes_plot(shares: pd.Series, profiles: pd.DataFrame) -> Figure:
    """Draw the classes' shares, and a panel for each `kind` of the `profiles`, with a colour for each class."""
    by_kind = dict(list(profiles.groupby("kind", sort=False)))
    figure, (first, *others) = panels(1 + len(by_kind), columns=2, size=(5, 3.2))
    colours = dict(
        zip(shares.index, COLOURS if len(shares) <= len(COLOURS) else COLOURS[:1] * len(shares), strict=False)
    )
    first.bar(shares.index.astype(int), shares, color=list(colours.values()))
    first.set(xlabel=literal(f"class {shares.name}"), ylabel="share")
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, (kind, part) in zip(others, by_kind.items(), strict=True):
        labels, handles = list(dict.fromkeys(part["label"])), []
        for number, (name, own) in enumerate(part.groupby("class", sort=False)):
            places = np.arange(len(own)) + 0.5 * (number + 0.5) / len(shares) - 0.25
            places = places if any(labels) else np.array([int(name)])
            axes.vlines(places, own["lb"], own["ub"], color=colours[name], linewidth=1)
            handles += axes.plot(places, own["est"], "o-", color=colours[name], markersize=4, linewidth=0.6)
        axes.set(ylabel=literal(kind))
        if any(labels):
            label_ticks(axes, labels, room=45)
            axes.set_ylim(-0.03, 1.03)
            legend(axes, handles, [f"{shares.name} = {name}" for name in shares.index])
        else:
            axes.set(xlabel=first.get_xlabel(), xticks=shares.index.astype(int), xlim=first.get_xlim())
    return figure


def smooths_plot(curves: pd.DataFrame, table: pd.DataFrame) -> Figure:
    """`table` has each smooth's effective degrees of freedom."""
    by_smooth = dict(list(curves.groupby("smooth", sort=False)))
    edf = dict(zip(table["smooth"], table["edf"], strict=True))
    figure, all_axes = panels(len(by_smooth), columns=2, size=(5, 3.2))
    for axes, (name, part) in zip(all_axes, by_smooth.items(), strict=True):
        axes.fill_between(part["value"], part["lb"], part["ub"], color=COLOURS[0], alpha=0.15, linewidth=0)
        axes.plot(part["value"], part["est"], color=COLOURS[0])
        title = f"{edf[name]:.1f} effective degrees of freedom" if name in edf else "omitted"
        axes.set(xlabel=literal(part["argument"].iloc[0]), ylabel=literal(name))
        axes.set_title(title, fontsize="medium")
    return figure
