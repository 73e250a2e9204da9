"""The members of a Fit that have a result for each row of any data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pccdsl._api.fit_state import FitState
from pccdsl._arguments import Over, setting_by_row
from pccdsl._errors import DataError, ModelError
from pccdsl._results.by_row import logliks, predictions
from pccdsl._results.by_row.classes import posterior_classes
from pccdsl._results.by_row.expressions import predict_expression
from pccdsl._results.by_row.logliks import residuals
from pccdsl._results.by_row.predictions import impute
from pccdsl._results.quantities.grids import covariate_grid
from pccdsl._types import AtByRow, Data

__all__ = ["FitRows"]


class FitRows(FitState):
    """Predictions, residuals, log-likelihoods and draws."""

    def predict(
        self,
        data: Data | None = None,
        *,
        posterior: bool = False,
        conditional: bool = False,
        at: AtByRow = None,
        expr: str | None = None,
        level: float | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Predict each row's outcome, or any expression.

        With ``random()``, a prediction is averaged over the effects, as for a new group, unless ``posterior`` or
        ``conditional`` is set.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        posterior : bool, default False
            Also use what the row itself says of its outcome, such as a range. With ``random()``, also use the other
            rows of its groups in these data. What the row has exactly comes back as it is, and in a mixed probit
            the other responses are predicted from it.
        conditional : bool, default False
            With ``random()``, give each group that was fitted its value from ``effects``. With ``expr``, the
            interval then holds the errors of the effects and of the coefficients.
        at : dict or str, optional
            Covariates to use in place of their columns: one value each, as ``{"x": 1.5}``, or an array with a value for
            each row. A Series is matched by its index.
        expr : str, optional
            An expression to predict, with its interval, as ``"exp({b})"`` or ``"{prob(2 3)}"``. It takes what ``nlcom``
            does, and columns. Unless it is ``conditional``, the interval is symmetric, so ask for a scale that suits
            that.
        level : float, optional
            With ``expr``, the confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            With ``expr`` in a mixed probit, the response that ``{prob()}`` or ``{mean()}`` is of.

        Returns
        -------
        DataFrame
            With the index of the rows. Categories have a column of probabilities each, and a number has its ``mean``
            and ``median``. A mixed probit has a column for each stage, and for each continuous response's mean. With
            ``expr`` the columns are ``est``, ``se``, ``lb`` and ``ub``. A number's mean and median are those before
            any censoring and truncation, as ``attrs["notes"]`` says.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> new = {"x": [-1, 1], "treated": [0, 1]}
        >>> fit.predict(new).round(3)
               1      2      3      4
        0  0.524  0.251  0.145  0.081
        1  0.118  0.177  0.285  0.419
        >>> fit.predict(new, expr="{prob(3 4)}").round(3)
             est     se     lb     ub
        0  0.226  0.025  0.176  0.275
        1  0.704  0.029  0.647  0.762
        """
        table, given = self._table(data, "predict"), setting_by_row(at)
        if conditional and posterior:
            raise ModelError("conditional= takes the effects from the fitted groups, and does not go with posterior=")
        if expr is not None and posterior:
            raise ModelError("expr= cannot be combined with posterior=True: it does not use the rows' own outcomes")
        if expr is None and (level is not None or response is not None):
            raise ModelError('level= and response= go with expr=, as in expr="{mean()}"')
        fitted = self._fitted
        if conditional and fitted.estimation_problem() is None:
            try:
                (fitted := self._with(data)).estimation_problem()
            except DataError as error:
                need = "conditional predictions from a saved fit need its estimation data, as load(data=) or --data"
                raise DataError(f"{need}: {error}") from None
        if expr is not None:
            return predict_expression(fitted, table, expr, given, response, level, conditional)
        return predictions.predict(fitted, table, posterior, conditional, given)

    def classes(self, data: Data | None = None) -> pd.DataFrame:
        """Give the posterior probabilities of the latent classes, in a model with ``classes()``.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's covariates and outcomes. By default those that were fitted.

        Returns
        -------
        DataFrame
            A row for each row of the data, or for each group if groups share a class, and a column for each class.
            The coefficients are taken as known.

        Examples
        --------
        >>> fit = pccdsl.compile("classes(c 1/2) outcome(length) dist(normal)").fit("gallery_simulated.csv")
        >>> fit.classes({"length": [20, 24, 30]}).round(2)
              1     2
        0  0.01  0.99
        1  0.51  0.49
        2  1.00  0.00
        """
        return posterior_classes(self._fitted, self._table(data, "classes"))

    def residuals(self, data: Data | None = None, *, seed: int | None = 0) -> pd.Series | pd.DataFrame:
        """Compute randomised quantile residuals, which are standard normal under the right model.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        seed : int, default 0
            The seed of the random numbers, which place a category, a count or a censored value within its range.

        Returns
        -------
        Series or DataFrame
            A residual for each row; with ``counts()``, for each of its people. A mixed probit has a column for each
            response.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(fit.residuals().std().round(1))
        1.0
        """
        table = residuals(self._fitted, self._table(data, "residuals"), np.random.default_rng(seed))
        return table if any(self._fitted.predictive.responses) else table["residual"]

    def loglik_rows(
        self, data: Data | None = None, *, at: AtByRow = None, over: Over = None
    ) -> pd.Series | pd.DataFrame:
        """Compute each row's log-likelihood at the estimates, as for cross-validation.

        Weights are not applied, and neither is the model's ``if`` to data that you give. An outcome that is one of m
        categories counts their probability divided by m, as in Stata.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        at : dict or str, optional
            Covariates to use in place of their columns: one value each, as ``{"x": 1.5}``, or an array with a value for
            each row. A Series is matched by its index.
        over : str or list, optional
            A covariate with values to try in every row, as ``"age = 0(0.5)20"``.

        Returns
        -------
        Series or DataFrame
            A value for each row, or with ``random()`` for each outermost group. It is NaN where the outcome or a
            covariate is missing. With ``over`` there is a column for each value.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.loglik_rows({"x": [0, 0], "treated": [1, 1], "grade": ["4", "3-4"]}).round(3).tolist()
        [-1.391, -1.343]
        """
        table, given = self._table(data, "loglik_rows"), setting_by_row(at)
        if not (grid := covariate_grid(self._fitted, over, (self._saved_sample or {}).get("covariates", {}))):
            return logliks.loglik_rows(self._fitted, table, given)
        return logliks.loglik_over(self._fitted, table, given, grid)

    def score_rows(self, data: Data | None = None, *, at: AtByRow = None, whitened: bool = False) -> pd.DataFrame:
        """Compute each row's score: the derivatives of its log-likelihood at the estimates.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        at : dict or str, optional
            Covariates to use in place of their columns: one value each, as ``{"x": 1.5}``, or an array with a value for
            each row. A Series is matched by its index.
        whitened : bool, default False
            Take the derivatives in uncorrelated directions, each one standard error long. A row's sum of squares is
            then the variance of its log-likelihood, by the delta method.

        Returns
        -------
        DataFrame
            The rows of ``loglik_rows``, with a column for each coefficient or direction.

        Examples
        --------
        At the maximum the scores sum to 0:

        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> bool(fit.score_rows().sum().abs().max() < 1e-6)
        True
        """
        return logliks.score_rows(self._fitted, self._table(data, "score_rows"), setting_by_row(at), whitened)

    def latent(self, data: Data | None = None, *, at: AtByRow = None) -> pd.DataFrame:
        """Give each response's latent distribution in a mixed probit, and where each row lies in it.

        It does not go with ``random()``.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        at : dict or str, optional
            Covariates to use in place of their columns: one value each, as ``{"x": 1.5}``, or an array with a value for
            each row. A Series is matched by its index.

        Returns
        -------
        DataFrame
            The columns have two levels: ``lowest``, ``highest``, ``mean`` or ``sd``, and then the response. The first
            two are the thresholds around the observed stages, or the measurement twice, or NaN if it is missing.
            ``attrs["columns"]`` has the columns that each response was read from. ``attrs["df"]`` has the degrees of
            freedom, which are infinite without ``tails(t)``.

        Examples
        --------
        >>> from pathlib import Path
        >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
        >>> fit.latent({"age": [5, 10]})["mean"].round(1)
           molar  fusion  femur
        0    2.2     5.0  236.4
        1    3.2    10.0  324.6
        """
        return logliks.latent_table(self._fitted, self._table(data, "latent"), setting_by_row(at))

    def simulate(self, data: Data | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """Draw new outcomes from the fitted model.

        With ``random()``, each group gets new effects. A number is drawn without censoring, so a cure
        model gives the cured an infinite one. Censor the draws before you fit them.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        seed : int, optional
            The seed of the random numbers.

        Returns
        -------
        DataFrame
            A copy of the data, with the draws in the columns that the model reads its outcome from. A row with a
            frequency is split among the outcomes drawn for it.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> simulated = fit.simulate(seed=1)
        >>> print(fit.model.fit(simulated).params["beta:x"].round(2))
        0.77
        """
        return predictions.simulate(self._fitted, self._table(data, "simulate"), np.random.default_rng(seed))

    def impute(self, data: Data | None = None, m: int = 20, *, seed: int | None = None) -> list[pd.DataFrame]:
        """Complete coarsened, censored or missing outcomes by multiple imputation.

        Each data set has its own draw of the coefficients, so that their uncertainty is carried along. Analyse each,
        and combine the results with ``pccdsl.pool``.

        Parameters
        ----------
        data : table or path, optional
            Any rows with the model's columns. By default those that were fitted.
        m : int, default 20
            How many data sets are made.
        seed : int, optional
            The seed of the random numbers.

        Returns
        -------
        list of DataFrame
            Copies of the data, with exact outcomes in the columns that the model reads them from. If those hold
            probabilities, the column ``category`` is added. A row with a frequency is split among the outcomes
            drawn for it.

        Examples
        --------
        >>> coarse = {"y": ["1", "1", "2", "2", "3", "3", "1-2", "2-3"]}
        >>> completed = pccdsl.compile("numcat(3) outcome(y) mlogit").fit(coarse).impute(m=2, seed=1)
        >>> [frame["y"].astype(int).tolist() for frame in completed]
        [[1, 1, 2, 2, 3, 3, 1, 2], [1, 1, 2, 2, 3, 3, 2, 2]]
        """
        fitted = self._with(data) if self._fitted.estimation_problem() is None else self._fitted
        return impute(fitted, self._table(data, "impute"), m, np.random.default_rng(seed))
