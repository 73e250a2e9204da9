"""From a grave list to a life table, and its results in words and tables."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import compile
from pccdsl._data.files import read_table
from pccdsl._errors import Doubt, ModelError, caution, listing, muted
from pccdsl._paths import PathLike, check_outputs, check_target
from pccdsl._report.files import PICTURE_ENDINGS, write_picture, write_whole
from pccdsl._report.page import Summary, page
from pccdsl._report.text import Section, one_line
from pccdsl._tables import p_statement, p_text
from pccdsl._types import AgeClassTable, Data, Numlist
from pccdsl.demography._graves import Deaths, age_columns, people_text, read_graves
from pccdsl.demography._range_models import (
    CURVES,
    Plan,
    RangeModel,
    equal_mortality,
    first_age,
    lack_of_fit,
    make_plan,
    spare_limits,
)
from pccdsl.demography._wide import LIMITS_OF_INDICES, DeathShares, Layout, infant_note, sections, wide_table

__all__ = ["cemetery"]

_ABOUT_METHOD = {
    "free": "Each class has a free share, fitted to the ranges; deaths fall at mid-class.",
    "spread": (
        "Each range is spread evenly over its years, and deaths fall at mid-class. The intervals allow for sampling, "
        "but not for any error in that."
    ),
}
_compiled = lru_cache(maxsize=8)(compile)
"""Cemeteries with the same limits have the same model, whose expansion costs as much as its fit."""


@dataclass
class _Group:
    table: pd.DataFrame
    indices: pd.DataFrame
    converged: bool = True
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _spread(deaths: Deaths, plan: Plan, level: float) -> _Group:
    start = first_age(deaths)
    cells = np.unique(np.clip([start, *LIMITS_OF_INDICES, *plan.classes], start, plan.classes[-1]))
    overlaps = deaths.overlaps(cells)
    by_range = overlaps / overlaps.sum(axis=1, keepdims=True)
    shares = deaths.count @ by_range / deaths.people
    covariance = (by_range - shares).T * deaths.count @ (by_range - shares) / deaths.people**2
    middles = (plan.classes[:-1] + plan.classes[1:]) / 2
    if plan.method in CURVES:
        # Beside fitted groups, the last class goes on to an age that no range is spread to.
        middles[-1] = (plan.classes[-2] + max(deaths.high.max(), plan.classes[-2] + 1)) / 2
    layout = Layout(cells, middles[np.searchsorted(plan.classes, cells[:-1], "right") - 1], plan.classes, plan.is_open)
    return _Group(*wide_table(layout, DeathShares(shares, covariance), deaths.people, level, are_counted=True))


def _in_the_terms_of_a_table(kind: str, message: str, method: str) -> str:
    if kind not in ("boundary", "empty_category"):
        return f"{kind}: {message}"
    if method == "free":
        return (
            "boundary: the estimate is 0 for some classes, which is no evidence that nobody died then, and the "
            "other intervals take that as given; use wider classes, or smooth"
        )
    without_advice = message.partition(". ")[0].rstrip(".")
    return f"{kind}: {without_advice}; compare --method {'spread' if method == 'smooth' else 'smooth'}"


def _fitted(deaths: Deaths, model: RangeModel, plan: Plan, level: float) -> _Group:
    layout = Layout(model.cells, (model.cells[:-1] + model.cells[1:]) / 2, plan.classes, plan.is_open, model.division)
    with muted():
        fit = _compiled(model.text).fit(model.data)
        table, indices = wide_table(layout, fit, deaths.people, level)
        # `prob` would also seek a profile interval for each share that is nearly 0, which is slow.
        shares = fit.delta_method(np.copy, of="probs", jacobian=lambda values: np.eye(len(values))).est.to_numpy()
    group = _Group(table, indices, fit.converged)
    if model.division is not None and len(model.division) > len(shares):
        group.notes.append("Classes that no range tells apart share their deaths evenly, which is an assumption.")
    group.warnings += [_in_the_terms_of_a_table(each.kind, each.message, plan.method) for each in fit.diagnostics]
    group.warnings += [note for note in table.attrs["notes"] if isinstance(note, Doubt)]
    if plan.method in CURVES and np.isfinite(shares).all() and (p := lack_of_fit(deaths, model.cells, shares)) < 0.01:
        other = "free" if plan.method == "smooth" else "smooth"
        group.warnings.append(f"{plan.method} does not fit these ages ({p_statement(p)}); compare --method {other}")
    return group


def _add_limits_of_the_data(group: _Group, deaths: Deaths, plan: Plan, name: str) -> None:
    """Where the youngest and the oldest ages rest on something other than the list."""
    if (start := first_age(deaths)) > plan.classes[0] + 5 - 1e-9 or (start and not plan.classes[0]):
        group.notes.append(f"Nobody is under {start:g}, so ex at younger ages is not that of a whole population.")
    if note := infant_note(group.indices):
        group.notes.append(note)
    last, is_open, is_curve = deaths.low.max(), np.isinf(deaths.high), plan.method in CURVES and name in plan.models
    if is_curve:
        is_damped = plan.method == "smooth" and is_open.any() and spare_limits(deaths, "smooth") > 0
        how = "about doubles in ten years" if is_damped else "follows the same curve"
        assumption = f"mortality {how}, up to {plan.classes[-1]:g}"
    else:
        assumption = f"open ranges end at {plan.oldest_in(name):g}; --oldest changes it"
    if is_open.any():
        open_ended = deaths.count[is_open].sum()
        message = (
            f"{people_text(open_ended)} ({open_ended / deaths.people:.0%}) with no upper limit, and nobody known to be "
            f"older than {last:g}: above that age the table rests on an assumption and not on the data, namely that "
            f"{assumption}. That enters every ex"
        )
        if open_ended > deaths.people / 4:
            group.warnings.append(message)
        else:
            group.notes.append(f"{message}.")
        start = deaths.low[is_open].max()
        across = deaths.count[~is_open & (deaths.low < start) & (deaths.high > start + 1)].sum()
        if name in plan.models and start == last and across > max(open_ended / 4, deaths.people / 20):
            group.warnings.append(
                f"{people_text(across)} in closed ranges that reach beyond {start:g}, where an open one starts. If the "
                "open one was kept for those who look oldest, ex is too low, in old age by up to a few years; compare "
                "--method spread"
            )
    elif is_curve:
        group.notes.append(
            f"No range goes beyond {deaths.high.max():g}, or starts after {last:g}. The oldest ages rest on an "
            f"assumption and not on the data, namely that {assumption}."
        )


def _joined(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    frames = [pd.DataFrame({**({"group": name} if name else {}), **part}) for name, part in parts.items()]
    return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)


def cemetery(
    data: Data,
    *,
    age: str | None = None,
    from_: str | None = None,
    to: str | None = None,
    count: str | None = None,
    by: str | None = None,
    ages: Numlist | None = None,
    classes: AgeClassTable | None = None,
    upper: str | None = None,
    method: str = "smooth",
    oldest: float | None = None,
    level: float = 95,
    plot: PathLike | None = None,
    report: PathLike | None = None,
) -> pd.DataFrame:
    """Make a life table from a list of graves.

    An age is written as osteologists do, such as ``20-30``, ``>60``, ``10+/-1`` or ``inf_I``. Check how each was read,
    in ``attrs["entries"]["rows"]``.

    Parameters
    ----------
    data : table or path
        A row for each person or, with ``count``, for each range of ages.
    age : str, optional
        The column of ages. By default it is ``age``.
    from_, to : str, optional
        In its place, the columns of the lower and the upper limits. An empty cell is an open end.
    count : str, optional
        A column with each row's number of people, which may be fractional.
    by : str, optional
        A column of groups. Each gets a table of its own, and together they get a test of equal mortality.
    ages : str or list, optional
        The lower limits of the table's classes, as ``"0 1 5(5)60"``. By default every five years.
    classes : path, DataFrame or dict, optional
        Further named classes: a name and a range in each row, or a dict such as ``{"young adult": "20-35"}``.
    upper : {"included", "excluded"}, optional
        Whether a range holds its upper year. By default that is judged by how the ranges meet.
    method : {"smooth", "siler", "gompertz", "makeham", "free", "spread"}, default "smooth"
        A curve of mortality that is fitted to the ranges; a free share for each class; or each range spread evenly over
        its years, as is conventional.
    oldest : float, optional
        The age at which open ranges end.
    level : float, default 95
        The level of the intervals, in percent.
    plot : str or Path, optional
        A file for the picture.
    report : str or Path, optional
        A file for an HTML page.

    Returns
    -------
    DataFrame
        A row for each class ``x``, of the width ``a``, in which ``Dx`` people died. Of 1,000 at the start, ``dx`` die
        in it and ``lx`` reach it; of 1,000 who reach it, ``qx`` die in it. ``Lx`` years are lived in it, and ``Tx`` in
        it and later. ``ex`` is the life expectancy at its start. Each has limits, as ``ex_lb`` and ``ex_ub``. With
        ``by``, the first column is ``group``.

        In ``attrs`` are the tables ``entries``, ``indices`` and ``test``, each under its key ``"rows"``; and ``notes``,
        ``warnings``, ``method``, ``people``, ``without_age``, ``converged`` and the text of the ``model``.

    Examples
    --------
    >>> table = pccdsl.demography.cemetery("graves_simulated.csv", method="spread", ages="0 20 40 60")
    >>> table[["x", "Dx", "lx", "ex", "ex_lb", "ex_ub"]].round(1)
           x    Dx      lx    ex  ex_lb  ex_ub
    0   0-19  71.0  1000.0  31.1   28.2   34.1
    1  20-39  41.0   598.9  25.2   22.7   27.8
    2  40-59  44.0   367.2  14.8   13.2   16.5
    3    60+  21.0   118.6   5.0    NaN    NaN
    """
    if not 10 <= level < 100:
        raise ModelError("level is a percentage, such as 95")
    check_outputs([data, classes], [plot, report])
    if plot is not None:
        check_target(plot, PICTURE_ENDINGS)
    rows = read_table(data)
    graves = read_graves(rows, age_columns(rows, age, from_, to), count, by, classes, upper)
    plan = make_plan(graves, method, ages, oldest)
    method = plan.method
    about = _ABOUT_METHOD.get(method, f"The method is {method}: a curve of mortality, fitted to the ranges.")
    notes, warnings, groups = [f"{about} The intervals are at {level:g}%."], list(graves.warnings), {}
    if (young := sum(deaths.count[deaths.low < plan.classes[0]].sum() for deaths in plan.groups.values())) > 0:
        notes.append(f"The table is of those who reached {plan.classes[0]:g}; up to {people_text(young)} did not.")
    for name, deaths in plan.groups.items():
        deaths_up_to_oldest = replace(deaths, high=np.minimum(deaths.high, plan.oldest_in(name)))
        if name in plan.models:
            group = groups[name] = _fitted(deaths_up_to_oldest, plan.models[name], plan, level)
        else:
            group = groups[name] = _spread(deaths_up_to_oldest, plan, level)
        _add_limits_of_the_data(group, deaths, plan, name)
        warnings += [f"group {name}: {warning}" if name else warning for warning in dict.fromkeys(group.warnings)]
    for note in dict.fromkeys(note for group in groups.values() for note in group.notes):
        names = [name for name, group in groups.items() if note in group.notes]
        notes.append(note if names == [""] else f"Group{'s' * (len(names) > 1)} {listing(names)}: {note}")
    test = equal_mortality(plan.groups) if len(plan.groups) > 1 else None
    table = _joined({name: group.table for name, group in groups.items()})
    table.attrs = {
        "method": method,
        "people": sum(deaths.people for deaths in plan.groups.values()),
        "without_age": graves.without_age,
        "entries": {"rows": graves.entries.to_dict("records"), "notes": graves.notes},
        "indices": {"rows": _joined({name: group.indices for name, group in groups.items()}).to_dict("records")},
        "test": {"rows": [] if test is None else [test]},
        "notes": [*graves.notes, *notes],
        "warnings": warnings,
        "converged": all(group.converged for group in groups.values()),
        "model": plan.model_text,
    }
    for message in warnings:
        caution(message)
    if plot is not None or report is not None:
        from pccdsl._report.plots import with_warnings
        from pccdsl.demography._plots import wide_plot

        figure = with_warnings(wide_plot(table, plan.classes, by), warnings)
        if plot is not None:
            write_picture(plot, figure)
        if report is not None:
            write_whole(report, cemetery_page(table, rows.name, figure))
    return table


# A cemetery's results in words and tables, for the terminal and for a page.

_MOST_ENTRIES_SHOWN = 150


def _entries(known: dict[str, Any]) -> Section:
    rows = [[one_line(row["entry"]), row["read_as"], f"{round(row['people'], 2):g}"] for row in known["rows"]]
    if len(rows) > _MOST_ENTRIES_SHOWN:
        rows = [*rows[:_MOST_ENTRIES_SHOWN], [f"and {len(rows) - _MOST_ENTRIES_SHOWN:,} more, which --json lists"]]
    return Section("How the ages were read", ["entry", "read as", "people"], rows, 2, known["notes"])


def cemetery_sections(table: pd.DataFrame) -> list[Section]:
    tests = []
    for test in table.attrs["test"]["rows"]:
        p = p_text(test["pvalue"], 4)
        row = ["log-rank, on the ranges", f"{test['statistic']:.2f}", str(test["df"]), p]
        tests.append(Section("Test of equal mortality in the groups", ["test", "chi2", "df", "p"], [row]))
    notes = [note for note in table.attrs["notes"] if note not in table.attrs["entries"]["notes"]]
    return [_entries(table.attrs["entries"]), *sections(table, notes, tests)]


def cemetery_page(table: pd.DataFrame, file: str, figure: Any) -> str:
    name, known = file.replace("\\", "/").rpartition("/")[2], table.attrs
    facts = [("People in the table", f"{known['people']:g}"), ("Without an age", f"{known['without_age']:g}")]
    warnings = [("Warning", message) for message in known["warnings"]]
    summary = Summary([*facts, ("Method", known["method"])], cemetery_sections(table), warnings)
    pictures = [("Deaths, survival, mortality and life expectancy, with pointwise intervals.", figure)]
    return page(f"Life table of {name}", summary, pictures, known["model"] or "None: the ranges are spread evenly.")
