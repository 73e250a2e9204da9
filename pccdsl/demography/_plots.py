"""Pictures for palaeodemography."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from pccdsl._arguments import AgeClasses
from pccdsl._arrays import Floats
from pccdsl._report.plots import COLOURS, Axes, colours, draw_estimates, estimates_plot, legend, literal, panels
from pccdsl.demography._classical import curve_at, default_candidates, survival_of
from pccdsl.demography._inputs import Study
from pccdsl.demography._wide import RADIX

_MOST_TRAITS_DRAWN = 24
"""They fill a page. The table has all."""


def _draw_per_year(axes: Axes, limits: Floats, values: pd.DataFrame, colour: Any, is_alone: bool = True) -> Any:
    """The columns est, and perhaps lb and ub, are already per year of age, so that a bar's area is its share."""
    if is_alone:
        handle = axes.bar(limits[:-1], values.est, np.diff(limits), align="edge", color=colour, alpha=0.75, ec="white")
    else:
        handle = axes.stairs(values.est, limits, baseline=None, color=colour, linewidth=1.6)
    if "lb" in values and is_alone:
        axes.vlines((limits[:-1] + limits[1:]) / 2, values.lb, values.ub, color="0.15", linewidth=1.1)
    elif "lb" in values:
        height = values.ub - values.lb
        axes.bar(limits[:-1], height, np.diff(limits), values.lb, align="edge", color=colour, alpha=0.13)
    return handle


def _per_year(table: pd.DataFrame, limits: Floats) -> pd.DataFrame:
    return table[[name for name in ("est", "lb", "ub") if name in table]].div(np.diff(limits), axis=0)


def _draw_shares(axes: Axes, table: pd.DataFrame, ages: AgeClasses | None) -> None:
    if ages is None:
        draw_estimates(axes, {"": table}, "bars")
        axes.set(xlabel="age class", ylabel="share of deaths")
    else:
        _draw_per_year(axes, ages.limits, _per_year(table, ages.limits), COLOURS[0])
        axes.set(xlabel="age", ylabel="share of deaths, per year of age")


def distribution_plot(table: pd.DataFrame, ages: AgeClasses | None) -> Figure:
    if "est" in table:
        figure, (axes,) = panels()
        _draw_shares(axes, table, ages)
        return figure
    ylabel = "share of deaths" if ages is None else "share of deaths, per year of age"
    if ages is not None:
        table = table[["label"]].join(table.drop(columns="label").div(np.diff(ages.limits), axis=0))
    figure = estimates_plot(
        table.melt("label", var_name="method", value_name="est"), ylabel, "line", "method", "age class"
    )
    # Least squares can be far outside [0, 1], and would flatten every other line.
    others = table.drop(columns=["label", "ls"], errors="ignore").to_numpy()
    figure.axes[0].set_ylim(
        max(figure.axes[0].get_ylim()[0], -0.2 * others.max()), min(figure.axes[0].get_ylim()[1], 1.25 * others.max())
    )
    return figure


def _histogram(axes: Axes, values: Floats, edges: Floats, colour: str) -> Any:
    return axes.stairs(
        np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges, color=colour, linewidth=1.4
    )


def bayes_plot(study: Study, table: pd.DataFrame, draws: Any, prior: Floats, candidates: Floats | None) -> Figure:
    """A row for each class: prior against posterior, the posterior distribution function, and the two priors."""
    count, has_curves = len(study.labels), "curves" in table.attrs
    figure, grid = panels(3 * (count + 1) - (not has_curves) * 2 - has_curves, size=(3.7, 1.9))
    other = candidates if candidates is not None else default_candidates(study.limits("a plot")) if study.ages else None
    for number, label in enumerate(study.labels):
        densities, cumulative, priors = grid[3 * number : 3 * number + 3]
        edges = np.linspace(0, min(1, 1.3 * np.quantile(draws[:, number], 0.999) + 0.05), 41)
        x = (edges[1:] + edges[:-1]) / 2
        dirichlet = stats.beta.pdf(x, prior[number], prior.sum() - prior[number])
        if candidates is None:
            before = densities.plot(x, dirichlet, color="0.5")[0]
        else:
            before = _histogram(densities, candidates[:, number], edges, "0.5")
        after = _histogram(densities, draws[:, number], edges, COLOURS[0])
        cumulative.plot(np.sort(draws[:, number]), np.linspace(0, 1, len(draws)), color=COLOURS[0])
        both = priors.plot(x, dirichlet, color="0.5")
        if other is not None:
            both.append(_histogram(priors, other[:, number], edges, COLOURS[1]))
        densities.set_ylabel(literal(label))
        if number == 0:
            densities.legend([before, after], ["prior", "posterior"], frameon=False, fontsize="small")
            names = ["Dirichlet", "candidates" if candidates is not None else "Gompertz–Makeham grid"]
            priors.legend(both, names[: len(both)], frameon=False, fontsize="small")
            for axes, title in zip(
                grid, ("Density of the class's share", "Posterior distribution function", "The priors"), strict=False
            ):
                axes.set_title(title)
    _draw_shares(grid[3 * count], table, study.ages)
    grid[3 * count].set(title="Posterior mean", ylabel="share per year" if study.ages else "share")
    if has_curves:
        axes, limits, rows = grid[-1], study.limits("a plot"), table.attrs["curves"]["rows"]
        ages = np.linspace(limits[0], limits[-1], 100)
        handles = axes.plot(limits, survival_of(draws).mean(axis=0), "o", color="black", markersize=3)
        handles += [
            axes.plot(ages, curve_at(row, ages), color=colour)[0] for row, colour in zip(rows, COLOURS, strict=False)
        ]
        axes.legend(
            handles, ["posterior mean", *(row["curve"].capitalize() for row in rows)], frameon=False, fontsize="small"
        )
        axes.set(xlabel="age", ylabel="survival")
    return figure


def lifetable_plot(table: pd.DataFrame, limits: Floats) -> Figure:
    figure, (survival, rates, pyramid) = panels(3, size=(3.8, 3.4))
    part = dict(list(table.groupby("quantity")))
    survival.plot(limits, [*part["survivors"].est, 0], "o-", color=COLOURS[0], markersize=4)
    survival.fill_between(
        limits, [*part["survivors"].lb, 0], [*part["survivors"].ub, 0], color=COLOURS[0], alpha=0.2, linewidth=0
    )
    survival.set(title="Survival", xlabel="age", ylabel="share surviving")
    _draw_death_rates(rates, limits, part["death_rate"], COLOURS[0])
    living, middles = _per_year(part["living"], limits), (limits[1:] + limits[:-1]) / 2
    pyramid.barh(middles, living.est, np.diff(limits), color=COLOURS[0], alpha=0.75, ec="white")
    pyramid.hlines(middles, living.lb, living.ub, color="0.15")
    pyramid.set(title="The living population", xlabel="share, per year of age", ylabel="age")
    return figure


def _draw_death_rates(axes: Axes, limits: Floats, dying: pd.DataFrame, colour: Any, is_alone: bool = True) -> None:
    """From the share of entrants who die in each class. In the last all do, which says nothing of a year's risk."""
    yearly = 1 - (1 - dying[["est", "lb", "ub"]].clip(0, 1)).pow(1 / np.diff(limits), axis=0)
    yearly[(dying.est > 1 - 1e-6).to_numpy()] = np.nan
    _draw_per_year(axes, limits, yearly, colour, is_alone)
    # An interval among the last few survivors may reach 1, and would flatten all else.
    top = np.fmin(yearly.ub.fillna(yearly.est).max(), 2.5 * yearly.est.max())
    top = np.nan_to_num(np.fmax(1.05 * top, axes.get_ylim()[1] if axes.get_title() else 0)) or 1
    axes.set(title="Mortality", xlabel="age", ylabel="risk of death in a year", ylim=(0, top))


def wide_plot(table: pd.DataFrame, limits: Floats, by: str | None = None) -> Figure:
    """Deaths, survival, mortality and life expectancy, with the groups overlaid."""
    figure, (deaths, survival, mortality, expectancy) = panels(4, columns=2, size=(4.6, 3.2))
    groups, handles = dict(list(table.groupby("group", sort=False))) if "group" in table else {"": table}, []
    for part, colour in zip(groups.values(), colours(len(groups)), strict=True):
        dx, lx, qx, ex = (
            part[[name, f"{name}_lb", f"{name}_ub"]].set_axis(["est", "lb", "ub"], axis=1)
            for name in ("dx", "lx", "qx", "ex")
        )
        _draw_per_year(deaths, limits, _per_year(dx, limits), colour, len(groups) == 1)
        _draw_death_rates(mortality, limits, qx / RADIX, colour, len(groups) == 1)
        for axes, values in ((survival, lx), (expectancy, ex)):
            (line,) = axes.plot(limits[:-1], values.est, "o-", color=colour, markersize=3)
            axes.fill_between(limits[:-1], values.lb, values.ub, color=colour, alpha=0.18, linewidth=0)
        handles.append(line)
    deaths.set(title="Deaths", ylabel="of 1,000, per year of age")
    survival.set(title="Survival", ylabel="of 1,000")
    expectancy.set(title="Life expectancy", ylabel="further years")
    for axes in figure.axes:
        axes.set(xlabel="age", ylim=(0, None))
    if "group" in table:
        legend(survival, handles, list(groups), by or "")
    return figure


def stages_plot(stages: pd.DataFrame) -> Figure:
    """Draw a panel for each trait, with the observed numbers as bars and the expected ones as points, in all groups."""
    traits = list(stages.groupby("trait", sort=False))[:_MOST_TRAITS_DRAWN]
    figure, grid = panels(len(traits), size=(3.1, 2.4))
    for axes, (trait, part) in zip(grid, traits, strict=True):
        totals = part.groupby("stage", sort=False)[["observed", "expected"]].sum()
        places = np.arange(len(totals))
        axes.bar(places, totals.observed, color=COLOURS[0], alpha=0.6)
        axes.plot(places, totals.expected, "o", color="0.1", markersize=4)
        is_long = max(map(len, totals.index)) > 3
        axes.set_xticks(places, list(map(literal, totals.index)), rotation=30 * is_long, fontsize="small")
        axes.set(title=literal(str(trait)), ylabel="skeletons")
    return figure
