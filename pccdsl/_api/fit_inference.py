"""The members of a Fit that derive estimates, intervals and tests from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pccdsl._api import requests
from pccdsl._api.fit_state import FitState
from pccdsl._arguments import Over, condition, setting
from pccdsl._errors import ModelError
from pccdsl._results.by_row.effects import group_effects
from pccdsl._results.checks import hypotheses
from pccdsl._results.checks.goodness import GoodnessOfFit, goodness_of_fit
from pccdsl._results.quantities.combinations import Expressions, delta_method, nlcom
from pccdsl._results.quantities.contrasts import contrast
from pccdsl._results.quantities.estimand import Estimand, Order
from pccdsl._results.quantities.grids import covariate_grid, repeated_over
from pccdsl._results.quantities.margins import margins
from pccdsl._results.quantities.pccprob import prob_over
from pccdsl._results.quantities.probabilities import Probabilities
from pccdsl._results.quantities.profiles import ProfileRequest, profile_interval
from pccdsl._results.quantities.subjects import subject_of
from pccdsl._tables import with_doubts_said
from pccdsl._types import AddedRows, At, Data, Subsets

__all__ = ["FitInference"]


class FitInference(FitState):
    """Results about the population, as opposed to single rows."""

    def prob(
        self,
        subsets: Subsets = "probs",
        *,
        at: At = None,
        among: str | None = None,
        level: float | None = None,
        trans: str | None = None,
        normaltrans: str | Sequence[str] | None = None,
        add: AddedRows = None,
        numlabel: str | None = None,
        post: bool | str = False,
        exact: bool = False,
        over: Over = None,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Estimate the probabilities of categories, or of sets of them. This is Stata's ``pccprob``.

        Parameters
        ----------
        subsets : str or list, default "probs"
            ``"probs"`` is each category, ``"cprobs"`` each with those below it, and ``"tprobs"`` each with those above
            it. Or name sets of categories, as ``"1 2 | 3/5"`` or ``[[1, 2], [3, 4, 5]]``. Categories are counted from
            1, whatever their codes in the data.
        at : dict or str, optional
            Values of covariates, as ``{"x": 1.5}`` or ``"x=1.5"``. A covariate that is not set is averaged over the
            rows that were fitted.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        trans : str, optional
            A function of the probability to report in its place, with ``#`` for the probability, as ``"100*#"``.
        normaltrans : str, optional
            The scale on which the intervals are symmetric, and the way back, as ``"ln(#) | exp(#)"``. By default it is
            the logit, which keeps them between 0 and 1, or with ``trans`` the result's own scale.
        add : dict, optional
            Further rows without an interval, from label to value. ``{0: 0}`` starts a cumulative curve at 0.
        numlabel : {"min", "max"}, optional
            Label each set by its lowest or its highest category alone.
        post : bool or "normaltrans", default False
            Keep the estimates for later calls of ``nlcom``, under names such as ``_b[s1]`` and ``_b[s23]``.
            ``"normaltrans"`` keeps them on that scale.
        exact : bool, default False
            Leave the categories' expressions as they are, and do not divide them by their sum.
        over : str or list, optional
            A covariate to repeat the table across: ``"sex"``, or with its values, ``"x = 0 1 2"``. A list of these
            gives every combination. In a model with one covariate, a list of numbers gives its values. Every row is
            given each value in turn; for the subgroup that has a value, use ``among``.
        response : str, optional
            In a mixed probit, the response that is meant.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            A row for each set: its ``label``, the estimate ``est``, the standard error ``se``, and the confidence
            limits ``lb`` and ``ub``. Each covariate in ``over`` adds a column in front.
            A label is the category's name or its code in the data, so of an outcome coded 0 and 1, ``"1"`` asks for
            the row that is labelled 0.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.prob(at={"x": 0, "treated": 1}).round(3)
          label    est     se     lb     ub
        0     1  0.227  0.022  0.187  0.272
        1     2  0.251  0.019  0.215  0.291
        2     3  0.273  0.021  0.235  0.316
        3     4  0.249  0.023  0.207  0.296
        >>> fit.prob("3 4", over="treated").round(3)
           treated label    est     se     lb     ub
        0      0.0   3-4  0.386  0.025  0.338  0.436
        1      1.0   3-4  0.504  0.025  0.455  0.552
        """
        scales = {"trans": trans, "normaltrans": normaltrans}
        more = {
            **scales,
            "among": among,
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
        *expressions: str | Sequence[str],
        at: At = None,
        among: str | None = None,
        level: float | None = None,
        normaltrans: str | Sequence[str] | None = None,
        post: bool | str = False,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Estimate any expressions in the coefficients, with standard errors by the delta method.

        The name is that of Stata's command for nonlinear combinations.

        Parameters
        ----------
        *expressions : str
            Each with or without a name, as ``"odds: exp(_b[beta:x])"``. ``_b[...]`` is a coefficient and ``{name}`` a
            parameter. ``{prob(2 3)}`` is the probability of those categories; for an outcome that is a number there are
            ``{mean()}``, ``{mean(a, b)}``, ``{censoredmean(a, b)}``, ``{cdf(t)}`` and ``{quantile(p)}``.
            ``{average(e)}`` is the mean of e over the rows, and ``{root(t, a, b, e)}`` the ``{t}`` at which e is 0. An
            expression that holds a random effect, as ``{u}``, is averaged over it.
        at : dict or str, optional
            Values of covariates, as ``{"x": 1.5}`` or ``"x=1.5"``. A parameter in braces needs all of its covariates
            set. ``{prob()}``, ``{mean()}`` and the like are averaged over the fitted rows for any that is not.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        normaltrans : str, optional
            The scale on which the intervals are symmetric, and the way back, as ``"ln(#) | exp(#)"``.
        post : bool or "normaltrans", default False
            Keep the estimates for later calls, in which they are ``_b[name]``. ``"normaltrans"`` keeps them on that
            scale.
        response : str, optional
            In a mixed probit, the response that is meant.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            A row for each expression: its name as ``label``, ``est``, ``se``, and the limits ``lb`` and ``ub``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.nlcom("odds_ratio: exp(_b[beta:treated])").round(3)
                label    est    se     lb     ub
        0  odds_ratio  1.719  0.26  1.211  2.228
        """
        more = {"among": among, "level": level, "normaltrans": normaltrans, "post": post or None, "response": response}
        return with_doubts_said(nlcom(self._with(data), requests.nlcom_request(expressions, at, more)))

    def delta_method(
        self,
        function: Callable[[NDArray[np.float64]], ArrayLike],
        *,
        of: str | Sequence[str] = "params",
        jacobian: Callable[[NDArray[np.float64]], ArrayLike] | None = None,
        labels: Sequence[str] | None = None,
        at: At = None,
        level: float | None = None,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Estimate a function that is written in Python, with standard errors by the delta method.

        Parameters
        ----------
        function : callable
            From an array to a number or an array. Unless ``jacobian`` is given, write it in ``jax.numpy``.
        of : {"params", "probs"} or list of str, default "params"
            What the function is given: the coefficients in the order of ``params``, the categories' probabilities, or
            the values of a list of expressions as in ``nlcom``, such as ``["{cdf(1)}", "{cdf(2)}"]``.
        jacobian : callable, optional
            From the same array to the derivatives, with a row for each result.
        labels : list of str, optional
            The names of the results.
        at : dict or str, optional
            For probabilities or expressions, values of covariates, as in ``prob``.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            For those in a mixed probit, the response that is meant.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            A row for each result: ``label``, ``est``, ``se``, and the symmetric limits ``lb`` and ``ub``.

        Examples
        --------
        >>> import jax.numpy as jnp
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.delta_method(lambda p: p @ jnp.arange(1, 5), of="probs", labels=["mean grade"]).round(3)
                label   est     se     lb     ub
        0  mean grade  2.35  0.042  2.268  2.432
        """
        if isinstance(of, str) and of != "probs" and (of != "params" or at is not None or response is not None):
            raise ModelError(
                'of= is "params" or "probs", or a list of expressions, and "params" does not go with at= or response='
            )
        fitted = self._with(data)
        quantities: Probabilities | Expressions | None
        if isinstance(of, str):
            quantities = Probabilities(fitted, setting(at), response) if of == "probs" else None
        else:
            quantities = Expressions(fitted, requests.nlcom_request((of,), at, {"response": response}))
        return with_doubts_said(delta_method(fitted, function, jacobian, quantities, labels, level))

    def margins(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: At = None,
        among: str | None = None,
        over: Over = None,
        expr: str | None = None,
        level: float | None = None,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Estimate the average effect of each covariate on the probabilities, or on the mean.

        The effect of a number is a slope. That of a factor is the difference of each level from the base. A column of 0
        and 1 counts as a number unless the model writes ``i.`` before it.

        Parameters
        ----------
        variables : str or list of str, optional
            The covariates. By default all of them.
        at : dict or str, optional
            Values of covariates, as ``{"x": 1.5}`` or ``"x=1.5"``. A covariate that is not set is averaged over the
            rows that were fitted.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
        over : str or list, optional
            A covariate to repeat the table across, as in ``prob``. Every row is given each of its values in turn.
        expr : str, optional
            An expression as in ``predict``, on which the effects are wanted instead.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            In a mixed probit, one response. By default all of them.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            A row for each ``variable`` and each category or mean, which is its ``label``; then ``est``, ``se``, ``lb``
            and ``ub``. A mixed probit also has the column ``response``.
            A factor's level is named like its coefficient, as ``b.g`` for the level b of g.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.margins("x").round(3)
          variable label    est     se     lb     ub
        0        x     1 -0.148  0.014 -0.175 -0.121
        1        x     2 -0.020  0.005 -0.029 -0.010
        2        x     3  0.047  0.006  0.035  0.059
        3        x     4  0.120  0.012  0.096  0.144
        """
        names = [variables] if isinstance(variables, str) else variables
        estimand = self._averaging(data, at, among, expr, response, "margins")
        grid = covariate_grid(estimand.fitted, over, (self._saved_sample or {}).get("covariates", {}))
        table = repeated_over(grid, estimand.at, lambda each: margins(replace(estimand, at=each), names, level))
        return with_doubts_said(table)

    def _averaging(
        self, data: Data | None, at: At, among: str | None, expr: str | None, response: str | None, purpose: str
    ) -> Estimand:
        fitted = self._with(data)
        return Estimand(fitted, subject_of(fitted, expr, response, purpose), Order.LAST, setting(at), condition(among))

    def contrast(
        self,
        variable: str,
        *,
        scale: str = "difference",
        compare: str = "base",
        at: At = None,
        among: str | None = None,
        expr: str | None = None,
        level: float | None = None,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Compare the average predictions at the values of a covariate, as for a risk difference or a risk ratio.

        Every row is given each value in turn, and keeps its other covariates.

        Parameters
        ----------
        variable : str
            A covariate with few values, as ``"smoke"``, or any with the values to compare, as ``"age = 20 30"``.
        scale : {"difference", "ratio", "odds"}, default "difference"
            How two averages are compared. ``"odds"`` is the ratio of their odds.
        compare : {"base", "pairwise"}, default "base"
            Each value with the base, or with every other. The base is the first value that is stated, or else a
            factor's own base, or the lowest value.
        at : dict or str, optional
            Values of other covariates, as ``{"x": 1.5}``. Those that are not set are averaged over the fitted rows.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
            With the treated, the contrast is the effect on the treated.
        expr : str, optional
            An expression as in ``predict``, which is averaged in place of the probabilities or the mean.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            In a mixed probit, one response. By default all of them.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            The averages, and then their comparisons. ``contrast`` has the value, or two as in ``"1 vs 0"``. ``measure``
            is average, difference, ratio or odds ratio, and ``label`` names the category or the mean. Then come
            ``est``, ``se``, the comparison's ``p``, and the limits ``lb`` and ``ub``. These are symmetric in the logit
            of a probability, and in the logarithm of a ratio. A mixed probit also has the column ``response``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.contrast("treated", scale="ratio", expr="{prob(3 4)}").drop(columns="label").round(3)
          contrast  measure    est     se    p     lb     ub
        0        0  average  0.386  0.025  NaN  0.338  0.436
        1        1  average  0.504  0.025  NaN  0.455  0.552
        2   1 vs 0    ratio  1.305  0.099  0.0  1.126  1.513
        """
        estimand = self._averaging(data, at, among, expr, response, "contrast")
        return with_doubts_said(contrast(estimand, variable, scale, compare, level))

    def profile(
        self,
        what: str,
        *,
        at: At = None,
        among: str | None = None,
        level: float | None = None,
        response: str | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Find a profile-likelihood interval: the values that a likelihood-ratio test does not reject.

        It is more trustworthy than the table's interval in small samples, for a standard deviation, and near a
        boundary.

        Parameters
        ----------
        what : str
            A coefficient's name; the probability of some categories, as ``"prob(1 2)"``; or an expression as in
            ``nlcom``, such as ``"ld50: -_b[beta:_cons]/_b[beta:dose]"``.
        at : dict or str, optional
            Values of covariates, as in ``prob`` and ``nlcom``.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            In a mixed probit, the response that is meant.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            One row: ``label``, ``est``, and the limits ``lb`` and ``ub``, of which one may be infinite.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.profile("beta:treated").round(3)
                  label    est     lb     ub
        0  beta:treated  0.542  0.247  0.839
        """
        request = ProfileRequest(what, setting(at), condition(among), response, level)
        return with_doubts_said(profile_interval(self._with(data), request))

    def wald(self, *restrictions: str | Sequence[str]) -> pd.Series:
        """Test equalities among the coefficients together, by Wald's test.

        Parameters
        ----------
        *restrictions : str
            Such as ``"_b[beta:x] = 0"``, one by one or in a list. They need not be linear. A term of a varlist,
            such as ``"i.race"``, ``"rcs(x, 4)"`` or ``"a#b"``, says that all its coefficients are 0, in every equation.

        Returns
        -------
        Series
            The chi-squared ``statistic``, its ``df``, and the ``pvalue``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> round(fit.wald("_b[beta:x] = _b[beta:treated]")["pvalue"], 3)
        0.165
        >>> fit = pccdsl.compile("pccfit x i.mode, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.wald("i.mode")["df"]
        2
        """
        return hypotheses.wald(
            self._fitted, [text for given in restrictions for text in ([given] if isinstance(given, str) else given)]
        )

    def effects(self, *, data: Data | None = None) -> pd.DataFrame:
        """Predict each group's effect, in a model with ``random()``.

        Parameters
        ----------
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        DataFrame
            A row for each ``group``: the posterior mean ``est``, standard deviation ``se`` and ``mode`` of its effect,
            with the coefficients taken as known. With several effects, the column ``effect`` names them.

        Examples
        --------
        >>> from pathlib import Path
        >>> fit = pccdsl.compile(Path("relapse.pcc")).fit("relapse_simulated.csv")
        >>> fit.effects().head(3).round(2)
          group   est    se  mode
        0     1  0.41  0.19  0.40
        1     2 -0.48  0.17 -0.50
        2     3 -0.74  0.16 -0.75
        """
        return group_effects(self._with(data))

    def gof(self, *, seed: int | None = 0, reps: int = 1999, data: Data | None = None) -> GoodnessOfFit:
        """Check the goodness of fit: observed beside expected numbers, and a test of the model.

        The test draws random numbers, so its p-value depends on the seed. Choose that beforehand.

        Parameters
        ----------
        seed : int, default 0
            The seed of the random numbers.
        reps : int, default 1999
            How many data sets are simulated from the fit, to judge the statistic by.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        GoodnessOfFit
            With the ``table``, and the test's ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.gof().pvalue > 0.05
        True
        """
        result = goodness_of_fit(self._with(data), seed, reps)
        with_doubts_said(result.table)
        return result
