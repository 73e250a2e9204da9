"""The life table as palaeodemographers print it, with a row for each class.

Every entry of a life table is a ratio of two linear functions of the shares of deaths by age.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pccdsl import Fit
from pccdsl._arrays import Flags, Floats
from pccdsl._errors import muted
from pccdsl._report.text import Section, one_line
from pccdsl._tables import table_of

RADIX = 1000
DECIMALS = {"Dx": 2, "dx": 1, "lx": 1, "qx": 1, "Lx": 1, "Tx": 1, "ex": 2}
JUVENILITY, P_5_19 = "juvenility index", "P(5-19)"
UNDER_FIVE = "share under 5"
LIMITS_OF_INDICES = (5, 10, 15, 20)
LEGEND = (
    "x is the class and a its width. Dx people died in it. Of 1,000 at the start, dx die in it and lx reach it; of "
    "1,000 who reach it, qx die in it. Lx years are lived in it, and Tx in it and later. ex is the life expectancy at "
    "its start."
)
_ABOUT_THE_CHECKS = (
    "A check that fails suggests that children are missing, or are wrongly aged. The checks compare estimates, and "
    "take no account of sampling error."
)
_WEISS, _MASSET = "Weiss 1973", "Bocquet-Appel and Masset 1977"
_UNDEFINED = -1.0
"""Stands for a ratio among nobody, as `delta_method` takes finite numbers only. No true entry is negative."""
_AT_THE_SAME_AGE = 1e-3
"""In years. Ages are rounded to four decimals."""
_OfShares = Callable[[Floats], Floats]


@dataclass(frozen=True)
class DeathShares:
    """Shares of deaths from something other than a fit, with their covariance matrix if that is known."""

    values: Floats
    covariance: Floats | None


@dataclass(frozen=True)
class FittedShares:
    """The shares of deaths in a fit's categories, or between the ages at which `cdf` is taken and above the last."""

    fit: Fit
    at: Any = None
    data: Any = None
    cdf: Floats | None = None

    def delta_method(self, function: _OfShares, jacobian: _OfShares, **more: Any) -> pd.DataFrame:
        more |= {"at": self.at, "data": self.data}
        if self.cdf is None:
            return self.fit.delta_method(function, of="probs", jacobian=jacobian, **more)
        differences = np.eye(len(self.cdf)) - np.eye(len(self.cdf), k=1)
        return self.fit.delta_method(
            lambda survival: function(differences @ survival),
            of=[f"1 - {{cdf({float(age)!r})}}" for age in self.cdf],
            jacobian=lambda survival: jacobian(differences @ survival) @ differences,
            **more,
        )

    @cached_property
    def values(self) -> Floats:
        # `prob` would also seek a profile interval for each share that is nearly 0, which is slow.
        with muted():
            return np.asarray(self.delta_method(np.copy, lambda shares: np.eye(len(shares))).est)


Shares = DeathShares | FittedShares


@dataclass(frozen=True)
class Ratios:
    """The matrices are ratios × classes of age."""

    above: Floats
    below: Floats
    labels: list[str]

    def at(self, shares: Floats) -> Floats:
        return np.where(self.below @ shares > 1e-9, self.above @ shares / (self.below @ shares), _UNDEFINED)

    def jacobian(self, shares: Floats) -> Floats:
        values = self.at(shares)[:, None]
        slopes = self.above - values * self.below
        # What is constant by definition must have a standard error of exactly 0.
        slopes = np.where(np.abs(slopes) < 1e-14 * np.maximum(1, values), 0, slopes)
        return np.where(values == _UNDEFINED, 0, slopes / (self.below @ shares)[:, None])

    def estimated(self, source: Shares, level: float | None) -> pd.DataFrame:
        """`est`, `se`, and the Wald limits `lb` and `ub`."""
        if isinstance(source, FittedShares):
            results = source.delta_method(self.at, self.jacobian, labels=self.labels, level=level).drop(columns="label")
        else:
            with np.errstate(all="ignore"):
                values, slopes = self.at(source.values), self.jacobian(source.values)
            errors = np.full(len(values), np.nan)
            if source.covariance is not None:
                errors = np.sqrt(np.maximum(((slopes @ source.covariance) * slopes).sum(axis=1), 0))
            margins = ndtri(0.5 + (level or 95) / 200) * errors
            results = table_of({"est": values, "se": errors, "lb": values - margins, "ub": values + margins})
        results.loc[results.est == _UNDEFINED] = np.nan
        return results


@dataclass(frozen=True)
class Layout:
    """Shares are known between the limits in `cells`, where people die at `death_ages` on average.

    The table's `classes` are limits too, each of which is one of the cells' or comes before them all. A
    `division`, cells × shares, is given where one share is spread over several cells, or several are joined. The
    population is stable, with the yearly rate of `growth`. The data say nothing of classes that start above `known_to`.
    """

    cells: Floats
    death_ages: Floats
    classes: Floats
    is_open: bool
    division: Floats | None = None
    growth: float = 0.0
    known_to: float | None = None

    def of_shares(self, matrix: Floats) -> Floats:
        """Turn a matrix with a column for each cell into one with a column for each share."""
        return matrix if self.division is None else matrix @ self.division

    @property
    def assumption(self) -> str:
        if not self.growth:
            return "The population is taken as stationary."
        return (
            f"The population is taken as stable, with a yearly growth of {100 * self.growth:g}%. The table is that of "
            "a cohort born into it; only Dx, the indices and their checks are of the deaths as they are found."
        )

    @property
    def is_beyond_the_data(self) -> Flags:
        """For each class that anybody can reach."""
        starts = self.classes[:-1]
        return np.asarray((starts > (np.inf if self.known_to is None else self.known_to)) & (starts < self.cells[-1]))

    @property
    def labels(self) -> list[str]:
        """In completed years, where the limits are whole."""
        labels = [
            f"{low:g} to <{high:g}"
            if low % 1 or high % 1
            else f"{low:g}-{high - 1:g}"
            if high > low + 1
            else f"{low:g}"
            for low, high in itertools.pairwise(self.classes)
        ]
        return [*labels[:-1], f"{self.classes[-2]:g}+"] if self.is_open else labels

    def between(self, low: float, high: float = np.inf) -> Floats:
        """How much of each cell lies between these ages."""
        return np.asarray(np.diff(np.clip(self.cells, low, high)) / np.diff(self.cells))

    def parts(self) -> dict[str, tuple[Floats, Floats, Floats]]:
        """Each quantity's numerators and denominators, as classes × cells, and the highest that it can be."""
        starts, widths = self.classes[:-1], np.diff(self.classes)
        within = np.array([self.between(low, high) for low, high in itertools.pairwise(self.classes)])
        later = np.array([self.between(low) for low in starts])
        # In a growing population the old come from smaller cohorts, so each of their deaths stands for more (Lotka).
        found, cohort = within, np.exp(self.growth * (self.death_ages - starts[0]))
        within, later, to_live = within * cohort, later * cohort, self.death_ages - starts[:, None]
        entrants, years_left = later[[0] * len(starts)], later * to_live
        ones, most_left = np.ones(len(starts)), self.classes[-1] - starts
        return {
            "Dx": (found, np.ones_like(found), ones),
            "dx": (within, entrants, ones),
            "lx": (later, entrants, ones),
            "qx": (within, later, ones),
            "Lx": (later * np.minimum(to_live, widths[:, None]), entrants, widths),
            "Tx": (years_left, entrants, most_left),
            "ex": (years_left, later, most_left),
        }

    def indices(self) -> dict[str, tuple[Floats, Floats]]:
        """As shares. The juvenility index is the odds of its share."""
        if self.cells[0] > 5 or self.cells[-1] <= 20:
            return {}
        children = self.between(5, 15)
        indices = {JUVENILITY: (children, children + self.between(20)), P_5_19: (self.between(5, 20), self.between(5))}
        return indices | ({UNDER_FIVE: (self.between(0, 5), self.between(0))} if self.cells[0] == 0 else {})


def _wilson(shares: Floats, margins: Floats, sample_sizes: Floats | None, critical: float) -> tuple[Floats, Floats]:
    """Wilson's interval, for the sample size at which a binomial share has this Wald margin. It stays within [0, 1].

    At a share of 0 or 1 the margin says nothing, and the `sample_sizes` serve if they are known.
    """
    with np.errstate(all="ignore"):
        pull = margins**2 / (shares * (1 - shares))
        is_extreme = (shares < 1e-12) | (shares > 1 - 1e-12)
        pull = np.where(is_extreme, np.nan if sample_sizes is None else critical**2 / sample_sizes, pull)
        half = np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)
        lower, upper = ((shares + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return np.clip(lower, 0, shares), np.clip(upper, shares, 1)


def _is_constant(above: Floats, below: Floats) -> bool:
    return len(np.unique((above[below > 0] / below[below > 0]).round(9))) < 2


def wide_table(
    layout: Layout, source: Shares, people: float, level: float | None, are_counted: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table, and the indices. Where the shares `are_counted` and not estimated, a share of 0 has an interval."""
    parts, indices, count = layout.parts(), layout.indices(), len(layout.classes) - 1
    above, below = (np.vstack([part[side] for part in (*parts.values(), *indices.values())]) for side in (0, 1))
    above, below = layout.of_shares(above), layout.of_shares(below)
    highest = np.concatenate([*(part[2] for part in parts.values()), np.ones(len(indices))])
    ratios = Ratios(above, below, [*(f"{name} {label}" for name in parts for label in layout.labels), *indices])
    results = ratios.estimated(source, level)
    shares, margins = np.clip(results.est.to_numpy() / highest, 0, 1), (results.ub - results.est).to_numpy() / highest
    sizes = people * below @ source.values if are_counted else None
    limits = _wilson(shares, margins, sizes, float((results.ub - results.est).div(results.se).max()))
    # Some entries are the same whatever the shares, such as the first lx. No other can be free of error.
    is_fixed, is_unknown = np.array(list(map(_is_constant, above, below))), limits[0] == limits[1]
    # The last class's ex is constant too, but only by the assumption of where in it people die.
    is_ex = np.repeat([*(name == "ex" for name in parts), False], [count] * len(parts) + [len(indices)])
    is_unknown, is_fixed = is_unknown | (is_fixed & is_ex), is_fixed & ~is_ex
    values = highest * np.array([shares, *np.where(is_fixed, shares, np.where(is_unknown, np.nan, limits))])
    scales = dict.fromkeys(parts, float(RADIX)) | {"Dx": people, "ex": 1.0}
    columns = {
        name + ending: (values[side, number * count : (number + 1) * count] * scales[name]).round(9)
        for side, ending in enumerate(("", "_lb", "_ub"))
        for number, name in enumerate(parts)
    }
    _widen_beyond_the_data(columns, layout, people)
    order = [*parts, *(name + ending for name in parts for ending in ("_lb", "_ub"))]
    table = {"x": layout.labels, "a": np.diff(layout.classes), **{name: columns[name] for name in order}}
    of_indices = pd.DataFrame(values[:, len(parts) * count :].T, columns=["est", "lb", "ub"])
    of_indices.insert(0, "index", list(indices))
    if indices:
        share = of_indices.iloc[0, 1:].to_numpy(float)
        of_indices.iloc[0, 1:] = np.divide(share, 1 - share, out=np.full(3, np.nan), where=share < 1)
    return table_of(table, list(results.attrs["notes"])), of_indices


def _widen_beyond_the_data(columns: dict[str, Floats], layout: Layout, people: float) -> None:
    """Widen the intervals of the classes of which the data say nothing, to all that is possible.

    There a curve's own interval shows only how well it is known at younger ages.
    """
    if not (rows := layout.is_beyond_the_data).any():
        return
    first, years_left = int(rows.argmax()), layout.cells[-1] - layout.classes[:-1]
    # The survivors to the last age that anybody is known to have reached are still the data's.
    has_survivors = layout.classes[first] < (layout.known_to or 0) + _AT_THE_SAME_AGE
    alive = np.nan_to_num(columns["lx_ub"][first if has_survivors else max(first - 1, 0)], nan=RADIX)
    most = {"Dx": people * alive / RADIX, "dx": alive, "lx": alive, "qx": RADIX, "ex": years_left}
    most |= {"Lx": alive * np.minimum(np.diff(layout.classes), years_left), "Tx": alive * years_left}
    is_first, is_last = has_survivors & (np.arange(len(rows)) == first), layout.classes[1:] >= layout.cells[-1]
    kept = {"lx": is_first, "qx": is_last, "dx": is_first & is_last, "Dx": is_first & is_last}
    for name, highest in most.items():
        widened = rows & ~kept.get(name, np.False_)
        columns[f"{name}_lb"] = np.where(widened, 0.0, columns[f"{name}_lb"])
        columns[f"{name}_ub"] = np.where(widened, np.fmax(highest, columns[name]), columns[f"{name}_ub"])


def representativity(layout: Layout, source: Shares) -> pd.DataFrame:
    """Check whether the young are as many as in populations that are known from records.

    Weiss expects mortality to fall from birth to a low at 10 to 14 and then to rise. Bocquet-Appel and Masset expect
    twice as many deaths at 5 to 9 as at 10 to 14, and one death at 5 to 14 for ten adults.
    """

    def deaths(low: float, high: float = np.inf) -> Any:
        return layout.of_shares(layout.between(low, high)) @ source.values

    checks = []
    with np.errstate(all="ignore"):
        if layout.indices():
            infants, children, youths = (deaths(age, age + 5) / deaths(age) for age in (0, 10, 15))
            checks += [("q(0-4) > q(15-19)", _WEISS, infants, youths, infants > youths)] * int(layout.cells[0] == 0)
            checks.append(("q(10-14) < q(15-19)", _WEISS, children, youths, children < youths))
            for name, value, least in (
                ("D(5-9)/D(10-14) >= 2", deaths(5, 10) / deaths(10, 15), 2.0),
                ("D(5-14)/D(20+) >= 0.1", deaths(5, 15) / deaths(20), 0.1),
            ):
                checks.append((name, _MASSET, value, least, value >= least))
    return pd.DataFrame(checks, columns=["check", "source", "value", "against", "holds"])


def infant_note(indices: pd.DataFrame) -> str | None:
    """Before modern medicine, a quarter to a half of all deaths were of children under five."""
    known = dict(zip(indices["index"], indices.est, strict=True))
    if UNDER_FIVE not in known:
        return None
    under_five = known[UNDER_FIVE]
    if not (under_five < 0.15 or under_five < known[P_5_19] * (1 - under_five) * 0.75):
        return None
    return (
        f"Infants look under-represented: {under_five:.0%} of the deaths are under 5, where a quarter to a half is "
        "usual before modern medicine. If so, life expectancy at birth is too high. That from 5 on, and the juvenility "
        "index and P(5-19), do not depend on them."
    )


def _figure(value: float, decimals: int) -> str:
    return "." if np.isnan(value) else f"{value:.{decimals}f}"


def section_of(title: str, rows: list[dict[str, Any]], decimals: int | None, notes: list[str]) -> Section:
    """Show rows whose columns of text come first. Without `decimals`, numbers have four significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, str | bool):
            return one_line(value) if isinstance(value, str) else "yes" if value else "no"
        return f"{value:.4g}" if decimals is None and not np.isnan(value) else _figure(value, decimals or 0)

    texts = sum(isinstance(value, str) for value in rows[0].values())
    return Section(title, list(rows[0]), [list(map(cell, row.values())) for row in rows], texts, notes)


def sections(table: pd.DataFrame, notes: list[str], last: Sequence[Section] = ()) -> list[Section]:
    """For the terminal and the page: the table with the interval of ex, the other intervals, and the indices.

    After them come the `last` sections, and then the `notes`.
    """
    main, intervals = [], []
    others = ["dx", "lx", "qx"]
    for name, part in table.groupby("group", sort=False) if "group" in table else [(None, table)]:
        heading = [] if name is None else [[one_line(f"Group {name}")]]
        rows = part.to_dict("records")
        main += heading + [
            [
                row["x"],
                f"{row['a']:g}",
                *(_figure(row[column], decimals) for column, decimals in DECIMALS.items()),
                *(_figure(row[column], 2) for column in ("ex_lb", "ex_ub")),
            ]
            for row in rows
        ]
        intervals += heading + [
            [row["x"], *(_figure(row[column + end], 1) for column in others for end in ("_lb", "_ub"))] for row in rows
        ]
    found = [Section("Life table", ["x", "a", *DECIMALS, "ex_lb", "ex_ub"], main, notes=[LEGEND])]
    if table.dx_lb.notna().any():
        header = ["x", *(column + end for column in others for end in ("_lb", "_ub"))]
        found.append(Section("Further intervals", header, intervals))
    if indices := table.attrs["indices"]["rows"]:
        meaning = "The juvenility index is D(5-14)/D(20+), and P(5-19) is D(5-19)/D(5+)."
        found.append(section_of("Indices", indices, 4, [meaning]))
    if checks := table.attrs["representativity"]["rows"]:
        found.append(section_of("Representativity", checks, 4, [_ABOUT_THE_CHECKS]))
    found += last
    return [*found[:-1], replace(found[-1], notes=[*found[-1].notes, *notes])]
