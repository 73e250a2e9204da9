"""The traits of cases as evidence for age classes."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from pccdsl import Fit
from pccdsl._arguments import numbers_in
from pccdsl._arrays import Floats
from pccdsl._data.category_sets import age_classes
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._errors import DataError, caution, listing
from pccdsl._types import Data, Numlist
from pccdsl.age._cases import Cases
from pccdsl.age._reference import Reference
from pccdsl.age._validation import unknown_codes

__all__ = ["evidence"]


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
        traits in each class.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> cases = {"molar_L": [4, 7], "molar_R": [4, 7], "fusion": [0, 2], "femur": [None, None]}
    >>> pccdsl.age.evidence(fit, cases, "0 7 14", close=20).round(2)
         e1    e2    e3
    0  0.31  0.00  0.00
    1  0.00  0.26  0.28
    """
    reference, table = Reference(fit, over), read_table(cases)
    limits = numbers_in(ages, "ages")
    classes, observed = (
        age_classes(limits if close is None else [*limits, close], len(limits)),
        reference.read_cases(table, None, unknown_codes(fit)),
    )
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
    frame = frame.assign(**columns)
    frame.attrs["notes"] = classes.notes
    for note in classes.notes:
        caution(note)
    return frame


def _mean_over(reference: Reference, cases: Cases, low: float, high: float) -> Floats:
    """The log of each case's mean likelihood between two ages, with nodes added until it holds to three digits."""
    from scipy.special import logsumexp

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
