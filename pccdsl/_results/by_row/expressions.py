"""An expression in each row of any data, with its standard error and interval.

Given the groups' effects, the variance is the conditional mean squared error of prediction (Booth and Hobert 1998). It
adds the effects' posterior variance to that from the coefficients, with which the posterior means move too.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution, muted, said_once
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.by_row.effects import RowsInGroups
from pccdsl._results.by_row.predictions import flagged_rows, new_rows, warn_of_undetermined_rows
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.estimability import at_alternatives, judge, missing_error_notes, takes_boundary_as_known
from pccdsl._results.quantities.estimand import Effects, Estimand, Order
from pccdsl._results.quantities.subjects import Written
from pccdsl._tables import with_doubts_said

_STEP = 1e-3
"""The step of central differences, in sds of an effect or standard errors of a coefficient. It keeps five digits."""
_OUT_OF_PROPORTION = 0.1
"""A gradient that turns by more than this share along an interval shows that the expression has several predictors."""


def predict_expression(
    fitted: Fitted,
    table: Table,
    text: str,
    at: Mapping[str, Any],
    response: str | None,
    level: float | None,
    conditional: bool,
) -> pd.DataFrame:
    """Tabulate an expression in each row. If it is `conditional`, the row's groups have their fitted effects."""
    subject, critical = Written.of_text(fitted, text, response), fitted.critical(level)
    if subject.forms[0].has_average and any(map(np.ndim, at.values())):
        raise ModelError("{average()} is over the estimation rows, so at= can give each covariate only one value")
    setting = {name: value for name, value in at.items() if not np.ndim(value) or not subject.forms[0].has_average}
    estimand = Estimand(
        fitted, subject, Order.NEVER, setting, effects=Effects.FITTED if conditional else Effects.AVERAGED
    )
    new, results, notes = new_rows(fitted, table, at, subject.symbols), np.zeros((0, 4)), estimand.notes
    if new.rows.count:
        groups = RowsInGroups(fitted, new) if conditional else None
        rows = new.rows if groups is None else groups.rows
        with said_once():
            values, gradients, errors = _with_errors(estimand, rows, new.table)
        limits = values - critical * errors, values + critical * errors
        if groups is not None:
            with muted(), np.errstate(all="ignore"):
                errors, limits = _GivenEffects(estimand, groups, values, gradients).with_their_errors(errors, critical)
            if subject.forms[0].effects or subject.forms[0].has_statistic:
                notes.append(
                    "The standard error and the interval hold the errors of both the effects and the coefficients."
                )
                if not groups.is_known.all():
                    notes.append(
                        "For a group that is not one of the fit's, the interval is that of the average over all "
                        "groups. The value in any one new group is less certain."
                    )
        results = np.column_stack([values, errors, *limits])
    predictions = pd.DataFrame(new.spread(results), index=table.index, columns=["est", "se", "lb", "ub"])
    predictions.attrs["notes"] = notes
    return with_doubts_said(predictions)


def _with_errors(estimand: Estimand, rows: Rows, table: Table) -> tuple[Floats, Floats, Floats]:
    """Compute each row's value, gradient and standard error, and warn of the rows that lack the first or the last."""
    fitted = estimand.fitted
    values, gradients = estimand.of_each_row(rows, fitted.estimates.values)
    others = at_alternatives(fitted, muted()(lambda coefficients: estimand.of_each_row(rows, coefficients)[0]))
    estimability = judge(fitted, values, others, gradients)
    warn_of_undetermined_rows(table, estimability)
    with np.errstate(all="ignore"):
        errors = np.where(np.isfinite(values), estimability.blank(fitted.estimates.errors(gradients)), np.nan)
    if (is_invalid := np.isnan(values)).any():
        caution(f"{flagged_rows(table, is_invalid)}: the expression is not a number{estimand.likely_fault}")
    if (on_boundary := estimability.depends_on_boundary & (errors > 0)).any():
        caution(str(takes_boundary_as_known(flagged_rows(table, on_boundary))))
    lacks = np.isnan(errors) & np.isfinite(values) & ~estimability.undetermined
    if lacks.any() and not fitted.estimates.are_given:
        label, first = flagged_rows(table, lacks), gradients[[lacks.argmax()]]
        for note in missing_error_notes(fitted, [label], first, np.ones(1, bool)):
            caution(str(note))
    return estimability.blank(values), gradients, errors


@dataclass(frozen=True)
class _GivenEffects:
    """An expression's `values` at the posterior means of the effects, and its `gradients` with those held fixed."""

    estimand: Estimand
    groups: RowsInGroups
    values: Floats
    gradients: Floats

    def _moved_by(self, shifts: Floats) -> tuple[Floats, Floats]:
        """Evaluate it with the standardised effects moved by effects × rows."""
        fitted = self.estimand.fitted
        rows = fitted.model.effects.placed(self.groups.rows, self.groups.means + shifts)
        # At a copy of the estimates, a root that has gone is no error.
        return self.estimand.of_each_row(rows, fitted.estimates.values.copy())

    def _slopes(self, shifts: Floats, direction: Floats) -> Floats:
        above, below = (self._moved_by(shifts + side * _STEP * direction)[0] for side in (1, -1))
        return (above - below) / (2 * _STEP)

    def with_their_errors(self, plain: Floats, critical: float) -> tuple[Floats, tuple[Floats, Floats]]:
        """Add the effects' errors to the `plain` ones of the coefficients, and return them with the limits."""
        estimates, groups = self.estimand.fitted.estimates, self.groups
        axes = np.eye(len(groups.means))[:, :, None]
        slopes = np.array([self._slopes(0 * axis, axis) for axis in axes]) * groups.is_known
        toward = np.einsum("nij,jn->in", groups.covariances(), slopes)
        of_effects = (slopes * toward).sum(axis=0)
        variances = of_effects.copy()
        for move in estimates.factor.T:
            above, below = (groups.means_at(estimates.values + side * _STEP * move) for side in (1, -1))
            variances += (self.gradients @ move + (slopes * (above - below)).sum(axis=0) / (2 * _STEP)) ** 2
        errors = np.where(np.isnan(plain), np.nan, np.sqrt(variances))
        # To first order, this move of the effects changes the expression by one standard error.
        direction = np.nan_to_num(toward / of_effects * errors, posinf=0, neginf=0)
        ends = np.array(list(map(partial(self._limit, direction, errors), (-critical, critical))))
        lower, upper = np.where(np.isnan(ends).any(axis=0), self.values + np.outer([-critical, critical], errors), ends)
        return errors, (lower, upper)

    def _limit(self, direction: Floats, errors: Floats, distance: float) -> Floats:
        """Carry a limit of the linear predictor through the expression, or return NaN if it has several predictors.

        An effect's posterior is often too wide for a symmetric interval of exp() or invlogit(). In a monotone function
        of one predictor, moving the effects does all that moving the coefficients would. That is known by the gradient,
        which then changes in proportion to the slope.
        """
        fitted = self.estimand.fitted
        values, gradients = self._moved_by(distance * direction)
        growth = self._slopes(distance * direction, direction) / errors
        factor = fitted.estimates.factor.copy()
        factor[fitted.model.effects.positions] = 0
        expected = growth[:, None] * self.gradients @ factor
        turn = np.linalg.norm(gradients @ factor - expected, axis=1)
        return np.where((growth > 0) & (turn <= _OUT_OF_PROPORTION * np.linalg.norm(expected, axis=1)), values, np.nan)
