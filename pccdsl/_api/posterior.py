"""Posterior draws, and what can be asked of them."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pccdsl._api import requests
from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, Error, caution, listing, missing_extra
from pccdsl._estimate.inference.sampling import Chains, effective_sample_size, logliks_of_units, rhat
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.combinations import estimand_of
from pccdsl._results.quantities.estimability import Estimability
from pccdsl._results.quantities.pccprob import label_of, probabilities_of
from pccdsl._results.quantities.scales import map_of
from pccdsl._syntax.reports import NlcomRequest, ProbRequest
from pccdsl._tables import table_of, with_doubts_said
from pccdsl._types import At, Subsets

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

__all__ = ["Posterior"]

_WORST_RHAT = 1.01
_FEWEST_EFFECTIVE = 400
_MOST_LOGLIKS = 100_000_000
"""The most log-likelihoods that are handed to ArviZ, which then take 800 MB."""


def require_bayes() -> None:
    if not importlib.util.find_spec("numpyro"):
        raise missing_extra("Sampling", "bayes")


def _arviz() -> Any:
    try:
        import arviz
    except ImportError:
        raise missing_extra("to_arviz()", "bayes") from None
    except OSError as error:
        raise Error(
            f"ArviZ cannot be imported ({error}). It writes to your cache folder, which XDG_CACHE_HOME can move; "
            "the draws are also in .draws"
        ) from error
    return arviz


class Posterior:
    """Draws from the posterior distribution of the coefficients, from ``Fit.sample``.

    Attributes
    ----------
    warnings : list of str
        What is doubtful about the chains: an R-hat above 1.01, an effective sample size below 400, or divergences.

    Examples
    --------
    >>> model = pccdsl.compile("pccfit [fw=n], numcat(2) outcome(y) logit")
    >>> posterior = model.fit({"y": [1, 2], "n": [300, 700]}).sample(seed=1)
    >>> posterior.warnings
    []
    """

    def __init__(self, fitted: Fitted, chains: Chains) -> None:
        self._fitted, self._chains, self._names = fitted, chains, fitted.model.coefficients.names
        varying = np.ptp(chains.draws, axis=(0, 1)) > 0
        self._rhat, self._ess = np.full((2, len(self._names)), np.nan)
        for position in np.flatnonzero(varying):
            self._rhat[position] = rhat(chains.draws[:, :, position])
            self._ess[position] = effective_sample_size(chains.draws[:, :, position])
        names, is_free = np.array(self._names), np.array(chains.priors) != ""
        self.warnings: list[str] = []
        if (apart := is_free & ~(self._rhat <= _WORST_RHAT)).any():
            self.warnings.append(
                f"R-hat is above {_WORST_RHAT} for {listing(names[apart])}: the chains disagree. "
                f"Run longer, or look for a second mode."
            )
        if (few := is_free & ~(self._ess >= _FEWEST_EFFECTIVE)).any():
            self.warnings.append(
                f"The effective sample size is below {_FEWEST_EFFECTIVE} for {listing(names[few])}. Take more draws."
            )
        if chains.diverging.any():
            self.warnings.append(
                f"{chains.diverging.sum()} draws ended in a divergence, so part of the posterior may be "
                f"missed. Raise the acceptance rate, or tighten the priors."
            )
        for message in self.warnings:
            caution(message)

    @property
    def draws(self) -> pd.DataFrame:
        """A DataFrame with a column for each coefficient, and a row for each ``chain`` and ``draw``.

        Examples
        --------
        With the ``posterior`` of the class's example:

        >>> posterior.draws.shape
        (4000, 1)
        """
        chains, draws, _ = self._chains.draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._chains.draws.reshape(len(index), -1), index, self._names, copy=True)

    def to_arviz(self) -> InferenceData | DataTree:
        """Hand the draws, the divergences and each unit's log-likelihood to ArviZ, for its plots and for ``loo``.

        A unit is a row, or under ``random()`` an outermost group. One with a frequency is repeated so often.

        Returns
        -------
        InferenceData or DataTree
            The first under ArviZ 0.x, and the second from version 1.0 on.

        Examples
        --------
        With the ``posterior`` of the class's example:

        >>> posterior.to_arviz().posterior["beta:_cons"].shape
        (4, 1000)
        """
        arviz = _arviz()
        variables = {name: self._chains.draws[:, :, position] for position, name in enumerate(self._names)}
        others: dict[str, dict[str, Any]] = {"sample_stats": {"diverging": self._chains.diverging}}
        if (logliks := self._logliks()) is not None:
            others["log_likelihood"] = {"outcome": logliks}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=variables, **others)
        # In a DataTree a slash separates groups, and no name may hold one.
        variables = {name.replace("/", "\N{DIVISION SLASH}"): draws for name, draws in variables.items()}
        return arviz.from_dict({"posterior": variables, **others})

    def _logliks(self) -> Floats | None:
        """Compute chains × draws × units, or warn that leaving out one unit would mean nothing or cost too much."""
        problem, draws = self._fitted.problem("The log-likelihoods"), self._chains.draws
        weights = problem.sampling_units()[1]
        if problem.sample.weight_kind not in (None, "fw"):
            reason = "weights other than frequencies do not count observations"
        elif problem.spec.groupings and len(weights) == 1:
            reason = "crossed effects leave no independent units"
        elif weights.sum() * draws[..., 0].size > _MOST_LOGLIKS:
            reason = f"units × draws are over the limit of {_MOST_LOGLIKS:,}"
        else:
            return np.repeat(logliks_of_units(problem, self._fitted.estimates, draws), weights.astype(np.intp), axis=2)
        caution(f"the log-likelihoods that loo needs are left out, since {reason}")
        return None

    def _table(self, labels: list[str], values: Floats, level: float | None, notes: list[str]) -> pd.DataFrame:
        self._fitted.critical(level)
        half = (level or self._fitted.model.expansion.spec.level) / 2
        lower, upper = np.percentile(values, [50 - half, 50 + half], axis=0)
        return table_of(
            {"label": labels, "est": values.mean(axis=0), "se": values.std(axis=0, ddof=1), "lb": lower, "ub": upper},
            notes,
        )

    def _each_draw(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.array([function(draw) for draw in self.draws.to_numpy()])

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """Summarise the posterior of each coefficient.

        Parameters
        ----------
        level : float, optional
            The level of the intervals, in percent. By default the model's ``level()``, or 95.

        Returns
        -------
        DataFrame
            ``label``, the posterior mean ``est`` and standard deviation ``se``, the equal-tailed limits ``lb`` and
            ``ub``, ``rhat``, the effective sample size ``ess``, and the ``prior``.

        Examples
        --------
        With the ``posterior`` of the class's example:

        >>> posterior.summary()[["label", "se", "rhat"]].round(1)
                label   se  rhat
        0  beta:_cons  0.1   1.0
        """
        note = "est is the posterior mean, and se the posterior standard deviation."
        table = self._table(self._names, self.draws.to_numpy(), level, [note])
        return table.assign(rhat=self._rhat, ess=self._ess, prior=[prior or "fixed" for prior in self._chains.priors])

    def prob(
        self,
        subsets: Subsets = "probs",
        *,
        at: At = None,
        among: str | None = None,
        level: float | None = None,
        trans: str | None = None,
        numlabel: str | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Give the posterior of the probabilities of categories, or of sets of them.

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
        numlabel : {"min", "max"}, optional
            Label each set by its lowest or its highest category alone.
        response : str, optional
            In a mixed probit, the response that is meant.

        Returns
        -------
        DataFrame
            ``label``, the posterior mean ``est`` and standard deviation ``se``, and the equal-tailed limits ``lb`` and
            ``ub``.

        Examples
        --------
        With the ``posterior`` of the class's example:

        >>> posterior.prob()[["label", "est"]].round(2)
          label  est
        0     1  0.3
        1     2  0.7
        """
        return self._answer(
            requests.prob_request(
                subsets, at, level, {"among": among, "trans": trans, "numlabel": numlabel, "response": response}
            )
        )

    def nlcom(
        self,
        *expressions: str | Sequence[str],
        at: At = None,
        among: str | None = None,
        level: float | None = None,
        response: str | None = None,
    ) -> pd.DataFrame:
        """Give the posterior of any expressions in the coefficients.

        Parameters
        ----------
        *expressions : str
            As in ``Fit.nlcom``, each with or without a name, as ``"odds: exp(_b[beta:x])"``.
        at : dict or str, optional
            Values of covariates, as in ``Fit.nlcom``.
        among : str, optional
            A condition on the columns, as ``"treated == 1"``. Only the fitted rows that meet it are averaged over.
        level : float, optional
            The confidence level in percent. By default the model's ``level()``, or 95.
        response : str, optional
            In a mixed probit, the response that is meant.

        Returns
        -------
        DataFrame
            ``label``, the posterior mean ``est`` and standard deviation ``se``, and the equal-tailed limits ``lb`` and
            ``ub``.

        Examples
        --------
        With the ``posterior`` of the class's example:

        >>> posterior.nlcom("difference: {prob(2)} - {prob(1)}")[["label", "est"]].round(2)
                label  est
        0  difference  0.4
        """
        return self._answer(
            requests.nlcom_request(expressions, at, {"among": among, "level": level, "response": response})
        )

    def _answer(self, request: ProbRequest | NlcomRequest) -> pd.DataFrame:
        if isinstance(request, NlcomRequest):
            estimand = estimand_of(self._fitted, request)
            for node in (node for _, tree in request.expressions for node in tree.walk() if node.kind == "coefficient"):
                if node.span.text[:-1].partition("[")[2].strip() in self._fitted.posted:
                    raise node.span.error(
                        "a posted estimate has no draws; write out its expression, with {prob()} for a probability"
                    )
            estimability = estimand.estimability(*estimand.evaluate(self._fitted.estimates.values))
            values, notes = self._each_draw(lambda draw: estimand.evaluate(draw)[0]), estimand.notes
            if (is_invalid := np.isnan(values).any(axis=0)).any():
                names = listing(np.array(estimand.labels)[is_invalid])
                notes.append(Doubt(f"No result for {names}, which at some draws is not a number or has no root."))
            return self._estimable(estimand.labels, values, request.level, notes, estimability)
        probabilities, subsets = probabilities_of(self._fitted, request)
        categories = probabilities.marginal.categories
        shares = self._each_draw(lambda draw: probabilities.at_coefficients(draw)[0])
        values = np.column_stack([shares[:, np.array(subset) - 1].sum(axis=1) for subset in subsets])
        if request.trans is not None:
            values = map_of(request.trans, self._fitted)(values.ravel())[0].reshape(values.shape)
        labels = [label_of(subset, categories, request.numlabel) for subset in subsets]
        notes = probabilities.estimand.notes
        return self._estimable(labels, values, request.level, notes, probabilities.estimability(subsets))

    def _estimable(
        self, labels: list[str], values: Floats, level: float | None, notes: list[str], estimability: Estimability
    ) -> pd.DataFrame:
        """Tabulate the draws, leaving blank what depends on an omitted term, which the sampler holds at 0."""
        of_omitted = estimability.of_omitted_terms
        return with_doubts_said(
            self._table(labels, of_omitted.blank(values), level, [*notes, *of_omitted.notes(labels)])
        )
