"""From a grave list, or the traits of skeletons, to a life table."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

from pccdsl import Fit, load
from pccdsl._arguments import setting
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, listing
from pccdsl._paths import PathLike, check_outputs, check_target
from pccdsl._report.files import PICTURE_ENDINGS, write_picture, write_whole
from pccdsl._types import AgeClassTable, At, Data, Numlist
from pccdsl.age._reference import unit_named_in
from pccdsl.demography._graves import Graves, age_columns, read_graves
from pccdsl.demography._groups import life_tables
from pccdsl.demography._likelihoods import Design, check_method
from pccdsl.demography._page import cemetery_page
from pccdsl.demography._range_models import (
    CURVES,
    METHODS,
    Plan,
    make_plan,
)
from pccdsl.demography._skeletons import Skeletons

__all__ = ["cemetery"]

_FASTEST_GROWTH = 0.05
"""No population keeps up more, so a higher rate was probably meant in percent."""


def prepared(
    rows: Table,
    method: str,
    *,
    age: str | None,
    from_: str | None,
    to: str | None,
    count: str | None,
    by: str | None,
    ages: Numlist | None,
    classes: AgeClassTable | None,
    upper: str | None,
    oldest: float | None,
    reference: Fit | PathLike | None,
    covariates: str | Sequence[str] | None,
    growth: float,
) -> tuple[Graves, Plan, Skeletons | None]:
    """Read the rows, and settle all that comes before the fits. The arguments are those of `cemetery`."""
    check_method(method, METHODS)
    if not abs(growth) <= _FASTEST_GROWTH:
        raise ModelError(f"growth is a yearly rate within ±{_FASTEST_GROWTH}, such as 0.005 for half a percent")
    terms = _terms(rows, covariates)
    if (terms or reference is not None) and method not in CURVES:
        what = "covariates multiply a hazard" if terms else "traits leave the ages too uncertain for anything else"
        raise ModelError(f"{what}, so the method must be a curve: {listing(CURVES)}")
    design = Design(tuple(terms.values()), growth)
    if reference is None:
        graves = read_graves(rows, columns := age_columns(rows, age, from_, to), count, by, classes, upper, list(terms))
        if unit := unit_named_in(columns[0]):
            graves.warnings.append(
                f"the name '{columns[0]}' says {unit}, but a number without a unit is read as years. Write the unit in "
                f"each cell, as in 6-12 {unit}, or convert the ages"
            )
        return graves, make_plan(graves, method, ages, oldest, design), None
    if any(option is not None for option in (age, from_, to, classes, upper)):
        raise ModelError(
            "with a reference the rows hold traits, so --age, --from, --to, --classes and --upper do not apply"
        )
    skeletons = Skeletons(reference if isinstance(reference, Fit) else load(reference), rows, ages, oldest)
    graves = skeletons.read(count, by, list(terms))
    return graves, skeletons.plan(graves, method, design), skeletons


def _terms(rows: Table, covariates: str | Sequence[str] | None) -> dict[str, str]:
    """Give each covariate's column, with the term that stands for it in a model."""
    if isinstance(covariates, str):
        covariates = [covariates] if rows.has(covariates) else re.findall(r"(?:i\.)?`[^`]+`|[^\s,]+", covariates)
    terms = {}
    for typed in covariates or ():
        prefix = "i." if typed.startswith("i.") and not rows.has(typed) else ""
        name = rows.names[rows.position(typed.removeprefix(prefix).strip("`"))]
        if re.fullmatch(r"count|first|last|group|f\d+|.*`.*", name, re.IGNORECASE):
            raise DataError(f"a covariate cannot be named '{name}', which the model uses for itself; rename the column")
        terms[name] = prefix + (name if name.isidentifier() and name.isascii() else f"`{name}`")
    return terms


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
    reference: Fit | PathLike | None = None,
    covariates: str | Sequence[str] | None = None,
    at: At = None,
    growth: float = 0.0,
    save: PathLike | None = None,
) -> pd.DataFrame:
    """Make a life table from a list of graves, or from the traits of skeletons.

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
    reference : Fit or path, optional
        The fit of a reference collection, as from ``age.build``. The rows then hold traits in place of ages, and the
        curve is fitted to those, by the Rostock method. Nobody is taken to be younger than the first of ``ages``.
    covariates : str or list of str, optional
        Columns that multiply the hazard, as ``"sex lesion"``. Write ``i.`` before numbers that are codes of levels.
    at : dict or str, optional
        The covariates' values for the table, as ``"sex=f"``. One that is not set is averaged over the people.
    growth : float, default 0
        The yearly rate at which a stable population grows, such as 0.005.
    save : str or Path, optional
        A file for the fit, which ``lifetable`` takes, and ``age.estimate`` as its prior.

    Returns
    -------
    DataFrame
        A row for each class ``x``, of the width ``a``, in which ``Dx`` people died. Of 1,000 at the start, ``dx`` die
        in it and ``lx`` reach it; of 1,000 who reach it, ``qx`` die in it. ``Lx`` years are lived in it, and ``Tx`` in
        it and later. ``ex`` is the life expectancy at its start. Each has limits, as ``ex_lb`` and ``ex_ub``. With
        ``by``, the first column is ``group``.

        In ``attrs`` are the tables ``entries``, ``indices``, ``representativity``, ``coefficients`` and ``test``, and
        with a reference ``skeletons`` and ``stages``, each under its key ``"rows"``; and ``notes``, ``warnings``,
        ``method``, ``people``, ``without_age``, ``converged`` and the text of the ``model``. ``attrs["fit"]`` is the
        fit, or with ``by`` a dict of them.
        Its own standard errors take a reference as known; those of the tables do not.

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
    check_outputs([data, classes, reference], [plot, report, save])
    if plot is not None:
        check_target(plot, PICTURE_ENDINGS)
    rows = read_table(data)
    graves, plan, skeletons = prepared(
        rows,
        method,
        age=age,
        from_=from_,
        to=to,
        count=count,
        by=by,
        ages=ages,
        classes=classes,
        upper=upper,
        oldest=oldest,
        reference=reference,
        covariates=covariates,
        growth=growth,
    )
    if setting(at) and not plan.design.terms:
        raise ModelError("at sets covariates, and there are none; name them with covariates= or --covariates")
    if save is not None and list(plan.models) != [""]:
        reason = (
            "each group has a fit of its own; use covariates in place of by" if plan.models else "spread fits nothing"
        )
        raise ModelError(f"there is no one fit to save, since {reason}")
    table = life_tables(graves, plan, skeletons, at, level)
    for message in table.attrs["warnings"]:
        caution(message)
    if save is not None:
        table.attrs["fit"].save(save)
    if plot is not None or report is not None:
        from pccdsl._report.plots import with_warnings
        from pccdsl.demography._plots import wide_plot

        figure = with_warnings(wide_plot(table, plan.classes, by), table.attrs["warnings"])
        if plot is not None:
            write_picture(plot, figure)
        if report is not None:
            write_whole(report, cemetery_page(table, rows.name, figure))
    return table
