"""The likelihood-ratio test by a parametric bootstrap (McLachlan 1987), for where its statistic is not chi-squared."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pccdsl._api.compiled import Compiled
from pccdsl._api.fitting import computing
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._data.table import Table
from pccdsl._errors import Doubt, Error, ModelError, counted, muted
from pccdsl._estimate.search.stages import maximum_likelihood
from pccdsl._estimate.search.strategy import Search
from pccdsl._likelihood.observations.sample import frequency_column
from pccdsl._parallel.workers import showing_progress
from pccdsl._results.by_row.predictions import RowsOfPeople, new_rows, simulate
from pccdsl._results.fitted import Fitted
from pccdsl._tables import with_doubts_said

_COARSENING = ("censored", "between", "prefix", "evidence")
_MOST_FAILURES = 0.1
"""With a larger share of data sets that could not be fitted, the rest are no fair sample of the statistic."""


def bootstrap_test(
    larger: tuple[Compiled, Fitted],
    smaller: tuple[Compiled, Fitted],
    statistic: float,
    df: int,
    reps: int,
    seed: int | None,
) -> pd.Series:
    """Draw data sets from the smaller fit, search both models on each, and count the statistics that are as large."""
    if not isinstance(reps, int | np.integer) or not 19 <= reps <= 100_000:
        raise ModelError("reps, the number of simulated data sets, is from 19 to 100,000")
    spec = smaller[0].spec
    for option in (word for each in (spec, *dict(spec.blocks).values()) for word in _COARSENING if each.has(word)):
        raise ModelError(
            f"there is no bootstrap with {option}(): the model does not say how the outcomes came to be censored or "
            "coarsened, so simulated ones would say more than these do. Compare aic or bic"
        )
    if (spec.weight and spec.weight.kind != "fw") or (spec.weight and spec.groupings):
        raise ModelError("a bootstrap draws each observation by itself, so it takes no weights but frequencies of rows")
    table = larger[1].problem("A bootstrap").sample.selection.unsplit
    random, simulated = np.random.default_rng(seed), []
    with muted(), showing_progress(True) as bar:
        if frequency_column(spec, table):
            table = read_table(RowsOfPeople(spec, new_rows(smaller[1], table)).repeated_frame())
        for number in range(reps):
            bar.update(f"bootstrap: data set {number + 1} of {reps}")
            drawn = read_table(_with_the_same_gaps(simulate(smaller[1], table, random), table))
            try:
                simulated.append(2 * (_highest(*larger, drawn) - _highest(*smaller, drawn)))
            except Error:
                simulated.append(np.nan)
    statistics = np.array(simulated)[~np.isnan(simulated)]
    # A larger model that ends a rounding error below the smaller has the statistic 0.
    as_large = int((np.maximum(statistics, 0) >= statistic - 1e-6).sum())
    result = pd.Series(
        {"statistic": max(statistic, 0.0), "df": df, "pvalue": (1 + as_large) / (1 + len(statistics))}, dtype=object
    )
    result.name = (
        f"p from a parametric bootstrap: {as_large} of {counted(len(statistics), 'data set')} had as large a statistic"
    )
    result.attrs["notes"] = [result.name]
    if failures := reps - len(statistics):
        note = f"{failures} more could not be fitted, and are left out."
        result.attrs["notes"].append(Doubt(note) if failures > _MOST_FAILURES * reps else note)
    if not (larger[1].estimates.converged and smaller[1].estimates.converged):
        result.attrs["notes"].append(Doubt("A fit has not converged, so the test means nothing."))
    return with_doubts_said(result)


def _with_the_same_gaps(drawn: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Leave a response missing where it was, as those of several may be."""
    if len(drawn) == len(table):
        for column in frame_of(table):
            drawn[column] = drawn[column].mask(table.is_missing(str(column)))
    return drawn


def _highest(compiled: Compiled, fitted: Fitted, table: Table) -> float:
    problem = compiled.problem(table, settled=fitted.model)
    with computing(problem):
        problem, findings = maximum_likelihood(Search(compiled.family.parts.strategy()), problem, {})
    value = findings.optimum.point.value if findings.loglik is None else findings.loglik
    return value * problem.sample.unit_weight if findings.optimum.converged else np.nan
