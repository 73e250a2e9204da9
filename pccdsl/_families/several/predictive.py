"""Results of several responses. Each is passed to the family of the response that it is about."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._data.frames import frame_of
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution, listing, muted, suggestion
from pccdsl._families.several.batches import SHARED_COLUMN
from pccdsl._families.several.model import SeveralModel
from pccdsl._families.several.outcomes import SeveralOutcomes
from pccdsl._likelihood.effects.averaging import RowEffects
from pccdsl._likelihood.marginals import Marginal
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.predictive import Classes, NewRows, Predictive, Statistic, refusal

_SAY_WHICH = "say which response is meant, with response=, --response or response()"


class SeveralPredictive(Predictive):
    model: SeveralModel
    has_independent_responses = True

    @cached_property
    def members(self) -> dict[str, Predictive]:
        pairs = zip(self.model.expansion.members, self.model.models, strict=True)
        return {member.name: member.family.parts.predictive(model) for member, model in pairs}

    @cached_property
    def _with_outcomes(self) -> dict[int, tuple[str, Predictive]]:
        """The responses that say what their outcome is, as one with loglik() does not, by their numbers."""
        return {number: each for number, each in enumerate(self.members.items()) if each[1].responses}

    @property
    def why_invalid(self) -> str:  # type: ignore[override]
        return "; or ".join(dict.fromkeys(each.why_invalid for each in self.members.values()))

    @cached_property
    def marginals(self) -> list[Marginal]:
        return [replace(own, response=name) for name, each in self.members.items() for own in each.marginals]

    @property
    def columns(self) -> list[str]:
        """As in a mixed probit, a category is headed A=1, and a mean by the response's name alone."""
        return [
            f"{name}={column}" if each.marginals else name if column == "mean" else f"{name} {column}"
            for name, each in self._with_outcomes.values()
            for column in each.columns
        ]

    @property
    def responses(self) -> dict[str, list[str] | None]:
        return {name: each.responses[""] for name, each in self._with_outcomes.values()}

    def require_outcome(self, purpose: str) -> None:
        super().require_outcome(purpose)
        for _, each in self._with_outcomes.values():
            each.require_outcome(purpose)

    def named(self, response: str) -> str:
        name = str(response).strip("`")
        if (found := next((each for each in self.members if each.casefold() == name.casefold()), None)) is None:
            hint = suggestion(name, self.members) or f"; they are {listing(self.members, 20)}"
            raise ModelError(f"'{name}' is not one of the model's responses{hint}")
        return found

    def require_response(self, response: str) -> None:
        self.named(response)

    def chosen_marginals(self, response: str | None, purpose: str) -> list[Marginal]:
        if response is not None:
            if not (own := self.members[self.named(response)]).marginals:
                own.probabilities(None)  # It is refused there, with the reason.
            return [marginal for marginal in self.marginals if marginal.response == self.named(response)]
        if purpose != "prob" and len(self.marginals) < len(self.members):
            raise ModelError(f"{_SAY_WHICH}: {listing(self.members, 20)}")
        return self.marginals or super().chosen_marginals(None, purpose)

    def default_expression(self, response: str | None) -> str | None:
        return None if response is None else self.members[self.named(response)].default_expression(None)

    def counted_once_by(self, responses: Sequence[str]) -> str | None:
        once = {member.name: member.once for member in self.model.expansion.members}
        if len(columns := {once[self.named(name)] for name in responses if name}) > 1:
            raise ModelError(f"some responses count once for each group and others do not, so {_SAY_WHICH}")
        return next(iter(columns), None)

    def _asked(self, statistic: Statistic) -> tuple[Predictive, Statistic]:
        """Find the response that a statistic is of. It need not be named if only one has such statistics."""
        name = statistic.response
        if name is None:
            fitting = [each for each, own in self.responses.items() if (own is not None) == (statistic.name == "prob")]
            if len(fitting) != 1 or self.counted_once_by(fitting):
                raise ModelError(f"{_SAY_WHICH}: {listing(fitting or self.members, 20)}")
            name = fitting[0]
        return self.members[self.named(name)], replace(statistic, response=None)

    def check_statistic(self, statistic: Statistic) -> None:
        member, own = self._asked(statistic)
        member.check_statistic(own)

    def by_row(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, coefficients: Floats, variables: Variables
    ) -> Floats:
        member, own = self._asked(statistic)
        return member.by_row(own, arguments, rows, coefficients, variables)

    def pools(self, statistic: Statistic) -> bool:
        member, own = self._asked(statistic)
        return member.pools(own)

    def of_population(
        self, statistic: Statistic, arguments: Sequence[Floats], rows: Rows, shares: Floats, coefficients: Floats
    ) -> Floats:
        member, own = self._asked(statistic)
        return member.of_population(own, arguments, rows, shares, coefficients)

    @property
    def predicted_statistics(self) -> list[Statistic]:
        return [replace(own, response=name) for name, each in self.members.items() for own in each.predicted_statistics]

    def notes_on(self, statistics: Sequence[Statistic]) -> list[str]:
        notes, asked = [], list(map(self._asked, statistics))
        for member, (name, each) in zip(self.model.expansion.members, self.members.items(), strict=True):
            if own := [statistic for predictive, statistic in asked if predictive is each]:
                notes += [type(note)(f"{name}: {note}") for note in each.notes_on(own)]
                if rivals := self._sharing_a_column(member.name):
                    notes.append(
                        f"{name}: its distribution is net of {listing(rivals)}, as if that could not happen. A "
                        "cumulative incidence needs the chance of escaping that as a factor."
                    )
        return notes

    def _outcome_columns(self, name: str) -> set[str]:
        spec = next(member.family.spec for member in self.model.expansion.members if member.name == name)
        return {node.word.casefold() for node in spec.between or [spec.outcome] if node}

    def _sharing_a_column(self, name: str) -> list[str]:
        """List the responses that are read from the same column, as competing risks are."""
        own = self._outcome_columns(name)
        return [other for other in self.members if other != name and own & self._outcome_columns(other)]

    def predicted(
        self, rows: Rows, outcome: Outcome | None, coefficients: Floats, effects: RowEffects | None
    ) -> Floats:
        read = outcome.as_read if isinstance(outcome, SeveralOutcomes) else [None] * len(self.members)
        return np.hstack(
            [
                each.predicted(rows, read[number], coefficients, effects)
                for number, (_, each) in self._with_outcomes.items()
            ]
        )

    def absent_responses(self, table: Table) -> list[str]:
        return [list(self.members)[number] for number in self.model.absent_from(table)]

    def outcome_to_condition_on(self, table: Table) -> SeveralOutcomes:
        outcome, absent = self.model.read_outcome(table), self.model.absent_from(table)
        if absent:
            caution(f"{table.name} has no column for {listing(self.absent_responses(table), 20)}; taken as missing")
        with muted():
            as_read = tuple(
                each.outcome_to_condition_on(table) if each.responses and number not in absent else None
                for number, each in enumerate(self.members.values())
            )
        return replace(outcome, as_read=as_read)

    def simulated(self, new: NewRows, coefficients: Floats, blank: Flags, random: np.random.Generator) -> pd.DataFrame:
        return self._drawn("simulate", new, blank, lambda _, each, own: each.simulated(new, coefficients, own, random))

    def imputed(
        self, new: NewRows, outcome: Outcome, coefficients: Floats, blank: Flags, random: np.random.Generator
    ) -> pd.DataFrame:
        assert isinstance(outcome, SeveralOutcomes)

        def draw(number: int, each: Predictive, own: Flags) -> pd.DataFrame:
            if (read := outcome.as_read[number]) is None:
                return each.simulated(new, coefficients, own, random)
            return each.imputed(new, read, coefficients, own, random)

        return self._drawn("impute", new, blank, draw, outcome)

    def _drawn(
        self,
        purpose: str,
        new: NewRows,
        blank: Flags,
        draw: Callable[[int, Predictive, Flags], pd.DataFrame],
        known: SeveralOutcomes | None = None,
    ) -> pd.DataFrame:
        """Join the columns that each response's draws change. Under once(), a group takes the draw of one row."""
        covariates = {key.column.casefold() for key in self.model.inputs}
        for name, each in self.members.items():
            each.require_outcome(purpose)
            if self._sharing_a_column(name) or self._outcome_columns(name) & covariates:
                covariate = f"{name} is a covariate of another response, whose draws would not follow it"
                raise refusal(purpose, SHARED_COLUMN if self._sharing_a_column(name) else covariate)
        before, start = frame_of(new.whole), 0
        frame, notes = before.copy(), []
        for number, (member, each) in enumerate(zip(self.model.expansion.members, self.members.values(), strict=True)):
            drawn = draw(number, each, blank[:, start : (start := start + len(each.columns))])
            source = np.arange(len(frame))
            if member.once and new.whole.has(member.once):
                is_counted = new.spread(np.ones(new.rows.count) + (0 if known is None else known.places[number] >= 0))
                rank = pd.Series(np.nan_to_num(is_counted)).groupby(groups := new.whole.distinct(member.once).codes)
                source = np.where(groups < 0, source, rank.transform("idxmax").to_numpy(np.intp))
            for column in drawn:
                if column not in before or not drawn[column].equals(before[column]):
                    frame[column] = drawn[column].iloc[source].array
            notes += [f"{member.name}: {note}" for note in drawn.attrs.get("notes", ())]
        frame.attrs = {**frame.attrs, "notes": notes} if notes else frame.attrs
        return frame

    def labels_after_imputation(self, table: Table) -> Table:
        for each in self.members.values():
            table = each.labels_after_imputation(table)
        return table

    def is_observed(self, outcome: Outcome) -> Flags:
        assert isinstance(outcome, SeveralOutcomes)
        return np.asarray(outcome.places[list(self._with_outcomes)] >= 0)

    def normal_scores(self, rows: Rows, outcome: Outcome, coefficients: Floats, random: np.random.Generator) -> Floats:
        """A response that a row lacks could lie anywhere in its distribution, so its score is a plain normal draw."""
        assert isinstance(outcome, SeveralOutcomes)
        scores = random.normal(size=outcome.places.shape)
        for number, own, seen in outcome.observed():
            if number in self._with_outcomes:
                scores[number, own] = self._with_outcomes[number][1].normal_scores(
                    rows.take(own), seen, coefficients, random
                )
        return scores[list(self._with_outcomes)]

    def _classes_of_each(self, outcome: Outcome, make: Callable[[Predictive, Outcome], list[Classes]]) -> list[Classes]:
        assert isinstance(outcome, SeveralOutcomes)
        classes = []
        for number, (name, each) in self._with_outcomes.items():
            if (own := outcome.filled(number) or outcome.outcomes[number]) is None:
                raise refusal("gof", f"no row has {name}")
            if len(own.is_missing) != outcome.places.shape[1]:
                own = own.take(np.zeros(outcome.places.shape[1], np.intp))
            classes.append(replace(make(each, own)[0], response=name))
        return classes

    def classes(self, rows: Rows, outcome: Outcome) -> list[Classes]:
        return self._classes_of_each(outcome, lambda each, own: each.classes(rows, own))

    def own_classes(self, rows: Rows, outcome: Outcome, coefficients: Floats) -> list[Classes]:
        return self._classes_of_each(outcome, lambda each, own: each.own_classes(rows, own, coefficients))
