"""Average predictions at the values of one covariate, and their differences, ratios or odds ratios.

Every row is given each value in turn, which is called standardisation, or the g-formula (Robins 1986).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Floats
from pccdsl._errors import DataError, Doubt, ModelError, listing
from pccdsl._results.quantities.estimability import at_alternatives, judge, wald_table
from pccdsl._results.quantities.estimand import Estimand
from pccdsl._results.quantities.grids import Value, base_among, name_of_value, values_to_contrast
from pccdsl._results.quantities.scales import LOGARITHM, LOGIT, PLAIN, within
from pccdsl._tables import with_p_values

_MEASURES = {"difference": ("difference", PLAIN), "ratio": ("ratio", LOGARITHM), "odds": ("odds ratio", LOGIT)}
"""For each scale= the name of the comparison, and the scale on which it is a difference."""
_LOST_BELOW_ONE = 1e-12
"""A probability that is nearer to 1 than this keeps too few digits of its odds, and is taken as 1."""
_MOST_ROWS = 20_000
"""The most rows of a table, each of which holds a gradient. All pairs of many levels would take too much memory."""


class Result(NamedTuple):
    """The quantities of a subject: their estimates, their Jacobian, and their values at the fit's alternatives."""

    values: Floats
    jacobian: Floats
    alternatives: list[Floats]


def at_value(estimand: Estimand, column: str, value: Value) -> Estimand:
    """Give every row this value of the column, in place of any that at() has for it."""
    others = {name: own for name, own in estimand.at.items() if name.casefold() != column.casefold()}
    return replace(estimand, at={**others, column: value})


def result_of(estimand: Estimand) -> Result:
    fitted = estimand.fitted
    values, jacobian = estimand.evaluate(fitted.estimates.values)
    if not np.isfinite(values).all():
        raise DataError(f"at these covariate values there is no finite result{estimand.likely_fault}")
    return Result(values, jacobian, at_alternatives(fitted, lambda coefficients: estimand.evaluate(coefficients)[0]))


def compared(one: Result, base: Result, scale: str) -> Result:
    """Take the difference on the scale's link, and unless that is the plain one, its exponential."""
    forth, highest = _MEASURES[scale][1].forth, 1 - _LOST_BELOW_ONE if scale == "odds" else np.inf

    def of(values: Floats, at_the_base: Floats) -> Floats:
        difference = forth(values)[0] - forth(at_the_base)[0]
        return difference if scale == "difference" else np.exp(difference)

    with np.errstate(all="ignore"):
        values = of(one.values, base.values)
        if scale != "difference":
            both = np.array([one.values, base.values])
            values[((both == 0) | (both > highest)).any(axis=0)] = np.nan
        jacobian = forth(one.values)[1][:, None] * one.jacobian - forth(base.values)[1][:, None] * base.jacobian
        jacobian *= 1 if scale == "difference" else values[:, None]
        return Result(values, jacobian, list(map(of, one.alternatives, base.alternatives)))


def stacked(results: Sequence[Result]) -> Result:
    values, jacobians, alternatives = zip(*results, strict=True)
    return Result(
        np.concatenate(values), np.concatenate(jacobians), list(map(np.concatenate, zip(*alternatives, strict=True)))
    )


def contrast(estimand: Estimand, variable: str, scale: str, compare: str, level: float | None) -> pd.DataFrame:
    """Tabulate the averages at each value of the variable, and then their comparisons."""
    fitted, subject = estimand.fitted, estimand.subject
    if scale not in list(_MEASURES):
        raise ModelError(f'scale= is "difference", "ratio" or "odds", not {scale!r}')
    if compare not in ("base", "pairwise"):
        raise ModelError(f'compare= is "base" or "pairwise", not {compare!r}')
    column, values, are_stated = values_to_contrast(fitted, variable, subject.symbols.covariates)
    if column.casefold() in map(str.casefold, estimand.at):
        raise ModelError(f'at() sets {column}, which is to be contrasted; list its values as in "{column} = 0 1"')
    base = values[0] if are_stated else base_among(fitted, column, values)
    pairs = [(value, base) for value in values if value != base]
    if compare == "pairwise":
        pairs = [(later, earlier) for earlier, later in itertools.combinations(values, 2)]
    if (len(values) + len(pairs)) * len(subject.labels) > _MOST_ROWS:
        raise ModelError(f"this table would be over the limit of {_MOST_ROWS:,} rows; list fewer values, or give expr=")
    estimands = {value: at_value(estimand, column, value) for value in values}
    averages = {value: result_of(each) for value, each in estimands.items()}
    _require_the_scale(estimand, averages, scale)
    whole = stacked([*averages.values(), *(compared(averages[one], averages[other], scale) for one, other in pairs)])

    count, measure = len(subject.labels), _MEASURES[scale][0]
    terms = [*map(name_of_value, values), *(f"{name_of_value(one)} vs {name_of_value(other)}" for one, other in pairs)]
    is_comparison = np.arange(len(whole.values)) >= len(values) * count
    is_share = ~is_comparison & np.tile(subject.are_probabilities, len(terms)) & (whole.values > 0) & (whole.values < 1)
    is_ratio = is_comparison & (scale != "difference")
    limits = within(np.where(is_share | is_ratio, 0, -np.inf), np.where(is_share, 1, np.inf))
    described = [f"{name} at {column} {term}" for term in terms for name in subject.names]
    with np.errstate(all="ignore"):
        # A ratio that runs to 0 hardly moves, but its logarithm does.
        forth = within(np.where(is_ratio, 0, -np.inf), np.inf).forth
        (there, slopes), others = forth(whole.values), [forth(each)[0] for each in whole.alternatives]
        estimability = judge(fitted, there, others, slopes[:, None] * whole.jacobian)
    table = wald_table(fitted, described, whole.values, whole.jacobian, estimability, level, limits)
    with np.errstate(all="ignore"):
        there, slopes = limits.forth(table.est.to_numpy())
        table.insert(
            3, "p", np.where(is_comparison, 2 * scipy.special.ndtr(-np.abs(there / slopes / table.se)), np.nan)
        )
    table["label"] = subject.labels * len(terms)
    if any(subject.responses):
        table.insert(0, "response", subject.responses * len(terms))
    table.insert(0, "measure", np.where(is_comparison, measure, "average").tolist())
    table.insert(0, "contrast", np.repeat(terms, count).tolist())
    notes = [f"Every row is given each value of {column} in turn.", *estimands[values[0]].notes]
    if scale != "difference":
        notes.append(f"Each {measure} is that of two averages, and its interval and p are from its logarithm.")
    if len(pairs) > 1:
        notes.append("The intervals and p-values do not allow for the number of comparisons.")
    if (is_undefined := ~np.isfinite(whole.values) & ~estimability.undetermined).any():
        notes.append(
            Doubt(f"An average is 0 or 1, so there is no {measure} of {listing(np.array(described)[is_undefined])}.")
        )
    table.attrs["notes"][:0] = notes
    table.attrs |= {"kind": subject.kind, "variable": column}
    return with_p_values(table)


def _require_the_scale(estimand: Estimand, averages: dict[Value, Result], scale: str) -> None:
    """Refuse a ratio of averages that are negative, and odds of those that are no probabilities."""
    if scale == "difference":
        return
    needed, highest = ("between 0 and 1", 1 + 1e-12) if scale == "odds" else ("above 0", np.inf)
    for value, result in averages.items():
        if (is_outside := (result.values < 0) | (result.values > highest)).any():
            first = int(is_outside.argmax())
            raise ModelError(
                f'scale="{scale}" needs averages {needed}, but that of {estimand.subject.names[first]} at '
                f"{name_of_value(value)} is {result.values[first]:.4g}"
            )
