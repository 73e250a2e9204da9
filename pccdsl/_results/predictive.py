"""What results may ask of a family: its predictive distribution, and draws from it.

Whatever a family does not supply is refused here, with the reason.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._data.table import Table
from pccdsl._errors import Doubt, ModelError, caution, counted, listing, suggestion
from pccdsl._likelihood.effects.averaging import CELLS, Averaging, RowEffects, prior_effects
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal, Mean
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import NUMBERS_AT_ONCE, Variables

MEAN_BETWEEN = "mean(a, b)"
"""The name of the statistic E[Y | a < Y ≤ b], which is written like the plain mean, but with two arguments."""
_MOST_NAMED = 3
"""A note names the categories of so many probabilities. That is enough to show how they are counted."""


@dataclass(frozen=True)
class NewRows:
    """A table that has been read for a fitted model.

    `complete` marks the rows of `whole` that have every covariate. `table` and `rows` hold only those.
    """

    whole: Table
    complete: Flags
    table: Table
    rows: Rows
    effects_at: Callable[[Floats], RowEffects | None]
    """The function of the coefficients that gives the effects to average over, or None if the rows have their own."""

    def with_effects(self, layout: EffectLayout, effects: Floats | None) -> NewRows:
        """Fix the rows' random effects. `effects` are standardised, as effects × rows of `whole`."""
        if effects is None:
            return self
        return replace(self, rows=layout.placed(self.rows, effects[:, self.complete]), effects_at=lambda _: None)

    def spread(self, results: Floats) -> Floats:
        """Expand complete rows × results to all rows, with NaN in the others."""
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
    """The degrees of freedom. If they are finite, `mean` and `sd` are the centre and scale of Student's t."""


@dataclass(frozen=True)
class Statistic:
    """A summary of a response's distribution. Its `name` is that of its construct, or `MEAN_BETWEEN`.

    `subset` has the categories of {prob()}, numbered from 1.
    """

    name: str
    response: str | None = None
    subset: tuple[int, ...] = ()


@dataclass(frozen=True)
class Classes:
    """Ordered classes of one response.

    `cuts` maps the coefficients to rows × cumulative probabilities, at the upper ends of all classes but the last.
    """

    response: str
    labels: list[str]
    cuts: Callable[[Floats], Floats]


class Predictive:
    """A model's predictive distribution. A family overrides `marginals`, and the methods that it can support."""

    why_no_outcome = "it has no outcome to predict"
    has_independent_responses = False
    """Whether it has several, which are independent given the effects and the class. `gof` then tests that too."""
    why_invalid = "an expression is not valid"
    """The reason that messages give for a row without a prediction."""

    def __init__(self, model: LikelihoodModel) -> None:
        self.model = model

    @cached_property
    def marginals(self) -> list[Marginal]:
        """The marginal distribution of each response."""
        return []

    @property
    def columns(self) -> list[str]:
        """The names of the columns that `predict` returns."""
        return [column for marginal in self.marginals for column in marginal.columns]

    @property
    def responses(self) -> dict[str, list[str] | None]:
        """The labels of each response's categories, or None for one that is a number."""
        return {
            marginal.response: marginal.labels if isinstance(marginal, CategoryProbabilities) else None
            for marginal in self.marginals
        }

    def default_expression(self, response: str | None) -> str | None:
        """Give the expression that `margins` takes by default, for a response that has no marginal."""
        return None

    def counted_once_by(self, responses: Sequence[str]) -> str | None:
        """Name the column in whose groups these responses count once. An average then takes one row of each group."""
        return None

    def is_joint_with_columns(self, rows: Rows, coefficients: Floats) -> bool:
        """Tell whether the likelihood also models some of the columns that results take as given."""
        return False

    def require_outcome(self, purpose: str) -> None:
        if not self.responses:
            advice = ", or give expr=" if purpose in ("predict", "margins", "contrast") else ""
            raise refusal(purpose, self.why_no_outcome + advice)

    def require_response(self, response: str) -> None:
        self.chosen_marginals(response, "response=")

    def chosen_marginals(self, response: str | None, purpose: str) -> list[Marginal]:
        """Find the marginal of the named response, or all of them if `response` is None."""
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
        """Find the categories' probabilities of the named response, or of the only one that has categories."""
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
        """Predict rows × `columns`, averaged over any `effects`.

        If an `outcome` is given, the effects must be a posterior that is already conditional on it.
        """

        def averaged(repeated: Rows, shares: Floats, row: Indices) -> Floats:
            if outcome is None:
                values = np.hstack([marginal.by_row(repeated, coefficients) for marginal in self.marginals])
            else:
                values = self.given_outcome(repeated, outcome.take(np.tile(row, len(shares))), coefficients)[0]
            return weighted_over_nodes(values, shares)

        return Averaging(cells=min(CELLS, NUMBERS_AT_ONCE // len(self.columns))).of_each_row(rows, effects, averaged)

    @property
    def predicted_statistics(self) -> list[Statistic]:
        """The statistics in `columns` that may need one of the `notes_on`."""
        return []

    def notes_on(self, statistics: Sequence[Statistic]) -> list[str]:
        """Say what these statistics are of, wherever a reader could take them for something else."""
        if not (asked := [each for each in statistics if each.subset]):
            return []
        return _about_codes([each.subset for each in asked], self.probabilities(asked[0].response))

    def check_statistic(self, statistic: Statistic) -> None:
        if statistic.name == "prob":
            self.probabilities(statistic.response)
        else:
            self._mean(statistic)

    def _mean(self, statistic: Statistic) -> Mean:
        purpose = f"{{{MEAN_BETWEEN}}}" if statistic.name == MEAN_BETWEEN else f"{{{statistic.name}()}}"
        means = [each for each in self.chosen_marginals(statistic.response, purpose) if isinstance(each, Mean)]
        if not means:
            raise refusal(purpose, "its outcome is a category, so write {prob()}")
        if statistic.name != "mean":
            raise refusal(
                purpose, "it is for the distribution of one number; latent() gives each response's mean and sd"
            )
        if len(means) > 1:
            names = listing((each.response for each in means), 20)
            raise ModelError(f"say which response is meant, with response=, --response or response(): {names}")
        return means[0]

    def by_row(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, coefficients: Floats, variables: Variables
    ) -> Floats:
        """Compute the jets of a statistic in each row, averaged over any random effects.

        `arguments` has the jets of each of its arguments in each row.
        """
        marginal = self.probabilities(statistic.response) if statistic.name == "prob" else self._mean(statistic)
        members = [k - 1 for k in statistic.subset] or [0]

        def averaged(repeated: Rows, shares: Floats, _: Indices) -> Floats:
            if variables.columns:
                parts = variables.of_marginals([marginal], repeated, coefficients)
                jets = np.concatenate([part[:, members].sum(axis=1) for part in parts])
            else:
                both = (
                    marginal.with_gradients(repeated, coefficients, members)
                    if isinstance(marginal, CategoryProbabilities)
                    else marginal.with_gradients(repeated, coefficients)
                )
                jets = variables.weighted(np.column_stack(both), repeated, coefficients)
            return weighted_over_nodes(jets.reshape(repeated.count, -1), shares)

        averaging = Averaging(
            variables.shape[1], 1e-12 if variables.columns else 1e-15, min(CELLS, variables.rows_at_once)
        )
        effects = prior_effects(self.model.effects, rows, coefficients, variables.columns)
        return averaging.of_each_row(rows, effects, averaged).reshape(rows.count, *variables.shape)

    def pools(self, statistic: Statistic) -> bool:
        """Say whether the statistic of all the rows together is other than the mean of the rows' own."""
        return False

    def of_population(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, shares: Floats, coefficients: Floats
    ) -> Floats:
        """Compute the jets of a statistic for all the rows together, as one row. The `arguments` have one row too."""
        variables = Variables(self.model)
        total = np.zeros(variables.shape)
        for span in variables.spans(rows.count):
            own = [argument.repeat(len(shares[span]), axis=0) for argument in arguments]
            with np.errstate(all="ignore"):
                jets = self.by_row(statistic, own, rows.take(span), coefficients, variables)
                total += np.tensordot(shares[span], jets, 1)
        return total[None]

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """Draw Φ⁻¹(F(y)), as responses × rows, with F(y) at random from what each row's outcome leaves possible."""
        raise refusal("residuals", "it does not say where an outcome lies in its distribution")

    def is_observed(self, outcome: Outcome) -> Flags:
        """Flag the outcomes that are not missing, as responses × rows."""
        return ~outcome.is_missing[None]

    def classes(self, rows: Rows, outcome: Outcome) -> list[Classes]:
        """Divide each response's values into classes that are the same in all rows."""
        marginal = self.probabilities(None)
        return [Classes("", marginal.labels, lambda at: marginal.by_row(rows, at).cumsum(axis=1)[:, :-1])]

    def own_classes(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> list[Classes]:
        """Make the classes for a test. Those of a number lie between each row's own quantiles at these coefficients."""
        return self.classes(rows, outcome)

    def warn_of_missing_outcomes(self, table: Table, outcome: Outcome, what: str) -> None:
        """Say what the rows without an outcome are given in place of a posterior. `what` is the family's word."""
        if unknown := int(outcome.is_missing.sum()):
            given = (
                ", given the outcomes of any other rows in their groups"
                if self.model.expansion.spec.groupings
                else " alone"
            )
            caution(f"{table.name}: {counted(unknown, 'row')} without an outcome got the model's {what}{given}")

    def outcome_to_condition_on(self, table: Table) -> Outcome:
        return self.model.read_outcome(table)

    def given_outcome(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> tuple[Floats, Floats]:
        """Predict rows × quantities given each row's own outcome. Also return each row's log-likelihood."""
        raise refusal("predict(posterior=True)", "it does not say what an observation leaves unknown")

    def simulated(self, new: NewRows, coefficients: Floats, blank: Flags, random: np.random.Generator) -> pd.DataFrame:
        """Return all the rows with new outcomes. `blank` marks rows × quantities that the data do not determine."""
        raise refusal("simulate", "it has no way to draw outcomes")

    def imputed(
        self, new: NewRows, outcome: Outcome, coefficients: Floats, blank: Flags, random: np.random.Generator
    ) -> pd.DataFrame:
        """Return all the rows as `simulated` does, but with outcomes drawn given what each row's `outcome` says."""
        raise refusal("impute", "it has no way to draw outcomes")

    def labels_after_imputation(self, table: Table) -> Table:
        """Remove from the table any value labels that would be false of imputed outcomes."""
        return table

    def absent_responses(self, table: Table) -> list[str]:
        """List the responses that the table has no column for. They count as missing."""
        return []

    def columns_of(self, response: str, table: Table) -> list[str]:
        """List the table's columns that this response is read from."""
        return []

    def latent(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> Latent:
        raise refusal("latent()", "it has no latent normal responses, as ordinal() and continuous() have")

    def correlations(self, coefficients: Floats) -> Floats:
        raise refusal("correlations()", "it has no latent normal responses, as ordinal() and continuous() have")


def weighted_over_nodes(values: Floats, shares: Floats) -> Floats:
    """Average (nodes × rows) × results over the effects' nodes, whose `shares` are nodes × rows.

    A node with the share 0 is skipped, since the outcome may be impossible there and the result NaN.
    """
    if len(shares) == 1:
        return values
    by_node = np.where(shares[:, :, None] == 0, 0, values.reshape(*shares.shape, -1))
    return np.asarray((shares[:, :, None] * by_node).sum(axis=0))


def _about_codes(subsets: Sequence[tuple[int, ...]], marginal: CategoryProbabilities) -> list[str]:
    """Name the categories at these positions, unless they are called by them.

    It is a doubt if all the positions are codes too, so that the user may have meant those.
    """
    categories, outcome = marginal.categories, marginal.response or "the outcome"
    position_of = {code: position for position, code in enumerate(categories.codes, 1)}
    sentences = []
    for subset in subsets:
        if set(names := [categories.names[k - 1] for k in subset]) != set(map(str, subset)):
            sentences.append(f"prob({_numlist(subset)}) is the probability that {outcome} is {' or '.join(names)}")
    if not sentences:
        return []
    note = "; ".join(sentences[:_MOST_NAMED]) + ("; and so on" if len(sentences) > _MOST_NAMED else "")
    if all(k in position_of for subset in subsets for k in subset):
        for subset in subsets:
            if set(meant := [position_of[k] for k in subset]) != set(subset):
                advice = f"For the code {_numlist(subset)}, write prob({_numlist(meant)})"
                return [Doubt(f"{note}, since categories count from 1 whatever their codes. {advice}.")]
    return [f"{note}."]


def _numlist(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))


def refusal(purpose: str, reason: str) -> ModelError:
    return ModelError(f"{purpose} does not apply to this model: {reason}")
