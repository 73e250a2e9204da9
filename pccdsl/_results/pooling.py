"""Rubin's rules, and the check that the pooled fits mean the same by their coefficients."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pccdsl._arrays import Floats
from pccdsl._errors import DataError, caution, listing
from pccdsl._expand.expansion import Coding
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._results.quantities.scales import PLAIN, within
from pccdsl._tables import table_of

__all__ = ["pool"]


class Analysis(Protocol):
    """A fit of pccdsl or of statsmodels."""

    @property
    def params(self) -> ArrayLike: ...

    @property
    def bse(self) -> ArrayLike: ...


def _estimates_of(result: Any) -> tuple[pd.Series, Floats]:
    """Extract the labelled estimates and the standard errors of one analysis."""
    if isinstance(result, pd.DataFrame) and {"label", "est", "se"} <= set(result.columns):
        return pd.Series(result.est.to_numpy(), index=result.label), result.se.to_numpy(float)
    if not (hasattr(result, "params") and hasattr(result, "bse")) or np.ndim(result.params) != 1:
        raise DataError(
            "pool takes fits with params and bse, from pccdsl or statsmodels, or tables with label, est and se"
        )
    return pd.Series(result.params), np.asarray(result.bse, dtype=float)


def pool(fits: Iterable[Analysis | pd.DataFrame], level: float = 95) -> pd.DataFrame:
    """Combine the analyses of imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : iterable
        One analysis of each completed data set: fits from pccdsl or statsmodels, or tables from ``Fit.prob`` or
        ``Fit.nlcom``.
    level : float, default 95
        The level of the intervals, in percent.

    Returns
    -------
    DataFrame
        A row for each coefficient: ``label``, ``est``, ``se``, the limits ``lb`` and ``ub``, the degrees of freedom
        ``df``, and ``fmi``, the fraction of the information that is missing. The interval of a pccdsl coefficient keeps
        within its limits, as in ``Fit.table``.

    Examples
    --------
    >>> coarse = {"y": ["1", "2", "1-2"], "n": [30, 50, 20]}
    >>> model = pccdsl.compile("pccfit [fw=n], numcat(2) outcome(y) mlogit")
    >>> completed = model.fit(coarse).impute(m=5, seed=1)
    >>> pccdsl.pool(model.fit(each).prob() for each in completed).round(2)
      label   est    se    lb    ub       df   fmi
    0     1  0.37  0.05  0.27  0.46  2533.03  0.04
    1     2  0.63  0.05  0.54  0.73  2533.03  0.04
    """
    from scipy import stats

    results = list(fits)
    if len(results) < 2 or not 10 <= level < 100:
        raise DataError("pooling needs the analyses of two or more completed data sets, and a level such as 95")
    values, errors = zip(*map(_estimates_of, results), strict=True)
    codings = [coding_of(result._fitted.model) if hasattr(result, "_fitted") else {} for result in results]
    if difference := first_difference(codings):
        raise DataError(difference)
    # Only a warning for tables from nlcom: a contrast of coefficients may not depend on the base.
    if difference := first_difference([dict(getattr(result, "attrs", {}).get("_coding", ())) for result in results]):
        caution(difference)
    if differing := [number for number, series in enumerate(values, 1) if not series.index.equals(values[0].index)]:
        raise DataError(
            f"analysis {differing[0]} does not have the coefficients of the first; "
            "give all the same model, with baseoutcome() for mlogit and a base such as ib2.g for a factor"
        )
    if not all(getattr(result, "converged", True) for result in results):
        caution("some of the analyses did not converge, so do not report these numbers")
    count = len(results)
    within_each = np.mean(np.square(errors), axis=0)
    # Rubin's (1 + 1/m) B: the variance between the m analyses, with an allowance for m being finite.
    added_variance = (1 + 1 / count) * np.var(values, axis=0, ddof=1)
    with np.errstate(all="ignore"):
        total = within_each + added_variance
        share = np.where(added_variance > 0, added_variance / total, 0)
        df = (count - 1) / share**2
        if (complete := getattr(results[0], "df_resid", None)) and getattr(results[0], "use_t", False):
            # Barnard and Rubin (1999), for an analysis whose own intervals use t.
            df = 1 / (1 / df + (complete + 3) / ((complete + 1) * complete * (1 - share)))
        mean = np.mean(values, axis=0)
        margin = stats.t.ppf(0.5 + level / 200, df) * np.sqrt(total)
    if np.isnan(total).any():
        caution(f"no pooled standard error for {listing(values[0].index[np.isnan(total)])}: some analysis has none")
    scale = within(*results[0]._fitted.limits_of_coefficients) if hasattr(results[0], "_fitted") else PLAIN
    lower, upper = scale.interval(mean, margin)
    columns = {"label": list(map(str, values[0].index)), "est": mean, "se": np.sqrt(total), "lb": lower, "ub": upper}
    return table_of(columns | {"df": df, "fmi": share + (1 - share) * 2 / (df + 3)})


def coding_of(model: LikelihoodModel) -> Coding:
    """Collect what the data chose about the coefficients' meaning and their names do not show: base levels, knots."""
    design, coding = model.design, dict(model.expansion.coding)
    for column, levels in design.levels.items():
        bases: dict[str, None] = {}  # An ordered set.
        for regressors in design.regressors:
            # Term by term: g#c.x may have a coefficient for the level that i.g leaves out.
            terms: dict[tuple[str, ...], set[str | None]] = {}
            for factors in (dict(regressor.factors) for regressor in regressors):
                if column in factors:
                    terms.setdefault(tuple(factors), set()).add(factors[column])
            for present in terms.values():
                left_out = [level for level in levels if level not in present]
                bases |= dict.fromkeys(left_out)
        advice = f"set one that every data set has, as in ib2.{column}; for texts, use numbers as codes"
        coding[f"the base level of {column}"] = (listing(bases or levels[:1]), advice)
    for call, knots in design.computed.knots.items():
        coding[f"the knots of {call}"] = (listing(knots), f"list the knots in {call.partition('(')[0]}()")
    return coding


def first_difference(codings: list[Coding]) -> str | None:
    """Word the first difference between the first analysis's coding and another's, or return None if there is none."""
    for number, coding in enumerate(codings[1:], 2):
        for subject, (choice, advice) in codings[0].items():
            if subject in coding and coding[subject][0] != choice:
                return (
                    f"analyses 1 and {number} differ in {subject} ({choice} against {coding[subject][0]}), "
                    f"so their coefficients do not mean the same; {advice}"
                )
    return None
