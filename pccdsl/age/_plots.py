"""Pictures of a reference, of its fit, and of cases."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logsumexp

from pccdsl._arrays import Floats
from pccdsl._report.plots import COLOURS, Axes, legend, literal, panels
from pccdsl.age._assessment import Finding, Method
from pccdsl.age._cases import Cases
from pccdsl.age._posterior import AgeGrid, Posteriors

_DASHES = ("-", "--", ":", "-.")


def line_style(number: int) -> dict[str, Any]:
    """Black is kept for the posterior."""
    return {"color": COLOURS[number % 6], "linestyle": _DASHES[number // 6 % 4]}


def accuracy_plot(people: pd.DataFrame) -> Figure:
    ages, means, lower, upper = people[["true", "estimated", "lb", "ub"]].to_numpy().T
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
    lines = [axes.plot(part.age, part.information, **line_style(at))[0] for at, part in enumerate(groups.values())]
    legend(axes, lines, list(groups))
    axes.set(xlabel="age", ylabel="mutual information (bits)", ylim=(0, None))
    return figure


def prior_plot(grid: AgeGrid, summary: Mapping[str, Any]) -> Figure:
    figure, (axes,) = panels()
    shares = np.append(0, np.cumsum(summary["counts"])) / np.sum(summary["counts"])
    edges = np.linspace(summary["edges"][0], summary["edges"][-1], 31)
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


# Pictures of cases.


def _shown(finding: Finding) -> tuple[float, float, float]:
    """The mean and the limits of the density that is drawn."""
    ending = "_without" * (finding.row["status"] == "no estimate")
    return finding.row[f"mean{ending}"], finding.row[f"lb{ending}"], finding.row[f"ub{ending}"]


def _traits_alone(method: Method, cases: Cases, case: int) -> Iterator[tuple[int, Posteriors]]:
    ages, settings = method.grid.told(method.grid.ages), cases.covariates.possible(case)
    shares = cases.covariates.shares[case, : len(settings), None]
    if len(settings):
        moments = method.reference.moments(
            cases.covariates.values(np.repeat(settings, len(ages))), np.tile(ages, len(settings))
        )
        for number in np.flatnonzero(cases.is_scored[:, case]).tolist():
            logs = method.reference.traits[number].log_likelihood(
                cases.limits[number, :, case, None], moments[0][number], moments[1][number]
            )
            with np.errstate(all="ignore"):
                averaged = logsumexp(logs.reshape(len(settings), -1), axis=0, b=shares)
                yield number, Posteriors(method.grid, averaged[None])


def _draw_posterior(axes: Axes, method: Method, finding: Finding) -> dict[str, Any]:
    ages, density, (_, lower, upper) = method.grid.ages, finding.density, _shown(finding)
    handles = {
        "posterior": axes.plot(ages, density, color="black", linewidth=2, zorder=5)[0],
        "interval": axes.fill_between(
            ages, density, where=(ages >= lower) & (ages <= upper), color="0.85", linewidth=0
        ),
        "prior": axes.plot(ages, method.grid.density, color="0.5", linewidth=2, linestyle=":")[0],
    }
    width = upper - lower
    shown = density if np.isfinite(width) else method.grid.density
    lower, upper, width = (lower, upper, width) if np.isfinite(width) else (ages[0], ages[-1], ages[-1] - ages[0])
    axes.set(
        xlim=(max(ages[0], lower - 1.5 * width), min(ages[-1], upper + 1.5 * width)),
        ylim=(0, 1.25 * shown[(ages > lower + 0.01 * width) & (ages <= upper)].max(initial=1e-9)),
    )
    return handles


def cases_plot(method: Method, cases: Cases, names: Sequence[Any], findings: Sequence[Finding]) -> Figure:
    figure, all_axes = panels(len(findings))
    handles: dict[str, Any] = {}
    for case, (axes, finding) in enumerate(zip(all_axes, findings, strict=True)):
        handles |= _draw_posterior(axes, method, finding)
        for number, alone in _traits_alone(method, cases, case):
            (line,) = axes.plot(method.grid.ages, alone.densities[0], linewidth=1, **line_style(number))
            handles[f"{method.reference.traits[number].name} alone"] = line
        (mean, lower, upper), status = _shown(finding), finding.row["status"]
        result = f"{mean:.3g} ({lower:.3g} to {upper:.3g})" + f", {status}" * (status != "ok")
        if status == "no estimate":
            result = status + f"; drawn without {finding.row['at_fault']}" * bool(np.isfinite(mean))
        lines = [
            line
            for text in (str(names[case]), result)
            for line in textwrap.wrap(text, 32, max_lines=2, placeholder="…")
        ]
        axes.set_title("\n".join(map(literal, lines)), fontsize="medium")
        axes.set(xlabel="age", ylabel="density")
    shown = figure.legend(
        list(handles.values()), ["x"] * len(handles), loc="outside right upper", frameon=False, fontsize="x-small"
    )
    for text, name in zip(shown.get_texts(), handles, strict=True):
        text.set_text(literal(name))
    return figure


def report_plot(method: Method, cases: Cases, case: int, finding: Finding, age_unit: str) -> Figure:
    """The posterior, beside the interval that each trait would give by itself."""
    figure, (left, right) = panels(2, size=(4.3, 2.7))
    handles = _draw_posterior(left, method, finding)
    words = {"posterior": "given the traits", "interval": "interval", "prior": "before the traits"}
    left.legend(
        list(handles.values()), list(words.values()), frameon=False, fontsize="x-small", ncols=3, loc="upper center"
    )
    left.set(xlabel=literal(f"age in {age_unit}"), ylabel="probability density")
    names, at_fault = [], finding.row["at_fault"].split(", ")
    for place, (number, alone) in enumerate(_traits_alone(method, cases, case)):
        names.append(method.reference.traits[number].name)
        colour = COLOURS[names[-1] in at_fault]
        right.hlines(place, *alone.interval(method.level / 100, "equal")[:, 0], color=colour)
        right.plot(
            alone.mean, [place], "x" if names[-1] in at_fault else "o", color=colour, markersize=4, clip_on=False
        )
    if np.isfinite(_shown(finding)).all():
        right.axvspan(*_shown(finding)[1:], color="0.85", zorder=0)
    right.set_yticks(
        range(len(names)), [literal(name[:24]) for name in names], fontsize=min(8, 140 / max(len(names), 1))
    )
    right.set(
        xlabel=literal(f"age in {age_unit}, by each trait alone"),
        ylim=(len(names) - 0.3, -0.7),
        xlim=method.grid.ages[[0, -1]],
    )
    right.grid(visible=False, axis="y")
    return figure
