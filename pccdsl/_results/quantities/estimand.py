"""The estimand: the one description of a quantity after a fit, from which its number, label and notes all derive.

It says what is computed, over which rows, in which order averages are taken, and what is done with random effects.
Whether a statistic is of the outcome before or after censoring is part of the statistic, and the family words that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, counted, listing
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import MEAN_BETWEEN
from pccdsl._results.quantities.estimability import Estimability, at_alternatives, judge
from pccdsl._results.quantities.populations import Population, population, require_covariates, set_inputs
from pccdsl._results.quantities.subjects import Form, Subject, Written
from pccdsl._syntax.parser import Node, coefficient_around
from pccdsl._syntax.reports import Setting


class Order(Enum):
    """When the average over the rows is taken."""

    NEVER = auto()
    """There is a result for each row, as in predict."""
    FIRST = auto()
    """Each statistic is averaged, and the expression is applied to the averages, as in nlcom."""
    LAST = auto()
    """The whole expression is computed in each row and then averaged, as in margins, contrast and prob."""


class Effects(Enum):
    """What is done with the random effects in a statistic, and with those that an expression names."""

    AVERAGED = auto()
    """They are averaged over, as for a new group."""
    FITTED = auto()
    """Each group of the fit has its posterior mean."""
    POSTERIOR = auto()
    """They are averaged over their posterior. The row's own outcome is then given too."""


@dataclass(frozen=True, eq=False)
class Estimand:
    """Some quantities, with the covariates of `at` set, and the others as in the estimation rows that meet `among`."""

    fitted: Fitted
    subject: Subject
    order: Order
    at: Setting = field(default_factory=dict)
    among: Node | None = None
    effects: Effects = Effects.AVERAGED

    # The number.

    @cached_property
    def people(self) -> Population:
        """The rows that averages are taken over. A loaded fit needs its data only if this is asked for."""
        subject = self.subject
        also = subject.symbols.covariates if self.order is Order.LAST else subject.inputs_of_averages
        require_covariates(self.at, [*self.fitted.model.settable_inputs, *subject.symbols.covariates])
        read = {key.column.casefold() for key in (*self.fitted.model.settable_inputs, *also)}
        at = {name: value for name, value in self.at.items() if name.casefold() in read}
        return population(self.fitted, at, self.among, also, self._once)

    @property
    def _once(self) -> list[str]:
        """The columns whose groups count once in an average, however many rows they have."""
        if any(of_shares := self._are_of_the_shares) and all(of_shares):
            assert self.fitted.model.effects.classes is not None
            return [column.word for column in self.fitted.model.effects.classes.spec.columns]
        return list(filter(None, [self.fitted.predictive.counted_once_by(self.subject.responses)]))

    @cached_property
    def _are_of_the_shares(self) -> list[bool]:
        """For each quantity, whether it varies only with the covariates of the shares of groups' classes."""
        model, subject = self.fitted.model, self.subject
        if not ((classes := model.effects.classes) and classes.spec.columns and isinstance(subject, Written)):
            return []
        verdicts = []
        for form, expression in zip(subject.forms, subject.expanded.expressions, strict=True):
            read = {key for key in subject.expanded.inputs_in(expression) if key.reading != "effect"}
            for number in subject.expanded.parameters_in(expression):
                read |= set(model.design.inputs_of(model.coefficients.blocks[number].regressors))
            has_statistic = form.has_statistic or form.averages_a_statistic
            is_of_rows = has_statistic or not read <= {classes.input, *classes.covariates}
            verdicts += [not is_of_rows] if is_of_rows or read else []
        return verdicts

    @cached_property
    def _variables(self) -> Variables:
        return Variables(self.fitted.model)

    def evaluate(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute the quantities, and their gradients as quantities × coefficients."""
        if self.order is Order.LAST:
            jets = self.subject.averaged(self.people, coefficients, self._variables)
        else:
            jets = self._in_rows(self.setting, coefficients)[:, 0]
        return jets[:, 0, 0], jets[:, 1:, 0]

    def of_each_row(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats]:
        """Compute the one expression in each of these rows, and its gradients as rows × coefficients."""
        (jets,) = self._in_rows(rows, coefficients)
        return jets[:, 0, 0], jets[:, 1:, 0]

    def _in_rows(self, rows: Rows, coefficients: Floats) -> Floats:
        assert isinstance(self.subject, Written)
        by_row = self.order is Order.NEVER
        return self.subject.in_rows(rows, coefficients, self._variables, lambda: self.people, by_row)

    def estimability(self, values: Floats, gradients: Floats) -> Estimability:
        """Judge whether the data determine the quantities, from what `evaluate` gave at the estimates."""
        others = at_alternatives(self.fitted, lambda coefficients: self.evaluate(coefficients)[0])
        return judge(self.fitted, values, others, gradients)

    @cached_property
    def setting(self) -> Rows:
        """The one row in which an expression is evaluated under `Order.FIRST`. `at` must set all that it reads."""
        assert isinstance(self.subject, Written)
        own, model = self.subject.expanded, self.fitted.model
        inputs = set_inputs(self.fitted, self.at, own.symbols.covariates)
        for node, expression in zip(own.nodes, own.expressions, strict=True):
            for key in own.inputs_in(expression, False):
                if key.reading == "class" and key not in inputs and (classes := model.effects.classes):
                    if unset := [each.column for each in classes.covariates if each not in inputs]:
                        raise node.span.error(
                            f"this is averaged over the classes, whose shares depend on {listing(dict.fromkeys(unset))}"
                            f": set that or {key.column} in at(), or take {{average()}} over the rows"
                        )
                elif key.reading != "effect" and key not in inputs:
                    place = own.symbols.places[key.column]
                    place = place if place.source is node.span.source else node.span
                    written = coefficient_around(place)
                    name = written if written in model.coefficients.names else key.column
                    raise place.error(
                        f"'{key.column}' has no value here: write _b[{name}] for a coefficient, set a covariate in "
                        "at(), or take {average()} over the rows"
                    )
            for block in map(model.coefficients.blocks.__getitem__, sorted(own.parameters_in(expression, False))):
                if unset := [key.column for key in model.design.inputs_of(block.regressors) if key not in inputs]:
                    raise node.span.error(
                        f"{{{block.parameter.name}}} depends on {listing(dict.fromkeys(unset))}: set that in at(), "
                        f"take {{average()}} over the rows, or name a coefficient, as in "
                        f"_b[{model.coefficients.names[block.offset]}]"
                    )
        # What is not set is not read either, so any value will do.
        return model.rows(dict.fromkeys([*model.inputs, *own.symbols.covariates], np.zeros(1)) | inputs, 1)

    @property
    def likely_fault(self) -> str:
        """The end of a message about a quantity that is not a number."""
        if self.averages_over_rows:
            inputs = self.people.settings.inputs
            if lacking := [key.column for key in self.subject.symbols.covariates if np.isnan(inputs.get(key, 0)).any()]:
                return f"; {listing(dict.fromkeys(lacking))} is missing in some rows, which among can leave out"
        has_statistic = any(form.has_statistic or form.statistics for form in self.subject.forms)
        return f"; perhaps {self.fitted.predictive.why_invalid}" if has_statistic else ""

    # The words.

    @property
    def labels(self) -> list[str]:
        return self.subject.labels

    @property
    def averages_over_rows(self) -> bool:
        forms = self.subject.forms
        is_first = self.order is Order.FIRST and any(form.has_statistic for form in forms)
        return self.order is Order.LAST or is_first or any(form.has_average for form in forms)

    @property
    def notes(self) -> list[str]:
        """Say which rows are averaged over, in which order, what is done with effects, and what the statistics are."""
        forms = self.subject.forms
        holders: dict[str, list[str]] = {}
        for form in forms:
            for sentence in (*self._about_the_order(form), *self._about_effects(form), *self._about_classes(form)):
                holders.setdefault(sentence, []).append(form.label)
        notes = self._about_the_rows()
        notes += [
            text if len(labels) == len(forms) else f"{listing(labels)}: {text}" for text, labels in holders.items()
        ]
        if self.effects is Effects.POSTERIOR:
            return [*notes, "Given what each row says of its own outcome."]
        statistics = dict.fromkeys(statistic for form in forms for statistic in form.statistics)
        return notes + self.fitted.predictive.notes_on(list(statistics))

    def _about_the_rows(self) -> list[str]:
        if not self.averages_over_rows or not self.people.columns:
            return [] if self.among is None else [Doubt("among changes nothing, as nothing is averaged over the rows.")]
        people = self.people
        names = listing(people.columns)
        has_statistic = any(form.has_statistic or form.statistics for form in self.subject.forms)
        if self.among is None and not has_statistic and not any(form.reads_columns for form in self.subject.forms):
            return []
        if self.among is None:
            notes = [f"Averaged over the {self.fitted.rows_are}' values of {names}; at() sets them."]
        else:
            condition = " ".join(self.among.span.text.split())
            notes = [
                f"Averaged over the values of {names} among the {counted(people.size, 'observation')} with {condition}."
            ]
        notes += [f"Each group of {'#'.join(self._once)} counts once, by its first row."] if self._once else []
        if any(self._are_of_the_shares) and not all(self._are_of_the_shares):
            notes.append(
                Doubt(
                    "A class's share is averaged over the rows here, so a group with more rows counts more. Ask for "
                    "the shares by themselves, and each group counts once."
                )
            )
        if has_statistic and self.fitted.predictive.is_joint_with_columns(
            people.settings, self.fitted.estimates.values
        ):
            notes.append(
                Doubt(
                    f"The model gives the joint probability of the category and of some of {names}. This result is "
                    "given each row's values of all of them, and its standard error takes them as fixed. For a "
                    "category's share in the population, or a covariate's effect on that, use nlcom on the model's "
                    "own parameters."
                )
            )
        return notes

    def _about_the_order(self, form: Form) -> list[str]:
        if not self.averages_over_rows or not self.people.columns:
            return []
        sentences = []
        if self.order is Order.LAST and form.varies_by_row and not form.is_one_term:
            sentences.append(
                "The expression is computed in each row and then averaged, so this is a mean of the expression. For "
                "the expression of a mean, write {average()} within it."
            )
        if self.order is Order.FIRST and form.has_statistic and not form.is_one_term:
            sentences.append(
                "Each statistic is averaged over the rows first, so this is the expression of a mean. For a mean of "
                "the expression, write {average()} around it."
            )
        if form.has_average and not form.is_one_term:
            sentences.append("{average()} is taken over the rows first, and the rest is applied to that mean.")
        nouns = {"quantile": "A quantile", "hazard": "A hazard", MEAN_BETWEEN: "{mean(a, b)}"}
        for statistic in form.statistics if form.has_statistic and self.order is not Order.NEVER else ():
            if noun := nouns.get(statistic.name):
                is_pooled = self.order is Order.FIRST and self.fitted.predictive.pools(statistic)
                sentence = (
                    f"{noun} is that of all these people together, and no mean of their own."
                    if is_pooled
                    else f"{noun} is each row's own, and not that of all these people together."
                )
                sentences += [sentence] * (sentence not in sentences)
        return sentences

    def _about_effects(self, form: Form) -> list[str]:
        names = [effect.name for effect in self.fitted.model.effects.effects]
        has_statistic = form.has_statistic or form.averages_a_statistic
        if not names:
            return []
        effects = f"the random {'effects' if len(names) > 1 else 'effect'}"
        if self.effects is Effects.POSTERIOR:
            return [f"Averaged over the posterior of {effects}, given the rows of each group in these data."]
        sentences = []
        if self.effects is Effects.FITTED and (has_statistic or form.effects):
            sentences.append(f"With {effects} of each group at the posterior mean.")
        elif has_statistic and form.is_one_term and not form.has_average:
            sentences.append(f"Averaged over {effects}.")
        elif has_statistic:
            sentences.append(f"Each statistic is itself an average over {effects}, taken before the rest is applied.")
        if self.effects is Effects.AVERAGED and form.effects:
            whole = (
                "The whole expression, or the argument of {average()}," if form.has_average else "The whole expression"
            )
            noun = "effects" if len(form.effects) > 1 else "effect"
            sentences.append(f"{whole} is averaged over the random {noun} {_in_braces(form.effects)}.")
        if form.has_coefficients and (left_out := [name for name in names if name not in form.effects]):
            sentences.append(
                f"{'Outside the statistics, a' if has_statistic else 'A'} prediction here is with "
                f"{_in_braces(left_out)} at 0: a random effect counts only where it is written."
            )
        return sentences

    def _about_classes(self, form: Form) -> list[str]:
        classes = self.fitted.model.effects.classes
        has_statistic = form.has_statistic or form.averages_a_statistic
        if classes is None or not (has_statistic or form.holds_the_class):
            return []
        if (name := classes.spec.name).casefold() in map(str.casefold, self.at):
            is_averaged = self.averages_over_rows and self.people.columns
            return ["Every row counts alike for a class, however likely it is to be in it."] if is_averaged else []
        if self.effects is not Effects.AVERAGED:
            return ["Averaged over the posterior of the classes."]
        whole = "The whole expression is averaged" if form.holds_the_class else "Averaged"
        whole = "Each statistic is averaged" if not form.holds_the_class and not form.is_one_term else whole
        return [f"{whole} over the classes, by their shares; at({name}=…) asks of one."]


def _in_braces(names: Sequence[str]) -> str:
    return listing(f"{{{name}}}" for name in names)
