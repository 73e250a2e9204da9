"""The life table of any fit or estimate of ages at death."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit, load
from pccdsl._arguments import AgeClasses, age_classes, numbers_in, setting
from pccdsl._arrays import Floats
from pccdsl._data.encoding import as_utf8, read_bytes
from pccdsl._data.files import read_table
from pccdsl._errors import DataError, Doubt, ModelError, caution, listing, muted
from pccdsl._paths import PathLike
from pccdsl._report.files import write_picture, write_whole
from pccdsl._tables import table_of, with_doubts_said
from pccdsl._types import At, Data, Numlist
from pccdsl.demography._curves import Record
from pccdsl.demography._likelihoods import as_numlist
from pccdsl.demography._range_models import class_starts
from pccdsl.demography._wide import (
    LIMITS_OF_INDICES,
    DeathShares,
    FittedShares,
    Layout,
    Ratios,
    Shares,
    infant_note,
    representativity,
    wide_table,
)

__all__ = ["lifetable"]

_STEPS_IN_A_CLASS, _STEPS_IN_THE_TAIL, _LEFT_ALIVE = 8, 40, 1e-6
"""A distribution function is taken in these steps, until so few are left. With deaths at mid-step, life expectancy has
a 64th of the error that it would have with deaths at mid-class."""


def _ratios(layout: Layout, living: str) -> dict[str, tuple[Floats, Floats]]:
    """Each quantity is a ratio of two linear functions of the cells' probabilities, given as matrices."""
    parts = {name: (above, below) for name, (above, below, _) in layout.parts().items()}
    starts, entrants = layout.classes[:-1], parts["lx"][1][:1]
    alive, ages = (
        (parts["lx"][0], starts) if living == "survivors" else (parts["Lx"][0], (starts + layout.classes[1:]) / 2)
    )
    alive = alive * np.exp(-layout.growth * ages)[:, None]
    return {
        "deaths": parts["dx"],
        "survivors": parts["lx"],
        "death_rate": parts["qx"],
        "living": (alive, np.ones((len(starts),) * 2) @ alive),
        "life_expectancy": parts["ex"],
        "mean_age": (entrants * layout.death_ages, entrants),
    }


def _on_the_logit_scale(shares: pd.DataFrame) -> Floats:
    """Rows × 2 limits, from the Wald intervals of the shares themselves."""
    with np.errstate(all="ignore"):
        values, margins = shares.est.to_numpy(), (shares.ub - shares.est).to_numpy()
        odds, factor = values / (1 - values), np.exp(margins / (values * (1 - values)))
        return np.column_stack([1 / (1 + factor / odds), 1 / (1 + 1 / (factor * odds))])


def _is_mid_class(layout: Layout) -> bool:
    return len(layout.cells) == len(layout.classes) and bool((layout.cells == layout.classes).all())


def _long(source: Shares, layout: Layout, living: str, level: float | None) -> pd.DataFrame:
    ratios, labels = _ratios(layout, living), AgeClasses(layout.classes, ["open"] * layout.is_open).labels
    above, below = (layout.of_shares(np.vstack(matrices)) for matrices in zip(*ratios.values(), strict=True))
    rows = [(name, label) for name in ratios for label in (["all"] if name == "mean_age" else labels)]
    results = Ratios(above, below, [" ".join(row) for row in rows]).estimated(source, level)
    table = pd.DataFrame(rows, columns=["quantity", "label"]).join(results)
    is_share = ~table.quantity.isin(["life_expectancy", "mean_age"]) & (table.se != 0)
    table.loc[is_share, ["lb", "ub"]] = _on_the_logit_scale(results[is_share])
    # In the last class that anybody reaches, life expectancy is only the assumption that deaths fall at mid-class.
    table.loc[(table.quantity == "life_expectancy") & (table.se < 1e-9 * table.est), ["se", "lb", "ub"]] = np.nan
    unknown = np.array(labels)[layout.is_beyond_the_data]
    table.loc[table.label.isin(unknown), ["se", "lb", "ub"]] = np.nan
    table["est"] = table.est.round(10)
    is_ex = table.quantity == "life_expectancy"
    table.loc[is_ex, "lb"] = table.lb[is_ex].clip(lower=0)
    table.loc[is_ex, "ub"] = np.minimum(table.ub[is_ex], layout.classes[-1] - layout.classes[:-1])
    assumptions = layout.assumption[:-1] + ", and deaths as falling at mid-class" * _is_mid_class(layout)
    notes = [*results.attrs["notes"], f"{assumptions}. The living are in proportion to {living}."]
    notes += [f"The data say nothing of {listing(unknown)}, so there are no intervals."] * bool(len(unknown))
    return table_of(table.to_dict("list"), notes)


def _wide(source: Shares, layout: Layout, people: float, level: float | None) -> pd.DataFrame:
    table, indices = wide_table(layout, source, people, level)
    notes = table.attrs["notes"]
    notes += [layout.assumption, *["Deaths are taken as falling at mid-class."] * _is_mid_class(layout)]
    if len(indices) and not np.isin(LIMITS_OF_INDICES, layout.cells).all():
        notes.append("For the indices and their checks, a class that straddles 5, 10, 15 or 20 is divided evenly.")
    if np.isnan(people):
        notes.append("The number of people is not known, so there is no Dx.")
    notes += filter(None, [infant_note(indices)])
    table.attrs["indices"] = {"rows": indices.to_dict("records")}
    table.attrs["representativity"] = {"rows": representativity(layout, source).to_dict("records")}
    return table


def _needed(ages: Numlist | None) -> list[float]:
    if ages is None:
        raise ModelError("a life table needs the classes' lower limits; give ages= or --ages")
    return numbers_in(ages, "ages")


def _of_classes(ages: Numlist | None, count: int) -> tuple[Layout, list[str]]:
    """Lay out shares that are those of the table's own classes. The notes say what was assumed."""
    classes = age_classes(_needed(ages), count)
    limits = classes.limits
    return Layout(limits, (limits[:-1] + limits[1:]) / 2, limits, is_open=bool(classes.notes)), classes.notes


def _of_a_cemetery(layout: Layout, ages: Numlist | None) -> Layout:
    """Lay out a fit from `cemetery`, in its own classes or in others whose limits it has."""
    if ages is None:
        return layout
    starts = class_starts(ages)
    starts = starts[starts < layout.cells[-1]]
    if not len(starts) or not np.isin(starts[starts > layout.cells[0]], layout.cells).all():
        raise DataError(f"this fit tells only these ages apart: {as_numlist(layout.cells[:-1])}")
    return replace(layout, classes=np.append(starts, layout.cells[-1]))


def _of_a_distribution(fit: Fit, ages: Numlist | None, at: At, data: Data | None) -> Layout:
    """Lay out the fit of an age that is a number, in steps within the classes. The last class is open."""
    starts = np.array(_needed(ages))
    if not len(starts) or starts[0] < 0 or (np.diff(starts) <= 0).any():
        raise DataError("the ages must be 0 or more, and increase")
    with muted():
        end = float(fit.nlcom(f"{{quantile({1 - _LEFT_ALIVE})}}", at=at, data=data).est.iloc[0])
    limits = np.append(starts, max(end, starts[-1] + (np.diff(starts)[-1] if len(starts) > 1 else 1)))
    # Steps are short where a density changes quickly, after birth, and grow in a tail that may be long.
    steps = [np.linspace(0, 1, _STEPS_IN_A_CLASS + 1)] * (len(starts) - 1) + [
        np.linspace(0, 1, _STEPS_IN_THE_TAIL + 1) ** 2
    ]
    steps[0] = np.union1d(steps[0], steps[-1] ** 1.5) if starts[0] == 0 else steps[0]
    inner = [low + (high - low) * own for low, high, own in zip(limits[:-1], limits[1:], steps, strict=True)]
    cells = np.unique(np.concatenate([*inner, np.clip(LIMITS_OF_INDICES, limits[0], limits[-1])]).round(9))
    return Layout(cells, (cells[:-1] + cells[1:]) / 2, limits.round(9), is_open=True)


def _of_a_fit(fit: Fit, ages: Numlist | None, at: At, data: Data | None) -> tuple[Shares, Layout, list[str]]:
    if (record := Record.of(fit)) is not None:
        return record.shares_at(fit, at, data), _of_a_cemetery(record.layout, ages), []
    if fit.responses == {"": None}:
        layout = _of_a_distribution(fit, ages, at, data)
        return FittedShares(fit, at, data, cdf=layout.cells[:-1]), layout, []
    counts = [len(categories) for categories in fit.responses.values() if categories]
    if len(counts) != 1:
        raise ModelError("a life table is made from the fit of one outcome: an age, or categories that are age classes")
    known = fit.attachments.get("demography", {})
    return FittedShares(fit, at, data), *_of_classes(known.get("ages") if ages is None else ages, counts[0])


def lifetable(
    fit: Fit | pd.DataFrame | PathLike,
    ages: Numlist | None = None,
    *,
    living: str = "person-years",
    wide: bool = False,
    at: At = None,
    level: float | None = None,
    data: Data | None = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Make the life table of a stationary population, from an estimated distribution of ages at death.

    Parameters
    ----------
    fit : Fit, DataFrame or path
        A fit whose categories are age classes or whose outcome is an age, the fit of ``cemetery``, or the result of
        ``estimate``; or a file that holds one of these.
    ages : str or list, optional
        The lower limits of the classes. For categories, one more number closes the last. By default those that
        ``estimate`` or ``cemetery`` was given.
    living : {"person-years", "survivors"}, default "person-years"
        What the living population is in proportion to.
    wide : bool, default False
        Give the columns of ``cemetery`` instead, with a row for each class.
    at : dict or str, optional
        Values of covariates, as in ``Fit.prob``.
    level : float, optional
        The confidence level in percent. By default the model's, or 95.
    data : table or path, optional
        The data that were fitted, if a loaded fit has covariates to average over.
    plot : str or Path, optional
        A file for the picture.

    Returns
    -------
    DataFrame
        ``quantity``, the class as ``label``, ``est``, ``se``, ``lb`` and ``ub``. The quantities are deaths, survivors,
        death_rate, living and life_expectancy for each class, and mean_age.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("cemetery_spline.pcc")).fit("cemetery_simulated.csv")
    >>> pccdsl.demography.lifetable(fit, "0(7)70").tail(1).round(1)
        quantity label   est   se    lb    ub
    50  mean_age   all  31.1  0.8  29.6  32.7
    """
    if isinstance(fit, str | os.PathLike):
        fit = fit_or_table(fit, data)
    if not isinstance(fit, Fit | pd.DataFrame) or living not in ("person-years", "survivors"):
        raise ModelError("a life table is made from a fit or an estimate, and living is person-years or survivors")
    source: Shares
    if isinstance(fit, Fit):
        source, layout, assumed = _of_a_fit(fit, ages, at, data)
        people = fit.attachments.get("demography", {}).get("people", fit.sum_of_weights)
        doubts = list(map(str, fit.diagnostics))
    else:
        if at or data is not None or not 10 <= (level or 95) < 100:
            raise ModelError("an estimate has no covariates for at= or rows for data=, and level is a percentage")
        source, people, doubts = _shares_of(fit), fit.attrs.get("people"), list(fit.attrs.get("warnings", ()))
        for message in doubts:
            caution(message)
        layout, assumed = _of_classes(fit.attrs.get("ages") if ages is None else ages, len(source.values))
    table = _wide(source, layout, people or np.nan, level) if wide else _long(source, layout, living, level)
    table.attrs["notes"][:0] = map(Doubt, assumed)
    if isinstance(fit, Fit) and Record.of(fit) is not None:
        if not wide:
            # Life expectancy gets the same intervals as in the table of `cemetery`.
            limits = wide_table(layout, source, people, level)[0][["ex_lb", "ex_ub"]].to_numpy()
            is_ex = table.quantity == "life_expectancy"
            table.loc[is_ex, ["lb", "ub"]] = np.where(table.loc[is_ex, ["lb", "ub"]].isna(), np.nan, limits)
        if unset := [name for name in fit.covariates if name.casefold() not in map(str.casefold, setting(at))]:
            table.attrs["notes"].append(f"Averaged over the people's {listing(unset)}; at= or --at sets that.")
    if isinstance(source, DeathShares) and source.covariance is None:
        table.attrs["notes"].append("This estimate comes without a covariance matrix, so there are no intervals.")
    table.attrs["warnings"] = doubts
    table = with_doubts_said(table)
    if plot is not None:
        from pccdsl._report.plots import with_warnings
        from pccdsl.demography._plots import lifetable_plot, wide_plot

        write_picture(plot, with_warnings((wide_plot if wide else lifetable_plot)(table, layout.classes), doubts))
    return table


# The result of `estimate` as the input of a life table, in memory or in a file.

_KEPT = ("method", "people", "ages", "covariance", "warnings")


def save_shares(path: PathLike, table: pd.DataFrame) -> None:
    document = {"rows": table[["label", "est"]].to_dict("records"), **{key: table.attrs[key] for key in _KEPT}}
    write_whole(path, json.dumps(document, indent=1) + "\n")


def fit_or_table(path: PathLike, data: Any = None) -> Fit | pd.DataFrame:
    """From a saved fit, or from what `estimate` wrote with --save, --json or --out."""
    name = os.fspath(path)
    if name.lower().endswith((".csv", ".xlsx", ".dta")):
        rows = read_table(path)
        return pd.DataFrame({"est": rows.numbers("est")} if rows.has("est") else {})
    # A pipe can be read only once, and then it is a fit.
    if os.path.isfile(name):
        try:
            document = json.loads(as_utf8(read_bytes(name), name, None))
        except (ValueError, DataError):
            document = None
        if isinstance(document, dict) and "format" not in document and isinstance(document.get("rows"), list):
            table = pd.DataFrame(document["rows"])
            table.attrs = {key: document[key] for key in _KEPT if key in document}
            return table
    return load(path, data=data)


def _shares_of(table: pd.DataFrame) -> DeathShares:
    if "est" not in table:
        raise ModelError("a life table is made from a fit, or from the column 'est' of one method's estimate")
    values, covariance = pd.to_numeric(table["est"], errors="coerce").to_numpy(float), table.attrs.get("covariance")
    if not ((values > -1e-9).all() and abs(values.sum() - 1) < 0.01):
        raise DataError("the estimate is no distribution: a life table needs shares of 0 or more that sum to 1")
    if covariance is not None and np.shape(covariance) != (len(values),) * 2:
        raise DataError("the estimate has other rows than its covariance matrix; give the whole of it")
    return DeathShares(
        np.maximum(values, 0) / values.sum(), None if covariance is None else np.array(covariance, float)
    )
