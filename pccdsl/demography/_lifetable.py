"""The life table of a stationary population, from any fit or estimate whose categories are age classes."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit, load
from pccdsl._arguments import AgeClasses, age_classes, numbers_in
from pccdsl._arrays import Floats
from pccdsl._data.encoding import as_utf8, read_bytes
from pccdsl._data.files import read_table
from pccdsl._errors import DataError, Doubt, ModelError, caution
from pccdsl._paths import PathLike
from pccdsl._report.files import write_picture, write_whole
from pccdsl._tables import table_of, with_doubts_said
from pccdsl._types import At, Data, Numlist
from pccdsl.demography._wide import DeathShares, Layout, Ratios, infant_note, wide_table

__all__ = ["lifetable"]


def _ratios(limits: Floats, living: str) -> dict[str, tuple[Floats, Floats]]:
    """Each quantity is a ratio of two linear functions of the classes' probabilities, given as matrices."""
    count, widths, middles = len(limits) - 1, np.diff(limits), (limits[:-1] + limits[1:]) / 2
    this_class, later, everyone = np.eye(count), np.triu(np.ones((count, count))), np.ones((count, count))
    alive = later if living == "survivors" else widths[:, None] * (later - this_class / 2)
    return {
        "deaths": (this_class, everyone),
        "survivors": (later, everyone),
        "death_rate": (this_class, later),
        "living": (alive, everyone @ alive),
        "life_expectancy": (later * (middles - limits[:-1, None]), later),
        "mean_age": (middles[None], everyone[:1]),
    }


def _on_the_logit_scale(shares: pd.DataFrame) -> Floats:
    """Rows × 2 limits, from the Wald intervals of the shares themselves."""
    with np.errstate(all="ignore"):
        values, margins = shares.est.to_numpy(), (shares.ub - shares.est).to_numpy()
        odds, factor = values / (1 - values), np.exp(margins / (values * (1 - values)))
        return np.column_stack([1 / (1 + factor / odds), 1 / (1 + 1 / (factor * odds))])


def _long(
    source: Fit | DeathShares, classes: AgeClasses, living: str, level: float | None, **more: Any
) -> pd.DataFrame:
    ratios = _ratios(classes.limits, living)
    above, below = (np.vstack(matrices) for matrices in zip(*ratios.values(), strict=True))
    rows = [(name, label) for name in ratios for label in (["all"] if name == "mean_age" else classes.labels)]
    results = Ratios(above, below, [" ".join(row) for row in rows]).estimated(source, level, **more)
    table = pd.DataFrame(rows, columns=["quantity", "label"]).join(results)
    is_share = ~table.quantity.isin(["life_expectancy", "mean_age"]) & (table.se != 0)
    table.loc[is_share, ["lb", "ub"]] = _on_the_logit_scale(results[is_share])
    # In the last class that anybody reaches, life expectancy is only the assumption that deaths fall at mid-class.
    table.loc[(table.quantity == "life_expectancy") & (table.se < 1e-9 * table.est), ["se", "lb", "ub"]] = np.nan
    table["est"] = table.est.round(10)
    assumptions = (
        f"The population is taken as stationary, and deaths as falling at mid-class. "
        f"The living are in proportion to {living}."
    )
    return table_of(table.to_dict("list"), [*results.attrs["notes"], assumptions])


def _wide(
    source: Fit | DeathShares, classes: AgeClasses, people: float, level: float | None, **more: Any
) -> pd.DataFrame:
    limits = classes.limits
    layout = Layout(limits, (limits[:-1] + limits[1:]) / 2, limits, is_open=bool(classes.notes))
    table, indices = wide_table(layout, source, people, level, **more)
    notes = table.attrs["notes"]
    notes.append("Deaths are taken as falling at mid-class.")
    if len(indices) and not np.isin([5, 15, 20], limits).all():
        notes.append("For the indices, a class that straddles 5, 15 or 20 is divided evenly.")
    if np.isnan(people):
        notes.append("The number of people is not known, so there is no Dx.")
    notes += filter(None, [infant_note(indices)])
    table.attrs["indices"] = {"rows": indices.to_dict("records")}
    return table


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
        A fit whose categories are age classes, or the result of ``estimate``; or a file that holds either.
    ages : str or list, optional
        The lower limits of the classes. One more number closes the last. By default those that ``estimate`` was given.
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
    source: Fit | DeathShares
    if isinstance(fit, Fit):
        counts = [len(categories) for categories in fit.responses.values() if categories]
        if len(counts) != 1:
            raise ModelError("a life table is made from the fit of one outcome, whose categories are the age classes")
        source, known = fit, {"people": fit.sum_of_weights, **fit.attachments.get("demography", {})}
        doubts = list(map(str, fit.diagnostics))
    else:
        if at or data is not None or not 10 <= (level or 95) < 100:
            raise ModelError("an estimate has no covariates for at= or rows for data=, and level is a percentage")
        source, known, doubts = _shares_of(fit), fit.attrs, list(fit.attrs.get("warnings", ()))
        counts = [len(source.values)]
        for message in doubts:
            caution(message)
    if (ages := known.get("ages") if ages is None else ages) is None:
        raise ModelError("a life table needs the classes' lower limits; give ages= or --ages")
    classes = age_classes(numbers_in(ages, "ages"), counts[0])
    if wide:
        table = _wide(source, classes, known.get("people") or np.nan, level, at=at, data=data)
    else:
        table = _long(source, classes, living, level, at=at, data=data)
    table.attrs["notes"][:0] = map(Doubt, classes.notes)
    if isinstance(source, DeathShares) and source.covariance is None:
        table.attrs["notes"].append("This estimate comes without a covariance matrix, so there are no intervals.")
    table.attrs["warnings"] = doubts
    table = with_doubts_said(table)
    if plot is not None:
        from pccdsl._report.plots import with_warnings
        from pccdsl.demography._plots import lifetable_plot, wide_plot

        write_picture(plot, with_warnings((wide_plot if wide else lifetable_plot)(table, classes.limits), doubts))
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
