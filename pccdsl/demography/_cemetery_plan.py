"""What is settled before a cemetery is fitted: the table's classes, the oldest age, and each group's model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pccdsl._arguments import numbers_in
from pccdsl._arrays import Floats
from pccdsl._errors import DataError, ModelError, listing, suggestion
from pccdsl.demography._age_entries import HIGHEST_AGE
from pccdsl.demography._graves import Deaths, Graves, people_text, pooled
from pccdsl.demography._range_models import RangeModel, among_adults, first_age, range_model, spare_limits

CURVES = ("smooth", "siler", "gompertz", "makeham")
METHODS = (*CURVES, "free", "spread")
_FEWEST_TO_FIT, _MOST_GROUPS = 5, 50
_OLDEST_ON_A_CURVE, _YEARS_OF_AN_OPEN_RANGE, _LAST_USUAL_CLASS = 100, 10, 90


@dataclass(frozen=True)
class Plan:
    """`classes` are limits, the last of which is the oldest age. A group that is not in `models` is spread."""

    method: str
    groups: dict[str, Deaths]
    classes: Floats
    is_open: bool
    models: dict[str, RangeModel]

    def oldest_in(self, group: str) -> float:
        """A group that is spread beside fitted ones does not share their high oldest age."""
        deaths, oldest = self.groups[group], float(self.classes[-1])
        if group in self.models or self.method not in CURVES:
            return oldest
        return min(
            oldest, float(np.where(np.isinf(deaths.high), deaths.low + _YEARS_OF_AN_OPEN_RANGE, deaths.high).max())
        )

    @property
    def model_text(self) -> str:
        return "\n".join(
            (f"// The group {' '.join(name.split())}.\n" if name else "") + model.text
            for name, model in self.models.items()
        )


def _limits(everyone: Deaths, method: str, ages: Any, oldest: float | None) -> tuple[Floats, bool]:
    is_open = np.isinf(everyone.high)
    highest_closed, highest_open = everyone.high[~is_open].max(initial=0), everyone.low[is_open].max(initial=-np.inf)
    if ages is None:
        last = max(min(5 * np.ceil(highest_closed / 5) - 5, _LAST_USUAL_CLASS), 5 * np.floor(highest_open / 5))
        starts = np.arange(5 * np.floor(first_age(everyone) / 5), last + 1, 5)
    else:
        starts = np.array(numbers_in(ages, "ages")).round(4)
        if not len(starts) or starts[0] < 0 or starts[-1] > HIGHEST_AGE or (np.diff(starts) <= 0).any():
            raise DataError(f"the ages are the classes' lower limits: from 0 to {HIGHEST_AGE}, and increasing")
    if oldest is None:
        oldest = max(highest_closed, highest_open + _YEARS_OF_AN_OPEN_RANGE, starts[-1])
        oldest = max(oldest, _OLDEST_ON_A_CURVE) if method in CURVES else oldest
        # The last of the usual classes is a whole one, as in printed tables.
        oldest = max(oldest, starts[-1] + 5) if ages is None else oldest
    elif not everyone.low.max() < oldest <= HIGHEST_AGE + _YEARS_OF_AN_OPEN_RANGE:
        raise DataError(f"the oldest age must be above {everyone.low.max():g}, where a range starts, and at most 130")
    limits = np.append(starts[starts < oldest], round(oldest, 4))
    if len(limits) < 2 or limits[0] >= everyone.high.max():
        raise DataError("nobody is as old as the first class of the table; check the ages")
    return limits, bool(is_open.any() or method in CURVES)


def make_plan(graves: Graves, method: str, ages: Any, oldest: float | None) -> Plan:
    """What it leaves out or changes is added to the warnings and notes of the `graves`."""
    if method not in METHODS:
        raise ModelError(f"the method '{method}' is not one of {listing(METHODS)}{suggestion(method, METHODS)}")
    if len(graves.groups) > _MOST_GROUPS:
        raise DataError(f"there are {len(graves.groups):,} groups, and the limit is {_MOST_GROUPS}; check --by")
    fewest = 0 if method == "spread" else _FEWEST_TO_FIT
    groups = {name: deaths for name, deaths in graves.groups.items() if deaths.people >= fewest}
    if not groups:
        where = "" if "" in graves.groups else " in a group"
        raise DataError(f"a fit needs {fewest} people or more{where}; --method spread takes any number")
    if small := [
        f"'{name}' ({people_text(deaths.people)})" for name, deaths in graves.groups.items() if name not in groups
    ]:
        graves.warnings.append(f"left out, as too few to fit: {listing(small)}; join them to another group")
    for name, deaths in ({} if method == "spread" else groups).items():
        groups[name] = among_adults(deaths)
        if (start := groups[name].low.min()) > deaths.low.min():
            where = f" in the group {name}" if name else ""
            graves.notes.append(f"Nobody{where} is known to be a child, so ranges from 0 start at {start:g}.")
    classes, is_open = _limits(pooled(groups), method, ages, oldest)
    if classes[-1] < (highest := max(high for high in [0, *pooled(groups).high] if np.isfinite(high))):
        graves.notes.append(f"Ranges that go up to {highest:g} are cut at the oldest age, {classes[-1]:g}.")
    models = {}
    for number, (name, deaths) in enumerate({} if method == "spread" else groups.items(), 1):
        own_method = "makeham" if method == "siler" and first_age(deaths) > 0 else method
        if own_method != method:
            graves.notes.append(f"{f'The group {name}' if name else 'The list'} has no children, so siler is makeham.")
        which, spare = f"the group {name}" if name else "the list", spare_limits(deaths, own_method)
        if spare < 0:
            graves.warnings.append(f"{which} has too few different ranges for {own_method}, so they are spread evenly")
            continue
        if spare == 0 and own_method == "smooth":
            graves.notes.append(
                f"With so few different ranges in {which}, the smooth is a straight line by assumption."
            )
        models[name] = range_model(deaths, own_method, classes, number if name else None)
        division = models[name].division
        if (len(models[name].cells) - 1 if division is None else division.shape[1]) < 2:
            raise DataError("the table has a single class, so there is nothing to fit; check the ages")
    if not models and method != "spread":
        return make_plan(graves, "spread", ages, oldest)
    return Plan(method, groups, classes, is_open, models)
