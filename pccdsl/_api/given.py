"""A model with coefficients that the user has chosen, and has not estimated."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._api import requests
from pccdsl._api.compiled import Compiled
from pccdsl._arguments import Over, setting_by_row
from pccdsl._arrays import Floats, UserCoefficients
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, listing, muted
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._families.preparation import read_outcomes, read_sample
from pccdsl._likelihood.coordinates.constraints import violation
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.sample import NoRowLeft, Sample, select
from pccdsl._results.by_row import predictions
from pccdsl._results.by_row.expressions import predict_expression
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.pccprob import prob_over
from pccdsl._syntax import options
from pccdsl._syntax.source import span_of
from pccdsl._tables import with_doubts_said
from pccdsl._types import At, AtByRow, Data, Subsets

__all__ = ["Given"]

_ROUNDED = 1e-5
"""Chosen coefficients may miss a constraint by this share of their size, as published ones do by their rounding."""


class Given:
    """A model with chosen coefficients, from ``Model.given``. Its results have no standard errors.

    Examples
    --------
    >>> model = pccdsl.compile("pccfit x, outcome(y) logit")
    >>> model.given({"beta:x": 0.5, "beta:_cons": -1}, {"x": [0, 2]})
    <pccdsl.Given: 2 coefficients>
    """

    def __init__(self, compiled: Compiled, coefficients: Any, data: Any) -> None:
        self._rows = None if data is None else read_table(data)
        if self._rows is None:
            model, sample = compiled.with_plain_covariates(compiled.family.expansion_without_outcomes()), None
        else:
            model, sample = _settled(compiled, self._rows)
        estimates = Estimates.given(UserCoefficients(_checked(model, _in_order(model, coefficients))))
        predictive = compiled.family.parts.predictive(model)
        self._fitted = Fitted(predictive, estimates, compiled.functions, lambda: None, given_rows=sample)

    def __repr__(self) -> str:
        return f"<pccdsl.Given: {len(self._fitted.estimates.values):,} coefficients>"

    def _table(self, data: Any, purpose: str) -> Table:
        if data is not None:
            return read_table(data)
        if self._rows is None:
            raise DataError(f"this model was given no rows; give {purpose} the data")
        return self._rows

    def simulate(self, data: Data | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """Draw outcomes, as ``Fit.simulate`` does.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's covariates. By default those of ``given``.
        seed : int, optional
            The seed of the random numbers.

        Returns
        -------
        DataFrame
            A copy of the data, with the draws in the columns that the model reads its outcome from.

        Examples
        --------
        >>> model = pccdsl.compile("pccfit x, outcome(y) logit")
        >>> study = model.given({"beta:x": 0.5, "beta:_cons": -1}, {"x": [0, 2] * 5000})
        >>> print(model.fit(study.simulate(seed=1)).params["beta:x"].round(1))
        0.5
        """
        return predictions.simulate(self._fitted, self._table(data, "simulate"), np.random.default_rng(seed))

    def predict(
        self, data: Data | None = None, *, at: AtByRow = None, expr: str | None = None, response: str | None = None
    ) -> pd.DataFrame:
        """Predict each row's outcome, or any expression, as ``Fit.predict`` does.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's covariates. By default those of ``given``.
        at : dict or str, optional
            Covariates to use in place of their columns.
        expr : str, optional
            An expression to predict, as ``"exp({b})"``.
        response : str, optional
            With ``expr`` in a mixed probit, the response that is meant.

        Returns
        -------
        DataFrame
            With the columns of ``Fit.predict``. With ``expr``, all but ``est`` are NaN.

        Examples
        --------
        >>> model = pccdsl.compile("pccfit x, outcome(y) logit")
        >>> model.given({"beta:x": 0.5, "beta:_cons": -1}).predict({"x": [0, 2]}).round(3)
               0      1
        0  0.731  0.269
        1  0.500  0.500
        """
        table, setting = self._table(data, "predict"), setting_by_row(at)
        if expr is not None:
            return predict_expression(self._fitted, table, expr, setting, response, None, conditional=False)
        if response is not None:
            raise ModelError('response= goes with expr=, as in expr="{mean()}"')
        return predictions.predict(self._fitted, table, False, False, setting)

    def prob(
        self,
        subsets: Subsets = "probs",
        *,
        at: At = None,
        among: str | None = None,
        over: Over = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Give the probabilities of categories, or of sets of them, as ``Fit.prob`` does.

        Parameters
        ----------
        subsets : str or list, default "probs"
            Each category, or ``"cprobs"``, ``"tprobs"``, or sets such as ``"1 2 | 3/5"``, counted from 1.
        at : dict or str, optional
            Values of covariates. A covariate that is not set is averaged over the rows of ``given``.
        among : str, optional
            A condition that selects the rows to average over, as ``"treated == 1"``.
        over : str or list, optional
            A covariate to repeat the table across, as ``"x = 0 1 2"``.
        response : str, optional
            In a mixed probit, the response that is meant.

        Returns
        -------
        DataFrame
            With the columns of ``Fit.prob``, of which ``se``, ``lb`` and ``ub`` are NaN.

        Examples
        --------
        >>> model = pccdsl.compile("pccfit x, outcome(y) logit")
        >>> model.given({"beta:x": 0.5, "beta:_cons": -1}).prob(at={"x": 2})[["label", "est"]]
          label  est
        0     0  0.5
        1     1  0.5
        """
        request = requests.prob_request(subsets, at, None, {"among": among, "response": response})
        return with_doubts_said(prob_over(self._fitted, request, over, {}))


def _settled(compiled: Compiled, table: Table) -> tuple[LikelihoodModel, Sample]:
    """Let the rows decide what the text leaves open, as in a fit. If they have no outcomes, the text must say more."""
    family, found = compiled.family, None
    try:
        family.require_outcome(table)
    except DataError:
        pass
    else:
        columns = family.deciding_columns(table)
        if not columns or not all(table.is_missing(column).all() for column in columns):
            with suppress(NoRowLeft), muted():
                found = read_outcomes(family, table, (), None)[:2]
    if found is None:
        expansion = family.expansion_without_outcomes()
        found = select(table, family.spec, expansion.symbols, family.functions, ()), expansion
    selection, expansion = found
    design, sample = read_sample(family, selection, expansion, None)
    return family.parts.model(expansion, design), sample


def _in_order(model: LikelihoodModel, coefficients: Any) -> Floats:
    """Read the coefficients into one vector. Those that the text fixes may be left out."""
    names = model.coefficients.names
    if isinstance(coefficients, str):
        pairs = options.assignments(span_of(coefficients, "coefficients"))
        coefficients = {name.text: options.number(value) for name, value in pairs}
    if not isinstance(coefficients, Mapping | pd.Series):
        if np.shape(coefficients) != (len(names),):
            raise ModelError(f"give the coefficients by their names, or all {len(names)} in order: {listing(names)}")
        coefficients = dict(zip(names, coefficients, strict=True))
    chosen: dict[int, float] = {}
    for name, value in coefficients.items():
        try:
            if (position := model.coefficients.position(str(name))) in chosen:
                raise ValueError(f"{names[position]} is given twice")
        except ValueError as problem:
            advice = ". A factor has the levels that the data show" if model.design.levels else ""
            raise ModelError(f"given: {problem}{advice}") from None
        chosen[position] = float(pd.to_numeric(value, errors="coerce")) if np.isscalar(value) else np.nan
        if not np.isfinite(chosen[position]):
            raise ModelError(f"given: {names[position]} is {value!r:.40}, which is not a finite number")
    fixed = model.transform().held
    if differing := [names[place] for place, value in fixed.items() if chosen.get(place, value) != value]:
        caution(f"given: the text fixes {listing(differing)} at another value, but the one that is given is used")
    chosen = fixed | chosen
    if lacking := [name for position, name in enumerate(names) if position not in chosen]:
        raise ModelError(f"given: there is no value for {listing(lacking)}")
    return np.array([chosen[position] for position in range(len(names))])


def _checked(model: LikelihoodModel, values: Floats) -> Floats:
    """Refuse values outside the model's limits and constraints, or correlations that no variables can have."""
    for block in model.coefficients.blocks:
        if fault := violation(block, values[block.positions.ravel()]):
            name = block.parameter.full_name
            raise ModelError(f"given: the values of '{name}' {fault}")
    for equality in model.equalities:
        if abs(equality.weights @ values - equality.value) > _ROUNDED * np.abs(equality.weights * values).sum():
            raise equality.place.error("the given coefficients do not meet this constraint")
    if not model.has_valid_correlations(values):
        raise ModelError("given: the correlations do not make a positive definite matrix")
    return values
