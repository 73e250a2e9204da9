"""The table of coefficients, with intervals that keep within their limits, and the table of their exponentials."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, ModelError, listing
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import at_alternatives, judge
from pccdsl._results.quantities.scales import PLAIN, within
from pccdsl._results.smooths import spline_positions
from pccdsl._tables import table_of, with_p_values


def coefficient_table(fitted: Fitted, level: float | None = None, is_symmetric: bool = False) -> pd.DataFrame:
    """Tabulate the coefficients. Unless it `is_symmetric`, an interval is so on the logarithmic or the logit scale."""
    values, errors, names = fitted.estimates.values, fitted.estimates.standard_errors, fitted.model.coefficients.names
    with np.errstate(all="ignore"):
        z = values / errors
    lower, upper = fitted.limits_of_coefficients
    scale = PLAIN if is_symmetric else within(lower, upper)
    lb, ub = scale.interval(values, fitted.critical(level) * errors)
    columns = {"name": names, "est": values, "se": errors, "z": z, "p": 2 * scipy.special.ndtr(-np.abs(z))}
    # A test against 0 means nothing where 0 is a limit, or lies beyond one.
    return with_p_values(
        table_of(columns | {"lb": lb, "ub": ub}), np.array(names)[(lower >= 0) | (upper <= 0)].tolist()
    )


def exponentials(fitted: Fitted, level: float | None = None) -> pd.DataFrame:
    """Tabulate exp() of the coefficients, with standard errors by the delta method and the limits' own exponentials.

    Left out are those with limits, thresholds, and the terms of smooths. If the model knows what the exponentials of
    some parameter are, as a ready model does, only that parameter is shown, and those with a link.
    """
    model, estimates, hidden = fitted.model, fitted.estimates, spline_positions(fitted)
    parameter_name, kind, meaning = model.expansion.ratios or (None, "exponential", "")
    blocks = [
        block
        for block in model.coefficients.blocks
        if not (block.parameter.is_bounded or block.parameter.is_correlation)
        and (parameter_name in (None, block.parameter.name) or block.parameter.link)
    ]
    terms = {
        int(position): regressor
        for block in blocks
        for regressor, positions in zip(block.regressors, block.positions.T, strict=True)
        for position in positions
        if position not in hidden and (regressor.factors or not block.parameter.ordered)
    }
    if not (shown := sorted(terms)):
        raise ModelError(
            "eform has nothing to show: each coefficient has limits, or is a threshold or part of a smooth"
        )
    table = coefficient_table(fitted, level).iloc[shown].reset_index(drop=True)

    def chosen(coefficients: Floats) -> Floats:
        return coefficients[shown]

    judged = judge(fitted, chosen(estimates.values), at_alternatives(fitted, chosen))
    has_no_estimate = np.array([estimates.status.get(position) in ("boundary", "unidentified") for position in shown])
    judged = replace(judged, unidentified=judged.unidentified | has_no_estimate)
    with np.errstate(over="ignore"):
        table[["est", "lb", "ub"]] = np.exp(table[["est", "lb", "ub"]])
    table["se"] *= table["est"]
    table.loc[judged.undetermined, "est":] = np.nan
    notes = [f"Each {kind} is exp() of its coefficient, and so are its limits. z and p test it against 1."]
    if parameter_name:
        constants = table.name[[not terms[position].factors for position in shown]]
        baseline = "the odds" if kind == "odds ratio" else "no ratio, but the value"
        notes += [meaning, *[f"_cons is {baseline} where all covariates are 0."] * bool(len(constants))]
        if any(len(regressor.factors) > 1 for regressor in terms.values()):
            notes.append("An interaction is a ratio of such ratios, and its main effects hold where the others are 0.")
    if parameter_name and any(block.parameter.link for block in blocks):
        notes.append(
            "That is so for beta. The slopes of ln_… give ratios of that parameter, and of logit_… odds ratios."
        )
    if model.effects.parts:
        notes.append("They hold within a group, given the random effects. contrast gives those of the population.")
    if model.effects.classes:
        notes.append("They hold within a class, but for those of the shares. contrast gives those of the population.")
    if fitted.is_penalised:
        notes.append("The fit is penalised, so its priors have pulled them.")
    if (overflows := table.est.isin([0, np.inf])).any():
        notes.append(
            Doubt(f"exp() of {listing(table.name[overflows])} is out of range; give the covariate a smaller unit.")
        )
    table.attrs |= {"notes": [*notes, *judged.notes(list(table.name))], "kind": kind}
    return table
