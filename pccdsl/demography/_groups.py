"""The fit and the life table of each group of a cemetery, joined with their notes and warnings."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit, compile
from pccdsl._arguments import setting
from pccdsl._data.cells import as_text
from pccdsl._errors import Doubt, listing, muted
from pccdsl._tables import p_statement
from pccdsl._types import At
from pccdsl.demography._curves import Record, coefficients
from pccdsl.demography._graves import Deaths, Graves, people_text
from pccdsl.demography._range_models import (
    CURVES,
    Plan,
    RangeModel,
    equal_mortality,
    first_age,
    lack_of_fit,
    spare_limits,
)
from pccdsl.demography._skeletons import Skeletons
from pccdsl.demography._wide import (
    LIMITS_OF_INDICES,
    DeathShares,
    FittedShares,
    Layout,
    Shares,
    infant_note,
    representativity,
    wide_table,
)

_ABOUT_METHOD = {
    "free": "Each class has a free share, fitted to the ranges; deaths fall at mid-class.",
    "spread": (
        "Each range is spread evenly over its years, and deaths fall at mid-class. The intervals allow for sampling, "
        "but not for any error in that."
    ),
}
_AN_INSTANT = 1e-6
"""In years. The data say nothing of a class that starts above `known_to`, so this includes one that starts at it."""
_compiled = lru_cache(maxsize=8)(compile)
"""Cemeteries with the same limits have the same model, whose expansion costs as much as its fit."""


@dataclass
class _Group:
    """One group's results. `tables` go into `attrs`, and `assumption` is the note on the population's growth."""

    table: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    assumption: str
    fit: Fit | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _tabulated(layout: Layout, shares: Shares, people: float, level: float, are_counted: bool = False) -> _Group:
    table, indices = wide_table(layout, shares, people, level, are_counted)
    group = _Group(table, {"indices": indices, "representativity": representativity(layout, shares)}, layout.assumption)
    group.notes += filter(None, [layout.assumption, infant_note(indices)])
    return group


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
    death_ages = middles[np.searchsorted(plan.classes, cells[:-1], "right") - 1]
    layout = Layout(cells, death_ages, plan.classes, plan.is_open, growth=plan.design.growth)
    return _tabulated(layout, DeathShares(shares, covariance), deaths.people, level, are_counted=True)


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


def _layout(deaths: Deaths, model: RangeModel, plan: Plan, has_ranges: bool) -> Layout:
    """Lay out a model's shares. What a curve leaves alive at the end of all ranges dies in their last year."""
    cells, division, known_to = model.cells, model.division, None
    if plan.ends_with_ranges and deaths.high.max() < cells[-1]:
        kept = int(np.searchsorted(cells, deaths.high.max()))
        cells, division = cells[: kept + 1], np.eye(kept)[:, np.arange(len(cells) - 1).clip(max=kept - 1)]
    if has_ranges and plan.method in CURVES:
        # An open range has a stated assumption. Without one, the class that starts with the last range is unknown too.
        known_to = float(deaths.low.max()) - _AN_INSTANT * bool(np.isfinite(deaths.high).all())
    return Layout(
        cells, (cells[:-1] + cells[1:]) / 2, plan.classes, plan.is_open, division, plan.design.growth, known_to
    )


def _fitted(plan: Plan, name: str, skeletons: Skeletons | None, at: At, level: float) -> _Group:
    deaths, model = plan.groups[name], plan.models[name]
    layout = _layout(deaths, model, plan, has_ranges=skeletons is None)
    with muted():
        fit = _compiled(model.text).fit(model.data)
        record = Record(layout, model.cells, FittedShares(fit).values)
        if skeletons is not None:
            record = skeletons.with_errors_of_the_reference(record, fit, name)
        fit = record.stored_in(fit)
        shares = record.shares_at(fit, at, model.data)
        group = _tabulated(layout, shares, deaths.people, level)
        group.fit = fit
        if plan.method in CURVES:
            group.tables["coefficients"] = coefficients(fit, record, shares, plan.method != "smooth", level)
    if model.division is not None and len(model.division) > len(record.shares):
        group.notes.append("Classes that no range tells apart share their deaths evenly, which is an assumption.")
    group.warnings += [_in_the_terms_of_a_table(each.kind, each.message, plan.method) for each in fit.diagnostics]
    group.warnings += [note for note in group.table.attrs["notes"] if isinstance(note, Doubt)]
    if skeletons is not None:
        group.tables["stages"] = skeletons.check_of_stages(fit, name, group.warnings)
        skeletons.add_limits_of_the_reference(record, group.notes, group.warnings)
    elif plan.method in CURVES and np.isfinite(record.shares).all():
        ranges = replace(deaths, high=np.minimum(deaths.high, plan.oldest_in(name)))
        if (p := lack_of_fit(ranges, model.cells, record.shares)) < 0.01:
            other = "free" if plan.method == "smooth" else "smooth"
            group.warnings.append(f"{plan.method} does not fit these ages ({p_statement(p)}); compare --method {other}")
    return group


def _add_limits_of_the_data(group: _Group, deaths: Deaths, plan: Plan, name: str) -> None:
    """Where the youngest and the oldest ages rest on something other than the list."""
    if (start := first_age(deaths)) > plan.classes[0] + 5 - 1e-9 or (start and not plan.classes[0]):
        group.notes.append(f"Nobody is under {start:g}, so ex at younger ages is not that of a whole population.")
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
        end = "where the table ends" if plan.ends_with_ranges else f"and the table takes it that {assumption}"
        group.notes.append(f"No range goes beyond {deaths.high.max():g}, {end}.")
    if is_curve and plan.classes[-2] > last:
        group.notes.append(
            f"Nobody is known to be older than {last:g}. In later classes the estimates rest on the curve and not on "
            "the data, and the intervals span all that the ranges allow."
        )


def _joined(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    frames = [pd.DataFrame({**({"group": name} if name else {}), **part}, part.index) for name, part in parts.items()]
    return pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)


class _WithFit(dict[str, Any]):
    """A table's `attrs`, which give the fit under "fit" without holding it among their items.

    pandas writes the items as JSON in `to_parquet`, as users do too, and a fit is no JSON.
    """

    fit: Any = None

    def __missing__(self, key: str) -> Any:
        if key != "fit":
            raise KeyError(key)
        return self.fit

    def __contains__(self, key: object) -> bool:
        return key == "fit" or super().__contains__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self.fit if key == "fit" else super().get(key, default)


def life_tables(graves: Graves, plan: Plan, skeletons: Skeletons | None, at: At, level: float) -> pd.DataFrame:
    """Fit each group, and join their tables, notes and warnings."""
    about = _ABOUT_METHOD.get(
        plan.method,
        f"The method is {plan.method}: a curve of mortality, fitted to the {'traits' if skeletons else 'ranges'}.",
    )
    about += (
        f" The intervals are at {level:g}%{', and hold the sampling error of the reference too' if skeletons else ''}."
    )
    notes, warnings, groups = [about], list(graves.warnings), {}
    if plan.design.terms:
        values = " and ".join(f"{name} = {as_text(value)}" for name, value in setting(at).items())
        averaged = "averaged over the people's covariates"
        notes.append(f"The table is for {values}, and otherwise {averaged}." if values else f"The table is {averaged}.")
    if (young := sum(deaths.count[deaths.low < plan.classes[0]].sum() for deaths in plan.groups.values())) > 0:
        notes.append(f"The table is of those who reached {plan.classes[0]:g}; up to {people_text(young)} did not.")
    for name, deaths in plan.groups.items():
        if name in plan.models:
            group = groups[name] = _fitted(plan, name, skeletons, at, level)
        else:
            group = groups[name] = _spread(
                replace(deaths, high=np.minimum(deaths.high, plan.oldest_in(name))), plan, level
            )
        if skeletons is None:
            _add_limits_of_the_data(group, deaths, plan, name)
        warnings += [f"group {name}: {warning}" if name else warning for warning in dict.fromkeys(group.warnings)]
    for note in dict.fromkeys(note for group in groups.values() for note in group.notes):
        names = [name for name, group in groups.items() if note in group.notes]
        is_general = names == [""] or any(note == group.assumption for group in groups.values())
        notes.append(note if is_general else f"Group{'s' * (len(names) > 1)} {listing(names)}: {note}")
    test = equal_mortality(plan.groups) if len(plan.groups) > 1 and skeletons is None else None
    fits = {name: group.fit for name, group in groups.items() if group.fit is not None}
    attrs = _WithFit(
        method=plan.method,
        people=sum(deaths.people for deaths in plan.groups.values()),
        without_age=graves.without_age,
        entries={"rows": graves.entries.to_dict("records"), "notes": graves.notes},
        skeletons={"rows": [] if skeletons is None else skeletons.named.to_dict("records")},
        test={"rows": [] if test is None else [test]},
        notes=[*graves.notes, *notes],
        warnings=warnings,
        converged=all(fit.converged for fit in fits.values()),
        model=plan.model_text,
    )
    for key in ("indices", "representativity", "coefficients", "stages"):
        parts = {name: group.tables.get(key, pd.DataFrame()) for name, group in groups.items()}
        attrs[key] = {"rows": [row for name, part in parts.items() for row in _joined({name: part}).to_dict("records")]}
    attrs.fit = fits.get("", fits or None)
    table = _joined({name: group.table for name, group in groups.items()})
    # The public setter would copy them into a plain dict.
    object.__setattr__(table, "_attrs", attrs)
    return table
