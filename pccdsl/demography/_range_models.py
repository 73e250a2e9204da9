"""The models of a cemetery's deaths: what is settled before they are fitted, their texts, and their tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator
from scipy.special import chdtrc, xlogy

from pccdsl._arguments import numbers_in
from pccdsl._arrays import Floats, Indices
from pccdsl._errors import DataError, listing
from pccdsl.demography._age_entries import HIGHEST_AGE
from pccdsl.demography._graves import Deaths, Graves, people_text, pooled
from pccdsl.demography._likelihoods import ABOUT, Design, as_numlist, hazard_lines

CHILDHOOD_ENDS = 10
_FIRST_PIECES = (0, 1, 2)
_MOST_CELLS_FOR_RANGES = 100
"""How many categories the ends of ranges may add to the years. Each takes about 0.01 s to compile."""
_LIMITS_IN_INFANCY = np.array([0.02, 0.05, *np.arange(1, 20) / 10, *np.arange(2.25, 5, 0.25)])


@dataclass(frozen=True)
class RangeModel:
    """Its categories are the `cells` between these limits, or with `division`, runs of them.

    That is cells × categories: the part of each category that falls in each cell.
    """

    text: str
    data: pd.DataFrame
    cells: Floats
    division: Floats | None = None


def first_age(deaths: Deaths) -> float:
    """A list without children, such as that of one sex, says nothing of their mortality. Its model starts later."""
    return float(deaths.low.min()) if deaths.low.min() >= CHILDHOOD_ENDS else 0.0


def among_adults(deaths: Deaths) -> Deaths:
    """Where nobody is known to be a child, a range such as <60 starts at the youngest age of the others."""
    is_vague = (deaths.low == 0) & (deaths.high > 20)
    if is_vague.all() or not CHILDHOOD_ENDS <= (youngest := deaths.low[~is_vague].min()) < deaths.high.min():
        return deaths
    return replace(deaths, low=np.maximum(deaths.low, youngest))


def _cells(deaths: Deaths, classes: Floats) -> tuple[Floats, bool]:
    """Return the limits of a curve's categories, and whether every range ends at one of them.

    They are single years, divided wherever a class of the table or a range ends. Where the ranges have too many
    different ends, only infancy is divided further, as only then does mortality change much within a year.
    """
    start, oldest = first_age(deaths), classes[-1]

    def with_limits(*more: Floats) -> Floats:
        limits = np.concatenate([[start], np.arange(np.ceil(start), oldest), classes, *more])
        return np.unique(np.clip(limits, start, oldest).round(4))

    cells = with_limits(deaths.low, deaths.high)
    is_exact = len(cells) <= len(with_limits()) + _MOST_CELLS_FOR_RANGES
    return cells if is_exact else with_limits(_LIMITS_IN_INFANCY, deaths.high.max(keepdims=True)), is_exact


def _with_evidence(deaths: Deaths, limits: Floats) -> pd.DataFrame:
    """Make a row for each range: its count, and in f1, f2 and so on how much of each category it covers."""
    covered = deaths.overlaps(limits) / np.diff(limits)
    return pd.DataFrame({"count": deaths.count, **{f"f{k}": column for k, column in enumerate(covered.T, 1)}})


def spare_limits(deaths: Deaths, method: str) -> int:
    """How many more shares the ranges tell apart than the curve has coefficients that only the data can settle."""
    # Each range gives the difference of survival at two limits, so this is the rank of a graph with ranges as edges.
    limits, ends = np.unique([deaths.low, deaths.high], return_inverse=True)
    graph = coo_array((np.ones(len(deaths.low)), tuple(ends.reshape(2, -1))), shape=(len(limits),) * 2)
    shares = len(limits) - int(connected_components(graph, directed=False)[0]) - 1
    return shares - {"gompertz": 2, "makeham": 3, "siler": 5, "smooth": 2 + (first_age(deaths) == 0), "free": 1}[method]


def _smooth_lines(cells: Floats, design: Design, free_to: float, is_straight: bool) -> list[str]:
    """Write the smooth's params(), let() and expr(). Above the age `free_to` it goes on as a Gompertz curve."""
    start, oldest = cells[0], cells[-1]
    inner = [age for age in (*_FIRST_PIECES, *range(5, int(oldest), 5)) if age > start + (2 if start else 0)]
    evenly = np.unique(cells[np.linspace(0, len(cells) - 1, 5).round().astype(int)])
    pieces = np.array([start, *inner, oldest]) if len(inner) > 2 else evenly
    known = len(pieces) - 1
    if (pieces < free_to).sum() > 2:
        known = min(known, int((pieces < free_to).sum()))
    log_hazard, parameters = "{a[{j}]}", [f"a 1/{known}:, smooth init(-3.5)"]
    old_age = []
    if known < len(pieces) - 1:
        # The data's last slope is too uncertain to be followed for decades, and may even fall. So it counts for a
        # third, and a doubling in ten years, which is usual in old age, for two thirds.
        old_age = [
            f"      | level(j) = {{a[min({{j}}, {known})]}}",
            f"      | slope(j) = {{level({{j}})}} - {{a[{{cond({{j}} == 1, 2, min({{j}}, {known}) - 1)}}]}}",
        ]
        log_hazard = f"{{level({{j}})}} + max(0, {{j}} - {known})*({{slope({{j}})}} + ln(2))/3"
    if is_straight:
        parameters[0], old_age = "level:, init(-3.5) | slope:", []
        log_hazard = "{level} + {slope}*({j} - 0.5)"
    if start == 0:
        # Mortality falls so steeply after birth that a penalty strong enough for adults would flatten it.
        log_hazard += " + {infancy}*ln(({edge({j})} + {edge({j} + 1)})/2)"
        parameters.append("infancy:")
    # As a product, a probability keeps its digits where the fall in survival would be rounding error.
    return [
        f"    params({' | '.join([*parameters, *design.parameters])})",
        f"    let(start(j) = {{pick({{j}}, {as_numlist(cells)})}}",
        f"      | edge(j) = {{pick({{j}}, {as_numlist(pieces)})}}",
        *old_age,
        f"      | hazard(j) = {design.scaled(f'exp({log_hazard})')}",
        f"      | piece(j) = {{pick({{j}}, {as_numlist(np.searchsorted(pieces, cells[:-1], 'right').astype(float))})}}",
        "      | before(p) = {sum(j, 1, {p} - 1, ({edge({j} + 1)} - {edge({j})})*{hazard({j})})}",
        "      | survival(x, p) = exp(-{before({p})} - ({x} - {edge({p})})*{hazard({p})})",
        "      | dying(x, end, p) = 1 - exp(-({end} - {x})*{hazard({p})}))",
        design.expr(
            "{survival({start({k})}, {piece({k})})}\n"
            "       * {cond({k} < {K}, {dying({start({k})}, {start({k} + 1)}, {piece({k})})}, 1)}",
            " exact",
        ),
    ]


def _free_model(deaths: Deaths, classes: Floats, condition: str) -> RangeModel:
    start = first_age(deaths)
    cells = np.unique([*classes[classes > start], max(classes[classes <= start], default=start)])
    # Neighbours that every range covers alike could share their deaths in any way, so they are one category.
    differs = np.abs(np.diff(deaths.overlaps(cells) / np.diff(cells), axis=1)).max(axis=0, initial=0) > 1e-9
    limits = cells[np.array([True, *differs, True])]
    division = np.diff(np.clip(limits, cells[:-1, None], cells[1:, None]), axis=1) / np.diff(limits)
    lines = [
        f"// A free share for each class, with even deaths within it. The classes' limits are {as_numlist(limits)}.",
        "// Its data have one row for each range: its count, and in f1, f2 and so on how much of each class it covers.",
        f"pccfit {condition}[iw=count], numcat({len(limits) - 1}) evidence(f)",
        "    params(p 1/{K}:, simplex)",
        "    expr({p[{k}]})",
    ]
    return RangeModel("\n".join([*lines, ""]), _with_evidence(deaths, limits), cells, division)


def curve_lines(method: str, cells: Floats, design: Design, free_to: float, is_straight: bool = False) -> list[str]:
    """Write a curve's params(), let() and expr(). The last two arguments are those of a smooth."""
    if method == "smooth":
        return _smooth_lines(cells, design, free_to, is_straight)
    return hazard_lines(method, cells[:-1], design)


def curve_heading(method: str, cells: Floats, outcome: str, rows: str, condition: str) -> list[str]:
    """Write the comments and the first line of a curve's model. `rows` says what the rows of its data are."""
    about = ABOUT.get(method, "A hazard that is constant between the edges, and whose logarithm is a smooth of age.")
    return [
        f"// {about}",
        "// A category is a year of age, or a part of one, and is named by its start. The last is open.",
        f"// Its data have one row for each {rows}.",
        f"pccfit {condition}[iw=count], {outcome} categories({as_numlist(cells[:-1])})",
    ]


def range_model(deaths: Deaths, method: str, classes: Floats, design: Design, group: int | None) -> RangeModel:
    """`classes` are the table's limits, the last of which is the oldest age. A `group` is told by its number."""
    condition = "" if group is None else f"if group == {group} "
    if method == "free":
        model = _free_model(deaths, classes, condition)
    else:
        cells, is_exact = _cells(deaths, classes)
        if is_exact:
            last = cells[np.searchsorted(cells, np.minimum(deaths.high, cells[-1])) - 1]
            data = pd.DataFrame({"first": deaths.low, "last": last, "count": deaths.count})
            outcome, columns = "between(first last)", "its first and last category, and its count"
        else:
            data = _with_evidence(deaths, cells)
            outcome, columns = "evidence(f)", "its count, and in f1, f2 and so on how much of each category it covers"
        free_to = deaths.low.max() if np.isinf(deaths.high).any() else np.inf
        lines = [
            *curve_heading(method, cells, outcome, f"range: {columns}", condition),
            # Without a spare limit, nothing would tell how rough a smooth is.
            *curve_lines(method, cells, design, free_to, is_straight=spare_limits(deaths, "smooth") <= 0),
        ]
        model = RangeModel("\n".join([*lines, ""]), data.join(deaths.covariates), cells)
    return model if group is None else replace(model, data=model.data.assign(group=group))


# Tests on ages that are known only as ranges: of equal mortality in groups, and of a fitted distribution.

_BROAD_CLASSES = np.array([0, 1, 5, 10, 15, 20, 30, 40, 50, 60, 70])


def _likeliest_shares(evidence: Floats | LinearOperator, counts: Floats, start: Floats) -> Floats:
    """By Turnbull's self-consistency algorithm. `evidence` is each range's probability given each class."""
    shares, transposed = start, evidence.T
    for _ in range(5000):
        before, shares = shares, shares * (transposed @ (counts / (evidence @ shares))) / counts.sum()
        if np.abs(shares - before).max() < 1e-10:
            break
    return shares


def _covering(first: Indices, end: Indices, classes: int) -> LinearOperator:
    """The matrix that is 1 where a range covers a class. Cumulative sums multiply by it in linear time."""

    def of_ranges(shares: Floats) -> Floats:
        below = np.append(0, np.cumsum(shares))
        return np.asarray(below[end] - below[first])

    def of_classes(weights: Floats) -> Floats:
        steps = np.bincount(first, weights, classes + 1) - np.bincount(end, weights, classes + 1)
        return np.asarray(np.cumsum(steps)[:-1].clip(0))

    return LinearOperator((len(first), classes), of_ranges, of_classes, dtype=float)


def equal_mortality(groups: dict[str, Deaths]) -> dict[str, float] | None:
    """The log-rank test for interval-censored ages, with Finkelstein's scores and their permutation variance."""
    everyone = pooled(groups)
    limits = np.unique([*everyone.low, *everyone.high])
    first, end = (np.searchsorted(limits, ages) for ages in (everyone.low, everyone.high))
    covers = _covering(first, end, len(limits) - 1)
    shares = _likeliest_shares(covers, everyone.count, np.full(len(limits) - 1, 1 / (len(limits) - 1)))
    survival = np.append(np.cumsum(shares[::-1])[::-1], 0)
    before, after = survival[first], survival[end]
    scores = (xlogy(before, before) - xlogy(after, after)) / (before - after)
    scores -= everyone.count @ scores / everyone.people
    if (spread := everyone.count @ scores**2) < 1e-9 or everyone.people <= len(groups):
        return None
    group = np.repeat(np.arange(len(groups)), [len(deaths.count) for deaths in groups.values()])
    between = np.sum(np.bincount(group, everyone.count * scores) ** 2 / np.bincount(group, everyone.count))
    statistic, df = float((everyone.people - 1) * between / spread), len(groups) - 1
    return {"statistic": statistic, "df": df, "pvalue": float(chdtrc(df, statistic))}


def lack_of_fit(deaths: Deaths, cells: Floats, shares: Floats) -> float:
    """The p-value of the fitted shares, against the same with a free total in each broad class.

    The fit's own coefficients are not taken from the degrees of freedom, so it errs on the large side.
    """
    broad = np.searchsorted(_BROAD_CLASSES, cells[:-1], side="right")
    members = (broad[:, None] == np.unique(broad)) * np.maximum(shares, 1e-200)[:, None]
    totals = members.sum(axis=0)
    evidence = deaths.overlaps(cells) / np.diff(cells) @ members / totals
    best = _likeliest_shares(evidence, deaths.count, np.full(len(totals), 1 / len(totals)))
    statistic = 2 * deaths.count @ np.log(evidence @ best / (evidence @ totals))
    return float(chdtrc(max(1, int(np.linalg.matrix_rank(evidence)) - 1), max(0, statistic)))


# What is settled before a cemetery is fitted: the table's classes, the oldest age, and each group's model.

CURVES = ("smooth", "siler", "gompertz", "makeham")
METHODS = (*CURVES, "free", "spread")
_FEWEST_TO_FIT = 5
_MOST_GROUPS = 500
"""Each group is a fit of a second or so. More of them are likelier to be the graves' own numbers than sites."""
_MOST_CLASSES = 500
"""A table's memory grows as the square of its classes. This allows quarters of a year."""
OLDEST_ON_A_CURVE, _YEARS_OF_AN_OPEN_RANGE, LAST_USUAL_CLASS = 100, 10, 90


@dataclass(frozen=True)
class Plan:
    """`classes` are limits, the last of which is the oldest age. A group that is not in `models` is spread.

    A curve goes on beyond the ranges. If it `ends_with_ranges`, the table of a group without an open range does not.
    """

    method: str
    groups: dict[str, Deaths]
    classes: Floats
    is_open: bool
    models: dict[str, RangeModel]
    ends_with_ranges: bool
    design: Design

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


def class_starts(ages: Any) -> Floats:
    """Read and check the lower limits of a table's classes."""
    starts = np.array(numbers_in(ages, "ages")).round(4)
    if not len(starts) or starts[0] < 0 or starts[-1] > HIGHEST_AGE or (np.diff(starts) <= 0).any():
        raise DataError(f"the ages are the classes' lower limits: from 0 to {HIGHEST_AGE}, and increasing")
    if len(starts) > _MOST_CLASSES:
        raise DataError(f"the ages make {len(starts):,} classes, and a life table has at most {_MOST_CLASSES:,}")
    return starts


def _limits(everyone: Deaths, method: str, ages: Any, oldest: float | None) -> tuple[Floats, bool]:
    is_open = np.isinf(everyone.high)
    highest_closed, highest_open = everyone.high[~is_open].max(initial=0), everyone.low[is_open].max(initial=-np.inf)
    if ages is None:
        last = max(min(5 * np.ceil(highest_closed / 5) - 5, LAST_USUAL_CLASS), 5 * np.floor(highest_open / 5))
        starts = np.arange(5 * np.floor(first_age(everyone) / 5), last + 1, 5)
    else:
        starts = class_starts(ages)
    is_given = oldest is not None
    if oldest is None:
        oldest = max(highest_closed, highest_open + _YEARS_OF_AN_OPEN_RANGE, starts[-1])
        oldest = max(oldest, OLDEST_ON_A_CURVE) if method in CURVES and is_open.any() else oldest
        # The last of the usual classes is a whole one, as in printed tables.
        oldest = max(oldest, starts[-1] + 5) if ages is None else oldest
    elif not everyone.low.max() < oldest <= HIGHEST_AGE + _YEARS_OF_AN_OPEN_RANGE:
        raise DataError(f"the oldest age must be above {everyone.low.max():g}, where a range starts, and at most 130")
    limits = np.append(starts[starts < oldest], round(oldest, 4))
    if len(limits) < 2 or limits[0] >= everyone.high.max():
        raise DataError("nobody is as old as the first class of the table; check the ages")
    return limits, bool(is_open.any() or (method in CURVES and is_given))


def groups_to_fit(graves: Graves, method: str) -> dict[str, Deaths]:
    """Leave out the groups that are too small for the method, and add that to the warnings of the `graves`."""
    if len(graves.groups) > _MOST_GROUPS:
        raise DataError(f"there are {len(graves.groups):,} groups, and the limit is {_MOST_GROUPS}; check --by")
    fewest = 0 if method == "spread" else _FEWEST_TO_FIT
    groups = {name: deaths for name, deaths in graves.groups.items() if deaths.people >= fewest}
    if not groups:
        where = "" if "" in graves.groups else " in a group"
        raise DataError(
            f"a fit needs {fewest} people or more{where}; for ranges of age, --method spread takes any number"
        )
    if small := [
        f"'{name}' ({people_text(deaths.people)})" for name, deaths in graves.groups.items() if name not in groups
    ]:
        graves.warnings.append(f"left out, as too few to fit: {listing(small)}; join them to another group")
    return groups


def make_plan(graves: Graves, method: str, ages: Any, oldest: float | None, design: Design) -> Plan:
    """What it leaves out or changes is added to the warnings and notes of the `graves`."""
    groups = groups_to_fit(graves, method)
    for name, deaths in ({} if method == "spread" else groups).items():
        groups[name] = among_adults(deaths)
        if (start := groups[name].low.min()) > deaths.low.min():
            where = f" in the group {name}" if name else ""
            graves.notes.append(f"Nobody{where} is known to be a child, so ranges from 0 start at {start:g}.")
    classes, is_open = _limits(pooled(groups), method, ages, oldest)
    if classes[-1] < (highest := max(high for high in [0, *pooled(groups).high] if np.isfinite(high))):
        graves.notes.append(f"Ranges that go up to {highest:g} are cut at the oldest age, {classes[-1]:g}.")
    models, ends_with_ranges = {}, method in CURVES and oldest is None
    fitted_limits = np.union1d(classes, [max(classes[-1], OLDEST_ON_A_CURVE)]) if ends_with_ranges else classes
    for number, (name, deaths) in enumerate({} if method == "spread" else groups.items(), 1):
        own_method = "makeham" if method == "siler" and first_age(deaths) > 0 else method
        if own_method != method:
            graves.notes.append(f"{f'The group {name}' if name else 'The list'} has no children, so siler is makeham.")
        which, spare = f"the group {name}" if name else "the list", spare_limits(deaths, own_method)
        if spare < 0 and design.terms:
            raise DataError(f"{which} has too few different ranges for {own_method}, and hazard ratios need a curve")
        if spare < 0:
            graves.warnings.append(f"{which} has too few different ranges for {own_method}, so they are spread evenly")
            continue
        if spare == 0 and own_method == "smooth":
            graves.notes.append(
                f"With so few different ranges in {which}, the smooth is a straight line by assumption."
            )
        models[name] = range_model(deaths, own_method, fitted_limits, design, number if name else None)
        division = models[name].division
        if (len(models[name].cells) - 1 if division is None else division.shape[1]) < 2:
            raise DataError("the table has a single class, so there is nothing to fit; check the ages")
    if not models and method != "spread":
        return make_plan(graves, "spread", ages, oldest, design)
    return Plan(method, groups, classes, is_open, models, ends_with_ranges, design)
