"""Proper multiple imputation: each data set has its own draw of the coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution, said_once
from pccdsl._likelihood.constraints import inside
from pccdsl._results.effects import posterior_draws
from pccdsl._results.fitted import Fitted
from pccdsl._results.new_rows import new_rows
from pccdsl._results.predictions import undetermined


def impute(fitted: Fitted, table: Table, count: int, random: np.random.Generator) -> list[pd.DataFrame]:
    estimates, predictive = fitted.estimates, fitted.predictive
    predictive.require_outcome("impute")
    if not isinstance(count, int | np.integer) or not 1 <= count <= 10_000:
        raise ModelError("m, the number of completed data sets, is from 1 to 10,000")
    if any(reason in ("boundary", "unidentified") for reason in estimates.status.values()):
        caution(
            "what is on the boundary or not identified is held fixed, so the imputations "
            "vary too little; impute from a smoother model"
        )
    draw, draw_effects = coefficient_draws(fitted, random), posterior_draws(fitted, table, random)
    new = new_rows(fitted, table)
    outcome = predictive.outcome_to_condition_on(new.table)
    # Omitted terms can matter only in other data than the fit's own.
    blank = undetermined(fitted, new, outcome, only_omitted=True)

    def completed() -> pd.DataFrame:
        coefficients = draw()
        in_groups = new.with_effects(fitted.model.effects, draw_effects(coefficients))
        return predictive.imputed(in_groups, outcome, coefficients, blank, random)

    with said_once():
        return [completed() for _ in range(count)]


def coefficient_draws(fitted: Fitted, random: np.random.Generator) -> Callable[[], Floats]:
    """From the normal approximation to their posterior."""
    model, estimates = fitted.model, fitted.estimates
    # Drawn on the unconstrained scale, where the normal approximation is better and every draw keeps the constraints.
    transform = model.bijection
    centre = inside(transform, estimates.values)
    jacobian = transform.jacobian(centre)
    sizes = np.linalg.norm(jacobian, axis=0)
    # A coefficient hardly moves with its unconstrained number at a limit, but also if it is just in small units.
    moves_one_without_error = jacobian[list(estimates.status)].any(axis=0)
    is_live = sizes > np.where(moves_one_without_error, 1e-7, 0)
    factor = np.zeros((len(centre), estimates.factor.shape[1]))
    factor[is_live] = (
        np.linalg.lstsq(jacobian[:, is_live] / sizes[is_live], estimates.factor, rcond=1e-7)[0] / sizes[is_live, None]
    )

    return lambda: np.asarray(transform.constrain(centre + factor @ random.normal(size=factor.shape[1])))
