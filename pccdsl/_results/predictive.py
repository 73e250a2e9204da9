"""What results may ask of a family: its predictive distribution, and draws from it.

Whatever a family does not supply is refused here, with the reason.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, listing, suggestion
from pccdsl._likelihood.effects.averaging import Averaging, RowEffects, prior_effects
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal, Mean
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows


@dataclass(frozen=True)
class NewRows:
    """`complete` marks the rows of `whole` that have every covariate; `table` and `rows` are those."""

    whole: Table
    complete: Flags
    table: Table
    rows: Rows
    effects_at: Callable[[Floats], RowEffects | None]
    """From the coefficients to the random effects that results are averaged over; None if the rows have theirs."""

    def with_effects(self, layout: EffectLayout, effects: Floats | None) -> NewRows:
        """`effects` are standardised, as effects × rows of `whole`."""
        if effects is None:
            return self
        return replace(self, rows=layout.placed(self.rows, effects[:, self.complete]), effects_at=lambda _: None)

    def spread(self, results: Floats) -> Floats:
        """From complete rows × results to all rows, with NaN in the others."""
        whole = np.full((len(self.whole), *results.shape[1:]), np.nan)
        whole[self.complete] = results
        return whole


@dataclass(frozen=True)
class Latent:
    """Each response's normal distribution, and the limits that a row's observation sets it, as responses × rows."""

    lowest: Floats
    highest: Floats
    mean: Floats
    sd: Floats
    df: float
    """Finite where the distribution is Student's t, whose centre and scale `mean` and `sd` then are."""


@dataclass(frozen=True)
class Statistic:
    """{prob()} of the categories in `subset`, numbered from 1; or {mean()}, {cdf()} or {quantile()}."""

    name: str
    response: str | None = None
    subset: tuple[int, ...] = ()


@dataclass(frozen=True)
class Classes:
    """Ordered classes of one response. From the coefficients, `cuts` gives rows × cumulative probabilities."""

    response: str
    labels: list[str]
    cuts: Callable[[Floats], Floats]


class Predictive:
    why_no_outcome = "it has no outcome to predict"
    default_expression: str | None = None
    """What `margins` is of, for a family that has no `marginals`."""
    why_invalid = "an expression is not valid"
    """Why a row can have no prediction."""

    def __init__(self, model: LikelihoodModel) -> None:
        self.model = model

    @cached_property
    def marginals(self) -> list[Marginal]:
        """One for each response."""
        return []

    @property
    def columns(self) -> list[str]:
        """Those of `predict`."""
        return [column for marginal in self.marginals for column in marginal.columns]

    @property
    def responses(self) -> dict[str, list[str] | None]:
        """Each one's categories, or None for a number."""
        return {
            marginal.response: marginal.labels if isinstance(marginal, CategoryProbabilities) else None
            for marginal in self.marginals
        }

    def is_joint_with_columns(self, rows: Rows, coefficients: Floats) -> bool:
        """Whether the likelihood explains some of the columns that results take as given."""
        return False

    def require_outcome(self, purpose: str) -> None:
        if not self.responses:
            raise refusal(purpose, self.why_no_outcome)

    def chosen_marginals(self, response: str | None, purpose: str) -> list[Marginal]:
        """That of the named response, or all."""
        self.require_outcome(purpose)
        marginals = self.marginals
        if response is None:
            return marginals
        names, name = [marginal.response for marginal in marginals], str(response).strip("`")
        if not any(names):
            raise ModelError("this model has one outcome, so leave out the response")
        fitting = [marginal for marginal in marginals if marginal.response.casefold() == name.casefold()]
        if not fitting:
            hint = suggestion(name, names) or f"; they are {listing(names, 20)}"
            raise ModelError(f"'{name}' is not one of the model's responses{hint}")
        return [marginal for marginal in fitting if marginal.response == name] or fitting[:1]

    def probabilities(self, response: str | None) -> CategoryProbabilities:
        """Of the named response, or of the only one that has categories."""
        chosen = self.chosen_marginals(response, "prob")
        fitting = [marginal for marginal in chosen if isinstance(marginal, CategoryProbabilities)]
        if not fitting:
            names = listing(marginal.response or "the outcome" for marginal in chosen)
            raise ModelError(f"there are no categories in {names}; use predict or margins for the mean")
        if len(fitting) > 1:
            names = listing((marginal.response for marginal in fitting), 20)
            raise ModelError(f"say which response is meant, with response=, --response or response(): {names}")
        return fitting[0]

    def predicted(
        self, rows: Rows, outcome: Outcome | None, coefficients: Floats, effects: RowEffects | None
    ) -> Floats:
        """Rows × `columns`, averaged over any `effects`. Given an `outcome`, those must be a posterior that has it."""

        def averaged(repeated: Rows, shares: Floats, row: Indices) -> Floats:
            if outcome is None:
                values = np.hstack([marginal.by_row(repeated, coefficients) for marginal in self.marginals])
            else:
                values = self.given_outcome(repeated, outcome.take(np.tile(row, len(shares))), coefficients)[0]
            return _weighted(values, shares)

        return Averaging().of_each_row(rows, effects, averaged)

    def check_statistic(self, statistic: Statistic) -> None:
        if statistic.name == "prob":
            self.probabilities(statistic.response)
        else:
            self._mean(statistic)

    def _mean(self, statistic: Statistic) -> Mean:
        purpose = f"{{{statistic.name}()}}"
        means = [each for each in self.chosen_marginals(statistic.response, purpose) if isinstance(each, Mean)]
        if not means:
            raise refusal(purpose, "its outcome is a category, so write {prob()}")
        if statistic.name != "mean":
            raise refusal(purpose, "it is for cdf() and mass(); latent() gives each response's mean and sd")
        if len(means) > 1:
            names = listing((each.response for each in means), 20)
            raise ModelError(f"say which response is meant, with response=, --response or response(): {names}")
        return means[0]

    def by_row(
        self, statistic: Statistic, arguments: Floats, rows: Rows, coefficients: Floats
    ) -> tuple[Floats, Floats]:
        """A statistic of each row, with its own argument and over any random effect; and rows × coefficients."""

        def averaged(repeated: Rows, shares: Floats, _: Indices) -> Floats:
            if statistic.name == "prob":
                members = [k - 1 for k in statistic.subset]
                both = self.probabilities(statistic.response).with_gradients(repeated, coefficients, members)
            else:
                both = self._mean(statistic).with_gradients(repeated, coefficients)
            return _weighted(np.column_stack(both), shares)

        both = Averaging(watched=1).of_each_row(rows, prior_effects(self.model.effects, rows, coefficients), averaged)
        return both[:, 0], both[:, 1:]

    def of_population(
        self, statistic: Statistic, argument: float, rows: Rows, shares: Floats, coefficients: Floats
    ) -> tuple[float, Floats]:
        """The same for the rows taken together."""
        values, gradients = self.by_row(statistic, np.full(rows.count, argument), rows, coefficients)
        return float(shares @ values), shares @ gradients

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """Responses × rows: Φ⁻¹ F of each outcome, drawn at random from what the row leaves possible."""
        raise refusal("residuals", "it does not say where an outcome lies in its distribution")

    def is_observed(self, outcome: Outcome) -> Flags:
        """Responses × rows."""
        return ~outcome.is_missing[None]

    def classes(self, rows: Rows, outcome: Outcome) -> list[Classes]:
        """For each response, classes of its values that are the same in all rows."""
        marginal = self.probabilities(None)
        return [Classes("", marginal.labels, lambda at: marginal.by_row(rows, at).cumsum(axis=1)[:, :-1])]

    def own_classes(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> list[Classes]:
        """For a test. Those of a number lie between each row's own quantiles at these coefficients."""
        return self.classes(rows, outcome)

    def outcome_to_condition_on(self, table: Table) -> Outcome:
        return self.model.read_outcome(table)

    def given_outcome(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> tuple[Floats, Floats]:
        """The marginals' quantities given each row's own outcome, as rows × quantities; and its log-likelihood."""
        raise refusal("predict(posterior=True)", "it does not say what an observation leaves unknown")

    def simulated(self, new: NewRows, coefficients: Floats, blank: Flags, random: np.random.Generator) -> pd.DataFrame:
        """All the rows, with outcomes drawn anew. `blank` marks rows × quantities that the data do not determine."""
        raise refusal("simulate", "it has no way to draw outcomes")

    def imputed(
        self, new: NewRows, outcome: Outcome, coefficients: Floats, blank: Flags, random: np.random.Generator
    ) -> pd.DataFrame:
        """The same, with draws that agree with what each row's `outcome` says."""
        raise refusal("impute", "it has no way to draw outcomes")

    def labels_after_imputation(self, table: Table) -> Table:
        """The table without any value labels that would be false of imputed outcomes."""
        return table

    def absent_responses(self, table: Table) -> list[str]:
        """Those that the table has no column for. They count as missing."""
        return []

    def columns_of(self, response: str, table: Table) -> list[str]:
        """The table's columns that this response is read from."""
        return []

    def latent(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> Latent:
        raise refusal("latent()", "it has no latent normal responses, as ordinal() and continuous() have")

    def correlations(self, coefficients: Floats) -> Floats:
        raise refusal("correlations()", "it has no latent normal responses, as ordinal() and continuous() have")


def _weighted(values: Floats, shares: Floats) -> Floats:
    """From repeated rows × results. At an effect under which the outcome is impossible, nothing is predicted."""
    if len(shares) == 1:
        return values
    by_node = np.where(shares[:, :, None] == 0, 0, values.reshape(*shares.shape, -1))
    return np.asarray((shares[:, :, None] * by_node).sum(axis=0))


def refusal(purpose: str, reason: str) -> ModelError:
    return ModelError(f"{purpose} does not apply to this model: {reason}")
