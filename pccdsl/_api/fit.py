"""The `Fit`, which is a fitted model as users hold it, and the comparison of several fits."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from pccdsl._api import fit_state
from pccdsl._api.binding import Binding
from pccdsl._api.bound import Bound
from pccdsl._api.compiled import Compiled
from pccdsl._api.fit_estimates import FitEstimates
from pccdsl._api.fit_inference import FitInference
from pccdsl._api.fit_rows import FitRows
from pccdsl._api.fitting import fit_table, refit
from pccdsl._api.model import Model
from pccdsl._api.shards.sources import is_dask_frame_on_a_cluster, source_of
from pccdsl._errors import DataError, Doubt, ModelError, caution, listing
from pccdsl._parallel.workers import check_executor
from pccdsl._paths import PathLike, is_folder
from pccdsl._report.files import write_whole
from pccdsl._results import saved
from pccdsl._results.checks import hypotheses
from pccdsl._results.checks.hypotheses import (
    column_that_differs,
    estimates_side_by_side,
    sign_of_other_rows,
    unlike_integration,
)
from pccdsl._syntax.arguments import Vce
from pccdsl._tables import table_of, with_doubts_said
from pccdsl._types import Data, PlotOptions, Subsets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pccdsl._api.posterior import Posterior


__all__ = ["Fit", "compare"]


class Fit(FitEstimates, FitInference, FitRows):
    """A fitted model. Make one with ``Model.fit`` or ``pccdsl.load``.

    In a notebook it shows as its table, with its diagnostics. The names ``params``, ``bse``, ``llf`` and so on are
    those of statsmodels.

    A result that the data do not determine is NaN, with a warning. A table's notes on how it was computed are in its
    ``attrs["notes"]``.

    A loaded fit holds no rows. Methods that need them take the data that were fitted as ``data=``.

    Examples
    --------
    >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
    >>> fit.nobs, fit.converged, fit.diagnostics
    (600, True, [])
    """

    __module__ = "pccdsl"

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
        document = self._document(with_limits=False)
        return restore, (document, "the pickled fit", self._compiled.user_functions, table, weights)

    def __deepcopy__(self, memo: dict[int, Any]) -> Fit:
        """Share all that never changes. A copy then keeps even those of the user's functions that cannot be pickled."""
        fitted = replace(self._fitted, posted=dict(self._fitted.posted))
        reports, attachments = copy.deepcopy((self._reports, self._attachments), memo)
        return Fit(self._compiled, fitted, reports, self._saved_sample, self._is_reweighted, attachments)

    @property
    def model(self) -> Model:
        """The ``Model`` that was fitted.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.model.text
        'pccfit x treated, outcome(grade) ologit'
        """
        return Model(self._compiled.as_given)

    def bind(self, data: Data | None = None) -> Bound:
        """Make this fit's own likelihood into JAX functions, with its base outcome, levels, knots and nodes.

        Parameters
        ----------
        data : table or path, optional
            Any rows. By default those that were fitted, which a loaded fit may not have.

        Returns
        -------
        Bound
            Pure functions of the coefficients. Its ``start`` is the estimates.

        Examples
        --------
        >>> import jax
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> with jax.enable_x64(True):
        ...     print(f"{fit.bind().loglik(fit.params):.3f} {fit.llf:.3f}")
        -769.670 -769.670
        """
        return Bound(Binding.of_fit(self._compiled, self._fitted, data))

    def lrtest(self, smaller: Fit, *, reps: int | None = None, seed: int | None = 0) -> pd.Series:
        """Test this model against a smaller one, by the likelihood ratio.

        Parameters
        ----------
        smaller : Fit
            The fit to the same rows of a model that is a special case of this one.
        reps : int, optional
            Take the p-value from so many data sets that are drawn from the smaller fit, and not from a chi-squared
            distribution. Both models are fitted to each. A test of the number of classes needs this.
        seed : int, default 0
            The seed of those draws.

        Returns
        -------
        Series
            ``statistic``, ``df`` and ``pvalue``. Where the smaller model has one coefficient at a limit, as a
            variance of 0, the p-value allows for that, and the Series' name says so.

        Raises
        ------
        ModelError
            With sampling weights, robust or clustered errors, or a penalised fit, where the test is not valid. Use
            ``wald``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> smaller = pccdsl.compile("pccfit x, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> round(fit.lrtest(smaller)["statistic"], 2)
        12.98
        """
        if not isinstance(smaller, Fit):
            raise ModelError("lrtest takes the fit of the smaller model")
        same = self._sample["outcome_fingerprint"] == smaller._sample["outcome_fingerprint"]
        if not self._fitted.model.expansion.outcome_kind and (
            name := column_that_differs(self._sample, smaller._sample)
        ):
            caution(f"the values of '{name}' differ between the two fits; the test needs the same rows")
        if reps is None:
            return hypotheses.likelihood_ratio(self._fitted, smaller._fitted, same)
        from pccdsl._api.bootstrap_test import bootstrap_test

        statistic, df = hypotheses.likelihood_ratio_statistic(self._fitted, smaller._fitted, same)
        return bootstrap_test(
            (self._compiled, self._fitted), (smaller._compiled, smaller._fitted), statistic, df, reps, seed
        )

    def refit(
        self,
        weights: ArrayLike,
        *,
        kind: str | None = None,
        checks: bool = True,
        rough: bool = False,
        data: Data | None = None,
    ) -> Fit:
        """Fit again with other weights, as for cross-validation or resampling.

        It climbs once from these estimates, and so is much quicker than a new fit. The base outcome, levels and stages
        stay those of this fit.

        Parameters
        ----------
        weights : array
            One for each entry of ``loglik_rows()``. They multiply the model's own weights, and 0 leaves a row out.
        kind : {"fw", "aw", "iw", "pw"}, optional
            What the weights then are: frequencies, or analytic, importance or sampling weights. By default they are of
            the model's kind, or else frequencies.
        checks : bool, default True
            False saves the time of looking for misleading standard errors, and of the model's own reports.
        rough : bool, default False
            Let a large mixed probit take its integrals coarsely, and stop about a unit of ``llf`` short.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        Fit
            The new fit. Its ``save`` and ``simulate`` do not keep the new weights.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.refit([1] * 450 + [0] * 150).nobs
        450
        """
        fitted, reports = refit(self._compiled, self._with(data), weights, kind, checks, rough)
        return Fit(self._compiled, fitted, reports, is_reweighted=True)

    def sample(
        self,
        *,
        seed: int = 0,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        acceptance: float = 0.85,
        data: Data | None = None,
    ) -> Posterior:
        """Draw from the posterior distribution, by the No-U-Turn sampler.

        It needs the extra ``bayes``. The priors are those of ``prior()`` in the model's ``params()``, or else weak
        ones, which the summary lists.

        Parameters
        ----------
        seed : int, default 0
            The seed of the random numbers.
        draws : int, default 1000
            How many draws are kept from each chain.
        warmup : int, default 1000
            The steps before those, in which the sampler adapts.
        chains : int, default 4
            How many chains are run.
        acceptance : float, default 0.85
            The acceptance rate to aim at. Raise it if there are divergences.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Returns
        -------
        Posterior
            The draws, and what can be asked of them.

        Examples
        --------
        >>> model = pccdsl.compile("pccfit [fw=n], numcat(2) outcome(y) logit")
        >>> model.fit({"y": [1, 2], "n": [300, 700]}).sample(seed=1).prob("2")[["label", "est"]].round(2)
          label  est
        0     2  0.7
        """
        from pccdsl._api.posterior import Posterior, require_bayes
        from pccdsl._estimate.inference.sampling import run_nuts

        require_bayes()
        fitted = self._with(data)
        if fitted.distrusts_likelihood:
            caution(
                "a posterior trusts the likelihood; it has none of the protection of "
                "sampling weights, robust or clustered errors"
            )
        return Posterior(
            fitted, run_nuts(fitted.problem("Sampling"), fitted.estimates, seed, draws, warmup, chains, acceptance)
        )

    def plot(self, subsets: Subsets = "probs", **options: Unpack[PlotOptions]) -> Figure:
        """Draw the fit, or a check of it. Any diagnostics are written under the picture.

        Without arguments, the picture depends on the model. Categories show their probabilities. A
        number shows the fitted distribution over that of the data. A mixed probit shows each response against a
        covariate. A model with ``s()`` shows its smooths.

        Parameters
        ----------
        subsets : str or list, default "probs"
            Sets of categories, as in ``prob``. Or ``"profile(beta:x)"`` for a profile of the likelihood, ``"effects"``
            for the groups' effects, ``"classes"``, ``"smooths"``, ``"residuals"`` for a normal Q–Q plot, ``"gof"`` for
            observed beside expected, or for a number ``"hazard"`` or ``"density"``.
        **options
            The keywords of ``prob``, ``profile``, ``residuals`` or ``gof``. With ``over``, a distribution is drawn for
            each level of that covariate, and a mixed probit against it. With ``response``, a mixed probit shows the
            probabilities of that response's stages. To draw any other expression, plot the table of ``predict``.

        Returns
        -------
        matplotlib.figure.Figure
            Keep it with ``savefig``, or look at it with ``show``.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.plot("cprobs", over="treated").savefig("grades.png")
        """
        from pccdsl._api.plotting import figure_of

        return figure_of(self, subsets, dict(options))

    def report(self, path: PathLike, *, data: Data | None = None) -> None:
        """Write one HTML page with the tables, pictures, checks and model. It needs no other file.

        Parameters
        ----------
        path : str or Path
            The file to write.
        data : table or path, optional
            The data that were fitted. Only a loaded or sharded fit needs them, since it holds no rows.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.report("grades.html")
        """
        from pccdsl._report.fit_summary import fit_page

        write_whole(path, fit_page(self._presentation(data), self._reports))

    def save(self, path: PathLike) -> None:
        """Write the fit as JSON, for ``pccdsl.load`` and for the commands.

        The file holds no row of the data, and every later version of pccdsl opens it.

        Parameters
        ----------
        path : str or Path
            The file to write.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.save("grades.json")
        >>> pccdsl.load("grades.json").llf == fit.llf
        True
        """
        write_whole(path, saved.as_json(self._document()))

    def attach(self, name: str, value: object) -> Fit:
        """Make a copy of the fit that also holds a result of your own. ``save`` then keeps that too.

        Parameters
        ----------
        name : str
            Its key in ``attachments``.
        value : object
            Numbers and texts, or lists and dicts of them.

        Returns
        -------
        Fit
            The copy. Its ``refit`` does not keep the attachment.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.attach("study", {"wave": 2}).save("grades.json")
        >>> pccdsl.load("grades.json").attachments
        {'study': {'wave': 2}}
        """
        attachments = {**self._attachments, str(name): saved.plain(value)}
        return Fit(self._compiled, self._fitted, self._reports, self._saved_sample, self._is_reweighted, attachments)

    @property
    def attachments(self) -> dict[str, Any]:
        """A dict of what ``attach`` has stored, by name.

        Examples
        --------
        >>> fit = pccdsl.compile("pccfit x treated, outcome(grade) ologit").fit("gallery_simulated.csv")
        >>> fit.attach("wave", 2).attachments
        {'wave': 2}
        """
        return copy.deepcopy(self._attachments)


def restore(
    document: saved.Document,
    name: str,
    functions: Mapping[str, Callable[..., Any]],
    data: Any,
    weights: fit_state.Weights | None = None,
) -> Fit:
    compiled, fitted, reports, sample = fit_state.from_document(document, name, functions)
    if data is not None:
        fitted = fit_state.with_rows(compiled, fitted, sample, data, weights)
    return Fit(compiled, fitted, reports, sample, weights is not None, document.get("attachments"))


def fit_model(
    compiled: Compiled, data: Any, chosen: Vce, init: Any, progress: bool, executor: Any, missing: tuple[str, ...] = ()
) -> Fit:
    """Fit one table, or shards. `missing` are the user's codes for missing values, if the data are a folder."""
    if is_folder(data) or (is_dask_frame_on_a_cluster(data, executor) and chosen.kind != "bootstrap"):
        from pccdsl._api.shards.fitting import fit_shards

        check_executor(executor, compiled.user_functions)
        return Fit(compiled, *fit_shards(compiled, source_of(data, executor, missing), chosen, init, progress))
    return Fit(compiled, *fit_table(compiled, data, chosen, init, progress, executor))


def compare(*fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Set fits of the same rows side by side.

    Parameters
    ----------
    *fits : Fit
        Two or more, one by one or in a list; or a dict from their labels to the fits.

    Returns
    -------
    DataFrame
        A row for each fit: ``label``, ``nobs``, ``llf``, the number of free ``coefficients``, ``aic`` and ``bic``.
        Lower is better in the last two. ``attrs["estimates"]["rows"]`` has the estimates themselves.

    Raises
    ------
    DataError
        If the fits are not of the same rows.

    Examples
    --------
    >>> links = ("ologit", "oprobit")
    >>> models = {link: pccdsl.compile(f"pccfit x treated, outcome(grade) {link}") for link in links}
    >>> pccdsl.compare({link: model.fit("gallery_simulated.csv") for link, model in models.items()}).round(1)
         label  nobs    llf  coefficients     aic     bic
    0   ologit   600 -769.7             5  1549.3  1571.3
    1  oprobit   600 -771.1             5  1552.1  1574.1
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    named = given.items() if isinstance(given, Mapping) else enumerate(given, 1)
    by_label = {str(label): fit for label, fit in named if isinstance(fit, Fit)}
    if len(by_label) < 2 or (isinstance(given, tuple | list | Mapping) and len(by_label) < len(given)):
        raise ModelError("compare takes two or more fits")
    (first_label, first), *others = by_label.items()
    for label, fit in others:
        if sign := sign_of_other_rows((first._fitted, fit._fitted), (first._sample, fit._sample)):
            raise DataError(f"fits {first_label} and {label} are not of the same rows: {sign}")
    columns = {"nobs": "nobs", "llf": "llf", "coefficients": "rank", "aic": "aic", "bic": "bic"}
    values = {column: [getattr(fit, member) for fit in by_label.values()] for column, member in columns.items()}
    table = table_of({"label": list(by_label), **values}, _doubts_of_a_comparison(by_label))
    table.attrs["estimates"] = {"rows": estimates_side_by_side({label: fit._fitted for label, fit in by_label.items()})}
    return with_doubts_said(table)


def _doubts_of_a_comparison(fits: Mapping[str, Fit]) -> list[str]:
    doubts: list[str] = []
    kinds = dict.fromkeys(fit._fitted.model.expansion.outcome_kind for fit in fits.values())
    if len(kinds) > 1:
        doubts.append(
            Doubt(
                f"These are likelihoods of {listing(kind or 'an unstated outcome' for kind in kinds)}, so their "
                "outcomes could not be checked to be the same. A density cannot be compared with a probability."
            )
        )
    if failed := [label for label, fit in fits.items() if not fit.converged]:
        doubts.append(Doubt(f"Not converged, so not to be compared: {listing(failed)}."))
    if penalised := [label for label, fit in fits.items() if fit._fitted.is_penalised]:
        doubts.append(Doubt(f"Penalised, so llf is no maximum, and AIC and BIC do not hold: {listing(penalised)}."))
    if unlike := unlike_integration(fit._fitted for fit in fits.values()):
        doubts.append(Doubt(unlike))
    if any(fit._fitted.has_sampling_weights or fit._fitted.estimates.vce.cluster for fit in fits.values()):
        doubts.append(
            Doubt("AIC and BIC take the rows as independent, which with sampling weights or clusters they are not.")
        )
    return doubts
