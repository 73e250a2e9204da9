"""The Fit: estimates, and everything that can be asked of them."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pccdsl._api import requests, storage
from pccdsl._api.compiled import Compiled
from pccdsl._api.model import Model
from pccdsl._arguments import Over, setting, setting_by_row
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution
from pccdsl._estimate.diagnostics import Diagnostic
from pccdsl._report.files import write_whole
from pccdsl._report.fit_summary import summarise
from pccdsl._report.presentation import Presentation
from pccdsl._report.summary import Summary
from pccdsl._results import hypotheses, predictions, row_results, saved
from pccdsl._results.combinations import nlcom
from pccdsl._results.comparison import column_that_differs
from pccdsl._results.comparisons import covariate_grid, prob_over
from pccdsl._results.delta_method import delta_method
from pccdsl._results.effects import group_effects
from pccdsl._results.fitted import Fitted
from pccdsl._results.goodness import GoodnessOfFit, goodness_of_fit
from pccdsl._results.imputation import impute
from pccdsl._results.margins import margins
from pccdsl._results.probabilities import Probabilities
from pccdsl._results.profiles import profile_curve, profile_interval
from pccdsl._results.residuals import residuals
from pccdsl._results.row_expression import predict_expression
from pccdsl._results.saved import Report
from pccdsl._results.smooths import smooth_curves, smooth_table, splines_of
from pccdsl._tables import with_doubts_said

if TYPE_CHECKING:
    from pccdsl._api.posterior import Posterior


class Fit:
    """A fitted model. Make one with `Model.fit` or `pccdsl.load`.

    A loaded fit holds no rows. Methods that need them take the estimation data as `data=`.
    """

    __module__ = "pccdsl"

    def __init__(
        self,
        compiled: Compiled,
        fitted: Fitted,
        reports: Sequence[Report],
        sample: Mapping[str, Any] | None = None,
        is_reweighted: bool = False,
        attachments: Mapping[str, Any] | None = None,
    ) -> None:
        self._is_reweighted, self._attachments = is_reweighted, dict(attachments or {})
        self._compiled, self._fitted, self._reports, self._saved_sample = compiled, fitted, list(reports), sample

    def __repr__(self) -> str:
        doubts = "".join(f", {diagnostic.kind}" for diagnostic in self.diagnostics)
        return f"<pccdsl.Fit: {self.nobs:,} observations, log-likelihood {self.llf:.5f}{doubts}>"

    def _repr_html_(self) -> str:
        """For a notebook: the table, under its diagnostics."""
        return self.summary()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        problem = self._fitted.estimation_problem()
        table = None if problem is None else problem.sample.selection.unsplit
        weights = (problem.sample.weights, problem.sample.weight_kind) if problem and self._is_reweighted else None
        return restore, (
            self._document(with_limits=False),
            "the pickled fit",
            self._compiled.user_functions,
            table,
            weights,
        )

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self._fitted.model.coefficients.names, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return self._series(self._fitted.estimates.values)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: NaN for a coefficient that is fixed, omitted, on the boundary or unidentified."""
        return self._series(self._fitted.estimates.standard_errors)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, of each coefficient's z against 0."""
        return self._series(saved.coefficient_table(self._fitted)["p"].to_numpy())

    @property
    def table(self) -> pd.DataFrame:
        """The coefficients by name: `est`, `se`, `z`, `p`, `lb` and `ub`."""
        return saved.coefficient_table(self._fitted).set_index("name")

    @property
    def smooths(self) -> pd.DataFrame:
        """Each `smooth`, with its effective degrees of freedom `edf` out of its `size`, and its penalty's `weight`."""
        return smooth_table(self._fitted)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, with any random effects and smooths integrated out."""
        return self._fitted.estimates.loglik

    @property
    def nobs(self) -> int:
        """The number of rows used; with frequency weights, their sum."""
        return self._fitted.estimates.nobs

    @property
    def sum_of_weights(self) -> float:
        """As `nobs`, but with importance or sampling weights their sum, which is NaN in a fit saved in format 1."""
        weight = self._compiled.spec.weight
        if weight is None or weight.kind not in ("iw", "pw"):
            return float(self.nobs)
        return float(self._sample.get("sum_of_weights", math.nan))

    @property
    def rank(self) -> int:
        """The number of free coefficients that the data identify, as `aic` and `bic` count them."""
        return self._fitted.estimates.rank

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._fitted.estimates.rank - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return math.log(self.nobs) * self._fitted.estimates.rank - 2 * self.llf

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, which may be on a boundary."""
        return self._fitted.estimates.converged

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Each has a `kind`, the names of the `coefficients` concerned, and a `message`."""
        return list(self._fitted.estimates.diagnostics)

    @property
    def reports(self) -> list[pd.DataFrame]:
        """The tables of the model's own pccprob and nlcom lines."""
        return [report.table.copy() for report in self._reports]

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return Model(self._compiled)

    @property
    def responses(self) -> dict[str, list[str] | None]:
        """Each response's stages, or None for a continuous one. A model's single outcome has the name ""."""
        return self._fitted.predictive.responses

    @property
    def covariates(self) -> dict[str, pd.DataFrame | None]:
        """For each numeric covariate, the estimation rows in bins: `low`, `high` and `count`. For another, None."""
        bins = {
            name: pd.DataFrame({"low": binned["edges"][:-1], "high": binned["edges"][1:], "count": binned["counts"]})
            for name, binned in self._sample["covariates"].items()
        }
        return {key.column: bins.get(key.column) for key in self._fitted.model.inputs}

    @property
    def levels(self) -> dict[str, list[str]]:
        """Those of each factor."""
        return {column: list(levels) for column, levels in self._fitted.model.design.levels.items()}

    @property
    def attachments(self) -> dict[str, Any]:
        """What `attach` has stored, by name."""
        return copy.deepcopy(self._attachments)

    def attach(self, name: str, value: Any) -> Fit:
        """A copy of the fit that also holds a result of your own, and saves it. A `refit` does not keep it.

        Args:
            name: Its key in `attachments`.
            value: Numbers, texts, and lists and dictionaries of them.
        """
        attachments = {**self._attachments, str(name): saved.plain(value)}
        return Fit(self._compiled, self._fitted, self._reports, self._saved_sample, self._is_reweighted, attachments)

    def correlations(self) -> pd.DataFrame:
        """The correlation matrix of a mixed probit's latent responses, whatever the structure in corr()."""
        matrix, names = self._fitted.predictive.correlations(self._fitted.estimates.values), list(self.responses)
        return pd.DataFrame(matrix, index=names, columns=names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        names = self._fitted.model.coefficients.names
        return pd.DataFrame(self._fitted.estimates.covariance, index=names, columns=names)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Wald intervals `lb` and `ub`, at the model's level() unless `alpha` is given.

        Args:
            alpha: One minus the confidence level, such as 0.05.
        """
        table = saved.coefficient_table(self._fitted, None if alpha is None else 100 * (1 - alpha))
        return table.set_index("name").rename_axis(None)[["lb", "ub"]]

    def summary(self) -> Summary:
        """The printed account of the fit, with its diagnostics and reports."""
        return summarise(self._presentation(None), self._reports)

    def prob(
        self,
        subsets: Any = "probs",
        *,
        at: Any = None,
        level: float | None = None,
        trans: str | None = None,
        normaltrans: Any = None,
        add: Any = None,
        numlabel: str | None = None,
        post: bool | str = False,
        exact: bool = False,
        over: Over = None,
        response: str | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """pccprob: the probabilities of categories or of sets of them, as `label`, `est`, `se`, `lb` and `ub`.

        Args:
            subsets: "probs", "cprobs", "tprobs", or categories numbered from 1, as in "1 2 | 3/5" or [[1, 2], [3]].
            at: Values of covariates, as {"x": 1.5} or "x=1.5". Others are averaged over the estimation rows.
            level: The confidence level in percent; by default the model's.
            trans: A transformation of the probability, which is written #.
            normaltrans: The scale of the intervals and the way back, as in "ln(#) | exp(#)".
            add: Further rows without an interval, as in {0: 0}.
            numlabel: "min" or "max", to label a set by one of its ends.
            post: Whether to keep the estimates for `nlcom`; "normaltrans" keeps them on that scale.
            exact: Whether to leave the expressions as they are, and not divide them by their sum.
            over: A covariate to repeat the table across, as "x" or "x = numlist"; or a list of them.
            response: In a mixed probit with several ordinal responses, the one that is meant.
            data: The estimation data, for a loaded fit.
        """
        more = {
            "trans": trans,
            "normaltrans": normaltrans,
            "add": add,
            "numlabel": numlabel,
            "post": post,
            "exact": exact,
            "response": response,
        }
        request = requests.prob_request(subsets, at, level, more)
        return with_doubts_said(
            prob_over(self._with(data), request, over, (self._saved_sample or {}).get("covariates", {}))
        )

    def nlcom(
        self,
        *expressions: Any,
        at: Any = None,
        level: float | None = None,
        post: bool = False,
        response: str | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Delta-method results for expressions in the model language, with the columns of `prob`.

        Args:
            expressions: Such as "odds: exp(_b[beta:x])".
            at: Values of covariates, as {"x": 1.5} or "x=1.5". Others are averaged over the estimation rows.
            level: The confidence level in percent; by default the model's.
            post: Whether to keep the estimates for later calls.
            response: The response that {prob()} or {mean()} is of, in a mixed probit.
            data: The estimation data, for a loaded fit.
        """
        return with_doubts_said(nlcom(self._with(data), requests.nlcom_request(expressions, at, level, post, response)))

    def delta_method(
        self,
        function: Callable[[Any], Any],
        *,
        of: str = "params",
        jacobian: Callable[[Any], Any] | None = None,
        labels: Sequence[str] | None = None,
        at: Any = None,
        level: float | None = None,
        response: str | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """As `nlcom`, for a function written in Python.

        Args:
            function: From an array to a number or an array. Without `jacobian` it must be written in `jax.numpy`.
            of: What it is given: "params" for the coefficients in their order, or "probs" for the probabilities.
            jacobian: From the same array to the derivatives, as results × arguments.
            labels: The results' names.
            at: As in `prob`, for "probs".
            level: The confidence level in percent; by default the model's.
            response: As in `prob`, for "probs".
            data: The estimation data, for a loaded fit.
        """
        if of != "probs" and (of != "params" or at is not None or response is not None):
            raise ModelError('of= is "params" or "probs", and only "probs" goes with at= and response=')
        fitted = self._with(data)
        probabilities = Probabilities(fitted, setting(at), response) if of == "probs" else None
        return with_doubts_said(delta_method(fitted, function, jacobian, probabilities, labels, level))

    def predict(
        self,
        data: Any = None,
        *,
        posterior: bool = False,
        conditional: bool = False,
        at: Any = None,
        expr: str | None = None,
        level: float | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Each row's probability of each category or stage, or its mean; with cdf() and mass(), also its median.

        Args:
            data: Any rows; by default those of the fit.
            posterior: Whether each row's own observation is used too; with random(), also those of its groups.
            conditional: With random(), whether each group of the fit has its `effects()`. Others are averaged over.
            at: Covariates in place of their columns: one value each, or an array with one for each row.
            expr: An expression as in `nlcom`, which may hold columns. The result is then its `est`, `se`, `lb`, `ub`.
            level: The confidence level of those, in percent; by default the model's.
            response: In a mixed probit, the one that {prob()} or {mean()} is of.
        """
        table, given = self._table(data, "predict"), setting_by_row(at)
        if conditional and (posterior or expr is not None):
            raise ModelError("conditional= takes the effects as known, and does not go with posterior= or expr=")
        if expr is not None and not posterior:
            return predict_expression(self._fitted, table, expr, given, response, level)
        if expr is not None:
            raise ModelError("expr= cannot be combined with posterior=True: it does not use the rows' own outcomes")
        if level is not None or response is not None:
            raise ModelError('level= and response= go with expr=, as in expr="{mean()}"')
        fitted = self._fitted
        if conditional and fitted.estimation_problem() is None:
            try:
                (fitted := self._with(data)).estimation_problem()
            except DataError as error:
                need = "conditional predictions from a saved fit need its estimation data, as load(data=) or --data"
                raise DataError(f"{need}: {error}") from None
        return predictions.predict(fitted, table, posterior, conditional, given)

    def residuals(self, data: Any = None, *, seed: int | None = 0) -> pd.Series | pd.DataFrame:
        """Randomised quantile residuals, which are standard normal under the right model.

        A mixed probit has a column for each response. With counts(), a row is repeated for each of its people.

        Args:
            data: Any rows; by default those of the fit.
            seed: Of the random numbers, which place a category, a count or a censored value within its range.
        """
        table = residuals(self._fitted, self._table(data, "residuals"), np.random.default_rng(seed))
        return table if any(self.responses) else table["residual"]

    def gof(self, *, seed: int | None = 0, reps: int = 1999, data: Any = None) -> GoodnessOfFit:
        """Observed beside expected in `table`, and a test of the model: `statistic`, `df` and `pvalue`.

        Args:
            seed: Of the random numbers.
            reps: How many data sets are simulated from the fit, for the reference distribution.
            data: The estimation data, for a loaded fit.
        """
        result = goodness_of_fit(self._with(data), seed, reps)
        with_doubts_said(result.table)
        return result

    def loglik_rows(self, data: Any = None, *, at: Any = None, over: Over = None) -> pd.Series | pd.DataFrame:
        """Each row's log-likelihood at the estimates; with random(), each group's.

        Weights and the model's condition are not applied. A row that lacks its outcome or a covariate gets NaN.

        Args:
            data: Any rows; by default those of the fit.
            at: Covariates in place of their columns: one value each, or an array with one for each row.
            over: A covariate and its values, as in "age = 0(0.5)20". The result then has a column for each value.
        """
        table, given = self._table(data, "loglik_rows"), setting_by_row(at)
        if not (grid := covariate_grid(self._fitted, over, (self._saved_sample or {}).get("covariates", {}))):
            return row_results.loglik_rows(self._fitted, table, given)
        return row_results.loglik_over(self._fitted, table, given, grid)

    def score_rows(self, data: Any = None, *, at: Any = None, whitened: bool = False) -> pd.DataFrame:
        """The derivatives of `loglik_rows`, with a column for each coefficient.

        Args:
            data: Any rows; by default those of the fit.
            at: As in `loglik_rows`.
            whitened: Whether the columns are instead uncorrelated directions, each one standard error long. A row's sum
                of squares is then the variance of its log-likelihood, by the delta method.
        """
        return row_results.score_rows(self._fitted, self._table(data, "score_rows"), setting_by_row(at), whitened)

    def latent(self, data: Any = None, *, at: Any = None) -> pd.DataFrame:
        """For each row, each response's normal distribution in a mixed probit, and where the row lies in it.

        The columns have two levels: `lowest`, `highest`, `mean` or `sd`, and the response. The first two are the
        thresholds around the observed stages, or the measurement twice, or NaN. `attrs["columns"]` has the columns
        of the data that each response was read from, and `attrs["df"]` the degrees of freedom, which are infinite
        without tails(t).

        Args:
            data: Any rows; by default those of the fit.
            at: Covariates in place of their columns: one value each, or an array with one for each row.
        """
        return row_results.latent_table(self._fitted, self._table(data, "latent"), setting_by_row(at))

    def refit(
        self, weights: Any, *, kind: str | None = None, checks: bool = True, rough: bool = False, data: Any = None
    ) -> Fit:
        """The fit with other weights, by one climb from these estimates, for cross-validation or resampling.

        The base outcome, levels and stages stay those of this fit.

        Args:
            weights: One for each entry of `loglik_rows()`. They multiply the model's own, and 0 leaves a row out.
            kind: What the weights then are: "fw", "aw", "iw" or "pw". By default the model's kind, or frequencies.
            checks: False saves the time of looking for misleading standard errors, and of the model's reports.
            rough: Whether a costly integral may be taken coarsely, and the climb stop about a unit of `llf` short.
            data: The estimation data, for a loaded fit.
        """
        from pccdsl._api.refitting import refit

        return refit(self._compiled, self._with(data), weights, kind, checks, rough)

    def margins(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Any = None,
        expr: str | None = None,
        level: float | None = None,
        response: str | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Average effects on each probability or mean: slopes for numbers, and contrasts for factors.

        Args:
            variables: The covariates; by default all.
            at: Values of covariates, as {"x": 1.5} or "x=1.5". Others are averaged over the estimation rows.
            expr: An expression as in `predict`, whose effects are wanted instead.
            level: The confidence level in percent; by default the model's.
            response: In a mixed probit, one response; by default all.
            data: The estimation data, for a loaded fit.
        """
        names = [variables] if isinstance(variables, str) else variables
        return with_doubts_said(margins(self._with(data), names, setting(at), expr, response, level))

    def profile(
        self, what: str, *, at: Any = None, level: float | None = None, response: str | None = None, data: Any = None
    ) -> pd.DataFrame:
        """A profile-likelihood interval: `label`, `est`, `lb` and `ub`.

        Args:
            what: A coefficient, or a probability written "prob(1 2)".
            at: Values of covariates, as {"x": 1.5} or "x=1.5". Others are averaged over the estimation rows.
            level: The confidence level in percent; by default the model's.
            response: In a mixed probit with several ordinal responses, the one that is meant.
            data: The estimation data, for a loaded fit.
        """
        return with_doubts_said(profile_interval(self._with(data), what, setting(at), response, level))

    def wald(self, *restrictions: str | Sequence[str]) -> pd.Series:
        """A joint test of equalities such as "_b[beta:x] = 0": `statistic`, `df` and `pvalue`.

        Args:
            restrictions: The equalities, one by one or in a list.
        """
        return hypotheses.wald(
            self._fitted, [text for given in restrictions for text in ([given] if isinstance(given, str) else given)]
        )

    def lrtest(self, smaller: Fit) -> pd.Series:
        """The likelihood-ratio test against a fit that is nested in this one: `statistic`, `df` and `pvalue`.

        Args:
            smaller: That fit, of the same rows.
        """
        if not isinstance(smaller, Fit):
            raise ModelError("lrtest takes the fit of the smaller model")
        same = self._sample["outcome_fingerprint"] == smaller._sample["outcome_fingerprint"]
        if not self._fitted.model.expansion.outcome_kind and (
            name := column_that_differs(self._sample, smaller._sample)
        ):
            caution(f"the values of '{name}' differ between the two fits; the test needs the same rows")
        return hypotheses.likelihood_ratio(self._fitted, smaller._fitted, same)

    def simulate(self, data: Any = None, *, seed: int | None = None) -> pd.DataFrame:
        """A copy of the data with outcomes drawn from the fitted model, in the columns that the model reads.

        Args:
            data: Any rows; by default those of the fit.
            seed: Of the random numbers.
        """
        return predictions.simulate(self._fitted, self._table(data, "simulate"), np.random.default_rng(seed))

    def impute(self, data: Any = None, m: int = 20, *, seed: int | None = None) -> list[pd.DataFrame]:
        """Completed copies of the data, each from its own draw of the coefficients. `pool` joins their analyses.

        Args:
            data: Any rows; by default those of the fit.
            m: How many.
            seed: Of the random numbers.
        """
        fitted = self._with(data) if self._fitted.estimation_problem() is None else self._fitted
        return impute(fitted, self._table(data, "impute"), m, np.random.default_rng(seed))

    def effects(self, *, data: Any = None) -> pd.DataFrame:
        """With random(), each group's predicted effect: `group`, `est`, `se` and `mode`; and `effect` if several.

        Args:
            data: The estimation data, for a loaded fit.
        """
        return group_effects(self._with(data))

    def sample(
        self,
        *,
        seed: int = 0,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        acceptance: float = 0.85,
        data: Any = None,
    ) -> Posterior:
        """Draws from the posterior under the model's priors, by NUTS. Needs the extra `bayes`.

        Args:
            seed: Of the random numbers.
            draws: How many are kept from each chain.
            warmup: The steps of adaptation before those.
            chains: How many chains.
            acceptance: The target acceptance rate. Raise it against divergences.
            data: The estimation data, for a loaded fit.
        """
        from pccdsl._api.posterior import Posterior, require_bayes
        from pccdsl._estimate.sampling import run_nuts

        require_bayes()
        fitted = self._with(data)
        if fitted.estimates.vce.kind == "robust" or fitted.estimates.vce.cluster:
            caution(
                "a posterior trusts the likelihood; it has none of the protection of "
                "sampling weights, robust or clustered errors"
            )
        return Posterior(
            fitted, run_nuts(fitted.problem("Sampling"), fitted.estimates, seed, draws, warmup, chains, acceptance)
        )

    def plot(self, subsets: Any = "probs", **options: Any) -> Any:
        """A Matplotlib figure of `prob`'s table, of a profile, of the effects or smooths, or of a check of the fit.

        The fit's diagnostics are written under it. A model with s() shows its smooths, unless options are given.
        Unless a `response` is named, a mixed probit shows each response against a covariate, which `over` may name.
        cdf() and mass() show the fitted distribution over that of the data, for each level of `over`.

        Args:
            subsets: As for `prob`; or "profile(WHAT)", "effects", "smooths", "residuals" or "gof".
            options: The keywords of `prob`, `profile`, `residuals` or `gof`.
        """
        from pccdsl._report.plots import with_diagnostics

        return with_diagnostics(self._figure(subsets, options), self.diagnostics)

    def _figure(self, subsets: Any, options: dict[str, Any]) -> Any:
        from pccdsl._report import effect_plots, fit_plots, plots

        data, response = options.get("data"), options.get("response")
        is_plain = options.keys() <= {"level"} and isinstance(subsets, str) and subsets == "probs"
        if (isinstance(subsets, str) and subsets == "smooths") or (is_plain and splines_of(self._fitted)):
            return effect_plots.smooths_plot(smooth_curves(self._fitted, options.get("level")), self.smooths)
        if isinstance(subsets, str) and subsets == "effects":
            return effect_plots.caterpillar_plot(self.effects(data=data), self._fitted.critical(options.get("level")))
        if isinstance(subsets, str) and subsets == "gof":
            return fit_plots.goodness_plot(self.gof(**options).table)
        if isinstance(subsets, str) and subsets == "residuals":
            table, random = self._table(data, "a plot of the residuals"), np.random.default_rng(options.get("seed", 0))
            return fit_plots.quantile_plot(residuals(self._fitted, table, random, each_person=True))
        if isinstance(subsets, str) and subsets.startswith("profile(") and subsets.endswith(")"):
            what, level = subsets[len("profile(") : -1], options.get("level")
            curve = profile_curve(self._with(data), what, setting(options.get("at")), response, level)
            return plots.profile_plot(curve, self.profile(what, **options), self._fitted.critical(level) ** 2)
        overview = self._presentation(data).overview(options.get("over")) if response is None else None
        return overview or plots.probability_plot(self.prob(subsets, **options))

    def report(self, path: str | os.PathLike[str], *, data: Any = None) -> None:
        """Write one self-contained HTML page.

        Args:
            path: The file.
            data: The estimation data, for a loaded fit.
        """
        from pccdsl._report.fit_page import fit_page

        write_whole(path, fit_page(self._presentation(data), self._reports))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, without any row of the data.

        Args:
            path: The file, for `pccdsl.load`.
        """
        write_whole(path, saved.as_json(self._document()))

    def _document(self, with_limits: bool = True) -> saved.Document:
        if with_limits:
            storage.work_out_boundary_limits(self._fitted)
        return saved.to_document(
            self._fitted, self._reports, self._sample, list(self._compiled.user_functions), self._attachments
        )

    @cached_property
    def _sample(self) -> Mapping[str, Any]:
        return self._saved_sample or storage.describe_sample(self._fitted.problem("Saving"), self._is_reweighted)

    def _with(self, data: Any) -> Fitted:
        return self._fitted if data is None else storage.with_rows(self._compiled, self._fitted, self._sample, data)

    def _presentation(self, data: Any) -> Presentation:
        return self._compiled.family.parts.presentation(self._with(data))

    def _table(self, data: Any, purpose: str) -> Table:
        if data is None and self._fitted.estimation_problem() is None:
            raise DataError(f"a saved or sharded fit holds no rows; give {purpose} the data")
        return read_table(data) if data is not None else self._fitted.problem(purpose).sample.selection.unsplit


def restore(
    document: saved.Document,
    name: str,
    functions: Mapping[str, Callable[..., Any]],
    data: Any,
    weights: storage.Weights | None = None,
) -> Fit:
    compiled, fitted, reports, sample = storage.from_document(document, name, functions)
    if data is not None:
        fitted = storage.with_rows(compiled, fitted, sample, data, weights)
    return Fit(compiled, fitted, reports, sample, weights is not None, document.get("attachments"))
