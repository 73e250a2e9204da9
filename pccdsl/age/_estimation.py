"""Ages of cases, the check of those on people of known age, and the traits of cases as evidence for age classes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pccdsl import Fit
from pccdsl._arguments import age_classes, numbers_in
from pccdsl._arrays import Flags, Floats
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, counted, listing
from pccdsl._paths import PathLike, check_outputs
from pccdsl._report.files import write_whole
from pccdsl._tables import table_of
from pccdsl._types import AgePrior, Data, Numlist
from pccdsl.age._assessment import Finding, Method, assess, verdicts_on
from pccdsl.age._calibration import batches, error_rates, scored, unknown_codes
from pccdsl.age._cases import Cases, case_table, is_typed
from pccdsl.age._posterior import AgePrior as Prior
from pccdsl.age._reference import Reference

__all__ = ["estimate", "evaluate", "evidence"]

_MOST_IN_A_PLOT = 12
_MOST_DRAWN = 50
_MOST_QUOTED = 3


def _names(table: Table, column: str | None) -> list[Any]:
    if column is None:
        return list(table.positions + 1)
    distinct = table.distinct(column)
    return [distinct.texts[code] if code >= 0 else "" for code in distinct.codes]


def estimate(
    fit: Fit,
    cases: Data,
    *,
    prior: AgePrior | Fit = "weibull",
    interval: str = "equal",
    level: float = 95,
    over: str | None = None,
    id: str | None = None,
    plot: PathLike | None = None,
    report: PathLike | None = None,
    older_than: Numlist | None = None,
    assume: str | None = None,
    plain: bool = False,
    analyst: str | None = None,
    notes: str | None = None,
    units: str | None = None,
    age_unit: str | None = None,
) -> pd.DataFrame:
    """Estimate the age at death of each case.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    cases : table, path or str
        A row for each skeleton, or one case typed as ``"femur=250 fusion=1"``.
    prior : str, Fit, table, path or SciPy distribution, default "weibull"
        What is believed of the age before the traits are seen. ``"weibull"`` follows the reference's own ages. Or give
        ``"uniform(a b)"``, a table with the columns ``age`` and ``density``, a frozen SciPy distribution, or a fit of
        ages at death, as from ``demography.cemetery``.
    interval : {"equal", "hdi", "likelihood"}, default "equal"
        Equal tails, the highest density, or the ages that the traits do not rule out. The last uses no prior, and
        neither does the ``mode`` that goes with it.
    level : float, default 95
        The level of the intervals, in percent.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.
    id : str, optional
        The column that names the cases. By default they are numbered.
    plot : str or Path, optional
        A file for a picture of the first twelve cases.
    report : str or Path, optional
        An HTML file, with a printable page for each case.
    older_than : float or list, optional
        One age or several. Each adds a column of probabilities, such as ``older_than_18``.
    assume : str, optional
        Probabilities for a covariate that is unknown in a case, as ``"SEX_F=0.7"``. By default its levels are equally
        likely.
    plain : bool, default False
        Take the coefficients as known, and leave out the calibration from ``build``.
    analyst : str, optional
        The analyst's name, for the report.
    notes : str, optional
        Case notes for the report: a text, or the column that has each case's.
    units : str, optional
        The units of the measurements, for the report. Nothing is converted.
    age_unit : str, optional
        The unit of age, for the report. By default years.

    Returns
    -------
    DataFrame
        A row for each case: its ``id``; how many ``traits`` are scored; the ``mean``, ``median`` and ``mode`` of its
        posterior age; the limits ``lb`` and ``ub``; and in ``kl`` the bits that its traits add to the prior. Read
        ``status`` first: it is "ok", "open-ended", "no traits", "doubtful" or "no estimate", and ``warning`` gives the
        cause. Where some trait is ``at_fault``, the estimate without it is in ``mean_without``, ``lb_without`` and
        ``ub_without``.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> pccdsl.age.estimate(fit, "femur=260 fusion=0")[["mean", "lb", "ub", "status"]].round(1)
       mean   lb   ub status
    0   6.3  5.3  7.6     ok
    """
    check_outputs([None if is_typed(cases) else cases, prior], [plot, report])
    method, table = Method(Reference(fit, over), prior, interval, level, plain), case_table(cases)
    if not len(table):
        raise DataError(f"{table.name} has no cases")
    observed = method.reference.read_cases(table, assume, unknown_codes(fit), [id, notes])
    names, thresholds = _names(table, id), [] if older_than is None else numbers_in(older_than, "older_than")
    for age in thresholds:
        if not method.grid.prior.low < age < method.grid.prior.high:
            ends = f"{method.grid.prior.low:.3g} to {method.grid.prior.high:.3g}"
            raise ModelError(f"the traits cannot tell who is older than {age:g}: the prior allows only {ends}")
    findings: list[Finding] = []
    for batch in batches(len(observed)):
        for finding in assess(method, observed.take(batch), thresholds):
            findings.append(finding if len(findings) < _MOST_DRAWN else replace(finding, density=np.zeros(0)))
    result = table_of(
        {"id": names, **pd.DataFrame([finding.row for finding in findings]).to_dict("list")}, method.notes
    )
    for name in method.reference.others:
        if averaged := sum(observed.covariates.is_averaged(case, name) for case in range(len(table))):
            result.attrs["notes"].append(f"{name} is unknown in {counted(averaged, 'case')}, and is averaged over.")
    _sum_up(result)
    if plot is not None:
        from pccdsl.age._plots import cases_plot

        if len(result) > _MOST_IN_A_PLOT:
            caution(f"the plot shows the first {_MOST_IN_A_PLOT} of {len(result)} cases")
        method.reference.write_picture(plot, cases_plot(method, observed, names, findings[:_MOST_IN_A_PLOT]))
    if report is not None:
        from pccdsl.age._report import Paperwork, case_report

        by_case = _names(table, notes) if notes and table.has(notes) else [notes or ""] * len(table)
        write_whole(
            report, case_report(method, observed, names, findings, Paperwork(analyst, by_case, units, age_unit))
        )
    return result


def _sum_up(result: pd.DataFrame) -> None:
    """A few warnings are quoted. Of many, only the count and the gravest cases are."""
    warned = result[result.status != "ok"]
    counts = [
        f"{status} {len(ids):,}" + (f" ({listing(ids, 6)})" if status in ("doubtful", "no estimate") else "")
        for status in ("ok", "open-ended", "no traits", "doubtful", "no estimate")
        if len(ids := result.id[result.status == status])
    ]
    summary = f"Status of the {len(result):,} cases: {'; '.join(counts)}."
    result.attrs["notes"] += [summary] * (len(result) > 1)
    if len(warned) > _MOST_QUOTED:
        caution(f"{summary} See the column warning.")
    else:
        for row in warned.itertuples():
            caution(f"case {row.id}: {'no estimate: ' * (row.status == 'no estimate')}{row.warning}")


def evaluate(
    fit: Fit,
    data: Data | None = None,
    *,
    prior: AgePrior | Fit = "weibull",
    interval: str = "equal",
    level: float = 95,
    over: str | None = None,
    bands: Numlist | None = None,
    plot: PathLike | None = None,
    by: str = "true",
    assume: str | None = None,
    plain: bool = False,
) -> pd.DataFrame:
    """Measure how well ages are estimated, on people whose age is known.

    Everyone counts, even where ``estimate`` would call them contradictory and give no age.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    data : table or path, optional
        The people, who should not be those of the reference. Without them, the result is what ``build`` found.
    prior : str, Fit, table, path or SciPy distribution, default "weibull"
        What is believed of the age before the traits are seen. ``"weibull"`` follows the reference's own ages. Or give
        ``"uniform(a b)"``, a table with the columns ``age`` and ``density``, a frozen SciPy distribution, or a fit of
        ages at death, as from ``demography.cemetery``.
    interval : {"equal", "hdi", "likelihood"}, default "equal"
        Equal tails, the highest density, or the ages that the traits do not rule out. The last uses no prior, and
        neither does the ``mode`` that goes with it.
    level : float, default 95
        The level of the intervals, in percent.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.
    bands : str or list, optional
        The lower limits of age bands, each of which gets a row of its own.
    plot : str or Path, optional
        A file for a picture of the estimated ages against the true ones.
    by : {"true", "estimated"}, default "true"
        The age that puts a person in a band.
    assume : str, optional
        Probabilities for a covariate that is unknown in a case, as ``"SEX_F=0.7"``. By default its levels are equally
        likely.
    plain : bool, default False
        Take the coefficients as known, and leave out the calibration from ``build``.

    Returns
    -------
    DataFrame
        A row for each ``band``: its ``n`` people, the ``coverage`` and mean ``width`` of their intervals, the root mean
        squared error ``rmse`` and the ``bias`` of the mean, the mean ``tmnlp`` of −ln density at the true age, and the
        share who are called ``contradictory``. People whose age the prior rules out are named in a warning, and are
        left out of ``tmnlp`` alone.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> known = pccdsl.read("cases_simulated.csv").head(4).rename(columns={"true_age": "age"})
    >>> pccdsl.age.evaluate(fit, known)[["band", "n", "coverage", "rmse"]].round(1)
      band  n  coverage  rmse
    0  all  4       1.0   0.5
    """
    method = Method(Reference(fit, over), prior, interval, level, plain)
    if by not in ("true", "estimated"):
        raise ModelError("the bands are by true or by estimated age")
    if data is None:
        return _stored_rates(method, by, has_other_wishes=bands is not None or plot is not None)
    check_outputs([data, prior], [plot])
    reference, table, limits = method.reference, read_table(data), [] if bands is None else numbers_in(bands, "bands")
    if any(a >= b for a, b in itertools.pairwise(limits)):
        raise ModelError("the bands' lower limits must increase")
    has_age = table.numbers(reference.age) >= 0
    cases = reference.read_cases(table.where(has_age), assume, unknown_codes(fit))
    has_traits, has_covariates = cases.trait_counts > 0, cases.covariates.shares.any(axis=1)
    notes = [
        f"Left out: {counted(int((~rows).sum()), 'row')} without {what}."
        for rows, what in ((has_age, "an age"), (has_traits, "a trait"), (has_covariates, "a covariate"))
        if not rows.all()
    ]
    if not len(cases := cases.take(has_traits & has_covariates)):
        raise DataError(f"{table.name}: no row has both an age and a trait")
    parts = []
    for batch in map(cases.take, batches(len(cases))):
        estimates, of_interval = method.estimates(batch, ages := batch.table.numbers(reference.age))
        is_contradictory = np.array([each.is_contradictory for each in method.explanations(batch)])
        parts.append(scored(estimates, ages, method.limits(of_interval), is_contradictory))
    people = pd.concat(parts)
    notes += _impossible_ages(people, cases.table, method.grid.prior)
    if plot is not None:
        from pccdsl.age._plots import accuracy_plot

        reference.write_picture(plot, accuracy_plot(people))
    for note in notes:
        caution(note)
    return table_of(error_rates(people, by, limits).to_dict("list"), [*notes, *method.notes])


def _impossible_ages(people: pd.DataFrame, table: Table, prior: Prior) -> Iterator[str]:
    """Name the people whose true age has the density 0: by the prior, or else by their traits."""

    def named(rows: Flags) -> str:
        places = (f"{table.place(int(row))}, aged {people.true.iloc[row]:g}" for row in np.flatnonzero(rows))
        return f"{counted(int(rows.sum()), 'case')} ({listing(places, _MOST_QUOTED)})"

    if (is_beyond := people.is_beyond_prior.to_numpy()).any():
        yield (
            f"The prior, from {prior.low:.4g} to {prior.high:.4g}, rules out the true age of {named(is_beyond)}. "
            "tmnlp is that of the others; the other figures are of all."
        )
    if (is_impossible := ~np.isfinite(people.loss.to_numpy()) & ~is_beyond).any():
        yield f"The traits are impossible at the true age of {named(is_impossible)}, so tmnlp is not finite."


def _stored_rates(method: Method, by: str, has_other_wishes: bool) -> pd.DataFrame:
    if (validation := method.validation) is None:
        raise ModelError("only a fit from age build holds its error rates; give data of known ages")
    if has_other_wishes or method.level != 95 or not method.has_default_prior:
        raise ModelError(
            "a fit holds its error rates for its own bands, 95% and the default prior; for more, give data"
        )
    notes = [f"The reference's own people, by {by} age.", *method.notes]
    return table_of(validation.table(method.interval, by).to_dict("list"), notes)


def evidence(
    fit: Fit, cases: Data, ages: Numlist, *, close: float | None = None, over: str | None = None
) -> pd.DataFrame:
    """Turn each case's traits into evidence for age classes, for a model of mortality with ``evidence(e)``.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    cases : table or path
        A row for each skeleton.
    ages : str or list
        The lower limits of the classes, as ``"0(3)18"``. Within a class every age counts equally, so keep the classes
        narrow.
    close : float, optional
        The end of the last class. By default it is as wide as the one before.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.

    Returns
    -------
    DataFrame
        The columns of the cases that are no traits; then ``e1``, ``e2`` and so on, with the probability of the case's
        traits in each class; and the ``status`` and ``warning`` that ``estimate`` gives the case. Leave out those with
        the status "no estimate".

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> cases = {"molar_L": [4, 7], "molar_R": [4, 7], "fusion": [0, 2], "femur": [None, None]}
    >>> pccdsl.age.evidence(fit, cases, "0 7 14", close=20).round(2).iloc[:, :4]
         e1    e2    e3      status
    0  0.31  0.00  0.00          ok
    1  0.00  0.26  0.28          ok
    """
    reference, table = Reference(fit, over), read_table(cases)
    limits = numbers_in(ages, "ages")
    classes = age_classes(limits if close is None else [*limits, close], len(limits))
    observed = reference.read_cases(table, None, unknown_codes(fit))
    if (lacking := ~observed.covariates.shares.any(axis=1)).any():
        raise DataError(
            f"{table.place(int(lacking.argmax()))}: the model needs {listing(reference.others)} for this case"
        )
    logs = np.column_stack(
        [_mean_over(reference, observed, low, high) for low, high in itertools.pairwise(classes.limits)]
    )
    youngest, oldest = reference.ages
    if classes.limits[1] <= youngest or classes.limits[-2] >= oldest:
        caution(
            f"a class lies outside the reference's ages, {youngest:.3g} to {oldest:.3g}, so its evidence is a guess"
        )
    top = logs.max(axis=1, initial=-np.inf, keepdims=True)
    if not np.isfinite(top).all():
        raise DataError(f"{table.place(int(np.isfinite(top).argmin()))}: the traits are impossible in every age class")
    # A row's own factor changes no estimate, so one that would underflow is taken out.
    values = np.exp(logs - np.where(np.abs(top) > 500, top, 0))
    frame = frame_of(table).drop(columns=list(itertools.chain(*observed.columns)))
    columns = {f"e{k}": column for k, column in enumerate(values.T, 1)}
    if clash := [name for name in frame.columns if name.casefold() in (*columns, f"e{len(columns) + 1}")]:
        raise DataError(f"{table.name} already has a column '{clash[0]}'; rename it")
    verdicts = verdicts_on(reference, observed)[["status", "warning"]]
    # The cases may have a column of these names, such as a social status. It stays, and ours gets another name.
    taken = {name.casefold() for name in frame.columns}
    columns |= {f"age_{name}" if name in taken else name: verdicts[name].to_numpy() for name in verdicts}
    frame = frame.assign(**columns)
    frame.attrs["notes"] = list(classes.notes)
    for note in classes.notes:
        caution(note)
    # A model of mortality uses the evidence of an open-ended case rightly, so only the graver ones are warned of.
    verdicts = verdicts.assign(id=_names(table, None))[verdicts.status.isin(["doubtful", "no estimate"])]
    for status, cases_of_status in verdicts.groupby("status"):
        caution(f"{counted(len(cases_of_status), 'case')} with the status '{status}': {listing(cases_of_status.id, 6)}")
    return frame


def _mean_over(reference: Reference, cases: Cases, low: float, high: float) -> Floats:
    """The log of each case's mean likelihood between two ages, with nodes added until it holds to three digits."""
    result, moving = np.full(len(cases), np.inf), np.arange(len(cases))
    for count in (6, 12, 24, 48, 96, 192, 384):
        nodes, weights = np.polynomial.legendre.leggauss(count)
        logs = reference.log_likelihood(
            cases.take(np.repeat(moving, count)), np.tile(low + (high - low) * (nodes + 1) / 2, len(moving))
        )
        with np.errstate(all="ignore"):
            new = logsumexp(np.where(np.isnan(logs), -np.inf, logs).reshape(-1, count), axis=1, b=weights / 2)
            # The integration over the traits has an error of its own, so the demand eases as the nodes multiply.
            has_moved = np.abs(new - result[moving]) > 1e-3 * count / 12
        result[moving], moving = new, moving[has_moved]
        if not len(moving):
            break
    return result
