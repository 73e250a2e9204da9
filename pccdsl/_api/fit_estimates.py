"""The members of a Fit that only show what the search found."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from pccdsl._api.fit_state import FitState
from pccdsl._errors import ModelError
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._report.fit_summary import summarise
from pccdsl._report.page import Summary
from pccdsl._results.coefficients import coefficient_table, exponentials
from pccdsl._results.pooling import coding_of
from pccdsl._results.quantities.profiles import coefficient_intervals
from pccdsl._results.smooths import smooth_table
from pccdsl._tables import with_doubts_said
from pccdsl._types import Data

__all__ = ["FitEstimates"]


class FitEstimates(FitState):
    """The coefficients, the log-likelihood, and what was fitted."""

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series by the coefficients' names.

        A name is that of the parameter and then that of the covariate, with ``_cons`` for the constant.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.params.round(3)
        kappa1:_cons   -0.685
        kappa2:_cons    0.453
        kappa3:_cons    1.647
        beta:x          0.780
        beta:treated    0.542
        dtype: float64
        """
        values = self._series(self._fitted.estimates.values)
        values.attrs["_coding"] = tuple(coding_of(self._fitted.model).items())  # For a Bound to check.
        return values

    @property
    def bse(self) -> pd.Series:
        """The standard errors, as a Series.

        One is NaN if its coefficient is fixed, omitted, on the boundary or not identified.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(fit.bse["beta:x"].round(3))
        0.083
        """
        return self._series(self._fitted.estimates.standard_errors)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the coefficients against 0, as a Series.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(fit.pvalues["beta:treated"].round(4))
        0.0003
        """
        return self._series(coefficient_table(self._fitted)["p"].to_numpy())

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each coefficient.

        The columns are the estimate ``est``, its standard error ``se``, their ratio ``z``, the p-value ``p``, and the
        confidence limits ``lb`` and ``ub``, which keep within any limits of the coefficient: see ``conf_int``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.table.loc[["beta:x", "beta:treated"]].round(3)
                        est     se      z    p     lb     ub
        name
        beta:x        0.780  0.083  9.353  0.0  0.616  0.943
        beta:treated  0.542  0.151  3.590  0.0  0.246  0.838
        """
        return coefficient_table(self._fitted).set_index("name")

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            With the coefficients' names on both sides.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(fit.cov_params().loc["beta:x", "beta:x"].round(4))
        0.0069
        """
        names = self._fitted.model.coefficients.names
        return pd.DataFrame(self._fitted.estimates.covariance, index=names, columns=names)

    def conf_int(
        self, alpha: float | None = None, *, method: str | None = None, data: Data | None = None
    ) -> pd.DataFrame:
        """Give the confidence interval of each coefficient.

        By default it is that of ``table``, which keeps within the coefficient's limits. It is symmetric in the
        logarithm of one that is ``positive``, in the logit of one with a ``range()`` or of a share, and in Fisher's z
        of a correlation.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level, such as 0.05. By default it follows from the model's ``level()``.
        method : {"wald", "profile"}, optional
            ``"wald"`` is the estimate plus and minus a multiple of its standard error, whatever its limits.
            ``"profile"`` is the interval of ``profile``.
        data : table or path, optional
            The data that were fitted. Only the profiles of a loaded or sharded fit need them.

        Returns
        -------
        DataFrame
            The limits ``lb`` and ``ub``, by the coefficients' names.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.conf_int(alpha=0.1).loc[["beta:x"]].round(3)
                   lb     ub
        beta:x  0.643  0.917
        """
        if alpha is not None and not 0 < alpha <= 0.9:
            raise ModelError(f"alpha is 1 less the confidence level, such as 0.05 for 95%; not {alpha!r}")
        level = None if alpha is None else 100 * (1 - alpha)
        if method == "profile":
            table = with_doubts_said(coefficient_intervals(self._with(data), level))
        elif method in (None, "wald"):
            table = coefficient_table(self._fitted, level, is_symmetric=method == "wald")
        else:
            raise ModelError(f'method= is "wald" or "profile", or is left out; not {method!r}')
        return table.set_index("name").rename_axis(None)[["lb", "ub"]]

    def eform(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the exponentials of the coefficients, such as the odds ratios of a logit model.

        Coefficients with limits, thresholds and the terms of smooths are left out.

        Parameters
        ----------
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.

        Returns
        -------
        DataFrame
            With the columns of ``table``. The limits are the exponentials of those there, and ``z`` and ``p`` are the
            same. The columns' name says what the exponentials are, if the model is a ready one that knows.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.eform().round(3)
        odds ratio      est     se      z    p     lb     ub
        name
        beta:x        2.181  0.182  9.353  0.0  1.852  2.568
        beta:treated  1.719  0.260  3.590  0.0  1.279  2.311
        """
        table = with_doubts_said(exponentials(self._fitted, level)).set_index("name")
        table.columns.name = table.attrs["kind"]
        return table

    @property
    def llf(self) -> float:
        """The log-likelihood at its maximum, with any random effects and smooths integrated out.

        In a ``penalised`` fit it is that at the estimates, without the priors.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(f"{fit.llf:.2f}")
        -769.67
        """
        return self._fitted.estimates.loglik

    @property
    def nobs(self) -> int:
        """The number of rows that were used. With frequency weights, it is their sum.

        Examples
        --------
        >>> pccdsl.compile("pccfit [fw=n], outcome(y) logit").fit({"y": [0, 1], "n": [30, 70]}).nobs
        100
        """
        return self._fitted.estimates.nobs

    @property
    def sum_of_weights(self) -> float:
        """As ``nobs``, but with importance or sampling weights their sum.

        That sum is NaN in a fit that was saved in format 1.

        Examples
        --------
        >>> pccdsl.compile("pccfit [iw=w], outcome(y) logit").fit({"y": [0, 1], "w": [30.5, 70]}).sum_of_weights
        100.5
        """
        if self._fitted.weight_kind not in ("iw", "pw"):
            return float(self.nobs)
        return float(self._sample.get("sum_of_weights", math.nan))

    @property
    def rank(self) -> int:
        """The number of free coefficients that the data identify, as ``aic`` and ``bic`` count them.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.rank
        5
        """
        return self._fitted.estimates.rank

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 × ``rank`` − 2 × ``llf``. Lower is better.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(f"{fit.aic:.1f}")
        1549.3
        """
        return 2 * self._fitted.estimates.rank - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, ln(``nobs``) × ``rank`` − 2 × ``llf``. Lower is better.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> print(f"{fit.bic:.1f}")
        1571.3
        """
        return math.log(self.nobs) * self._fitted.estimates.rank - 2 * self.llf

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum. That may be on a boundary, so read ``diagnostics`` too.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.converged
        True
        """
        return self._fitted.estimates.converged

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """A list with a ``Diagnostic`` for each doubt about the fit. It is empty if there is none.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x, outcome(y) logit").fit({"x": [0, 0, 0, 1, 1], "y": [0, 1, 0, 1, 1]})
        >>> [(each.kind, each.coefficients) for each in fit.diagnostics]
        [('separation', ['beta:x'])]
        """
        return list(self._fitted.estimates.diagnostics)

    def summary(self) -> Summary:
        """Give the account of the fit that the command line prints.

        Returns
        -------
        Summary
            The coefficients, the model's own reports, and any diagnostics. Print it, or let a notebook show it.

        Examples
        --------
        >>> print(pccdsl.compile("pccfit [fw=n], outcome(y) logit").fit({"y": [0, 1], "n": [30, 70]}).summary())
        Observations     100
        Log-likelihood   -61.086430
        Converged        yes
        Standard errors  oim
        Probability of   1, against 0
        <BLANKLINE>
        coefficient        est         se     z       p     lb 95%    ub 95%
        --------------------------------------------------------------------
        beta:_cons   0.8472979  0.2182179  3.88  0.0001  0.4195987  1.274997
        """
        return summarise(self._presentation(None), self._reports)

    @property
    def reports(self) -> list[pd.DataFrame]:
        """A list with a DataFrame for each ``pccprob`` and ``nlcom`` line of the model's own text.

        Examples
        --------
        >>> from pathlib import Path
        >>> pccdsl.compile(Path("diagnostic.pcc")).fit("diagnostic.csv").reports[0].round(3)
                 label    est     se     lb     ub
        0  sensitivity  0.868  0.030  0.809  0.926
        1  specificity  0.620  0.056  0.510  0.730
        """
        return [report.table.copy() for report in self._reports]

    @property
    def smooths(self) -> pd.DataFrame:
        """A DataFrame with a row for each smooth.

        The columns are its name ``smooth``, its effective degrees of freedom ``edf`` (1 for a straight line), the most
        that it could have as ``size``, and the ``weight`` of its penalty.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit s(x), outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.smooths[["smooth", "edf", "size"]].round(1)
              smooth  edf  size
        0  beta:s(x)  2.3     9
        """
        return smooth_table(self._fitted)

    def correlations(self) -> pd.DataFrame:
        """Give the correlations of a mixed probit's latent responses, whatever their structure in ``corr()``.

        Returns
        -------
        DataFrame
            With the responses' names on both sides.

        Examples
        --------
        >>> from pathlib import Path
        >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
        >>> fit.correlations().round(2)
                molar  fusion  femur
        molar    1.00    0.43   0.50
        fusion   0.43    1.00   0.48
        femur    0.50    0.48   1.00
        """
        matrix, names = self._fitted.predictive.correlations(self._fitted.estimates.values), list(self.responses)
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def responses(self) -> dict[str, list[str] | None]:
        """A dict from each response to its categories, or to None if it is a number.

        The single outcome of a model that is no mixed probit has the empty name.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.responses
        {'': ['1', '2', '3', '4']}
        """
        return self._fitted.predictive.responses

    @property
    def covariates(self) -> dict[str, pd.DataFrame | None]:
        """A dict from each covariate to its histogram in the data that were fitted, or to None if it is no number.

        A histogram is a DataFrame of bins, with the columns ``low``, ``high`` and ``count``. A saved fit keeps them.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> list(fit.covariates), int(fit.covariates["x"]["count"].sum())
        (['x', 'treated'], 600)
        """
        bins = {
            name: pd.DataFrame({"low": binned["edges"][:-1], "high": binned["edges"][1:], "count": binned["counts"]})
            for name, binned in self._sample["covariates"].items()
        }
        return {key.column: bins.get(key.column) for key in self._fitted.model.inputs}

    @property
    def levels(self) -> dict[str, list[str]]:
        """A dict from each factor to its levels.

        Examples
        --------
        >>> pccdsl.compile("pccfit mode, outcome(test1) logit").fit("gallery_simulated.csv").levels
        {'mode': ['bus', 'car', 'train']}
        """
        return {column: list(levels) for column, levels in self._fitted.model.design.levels.items()}

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._fitted.model.coefficients.names, dtype=float, copy=True)
