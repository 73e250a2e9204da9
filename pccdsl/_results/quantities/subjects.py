"""What a result is of: the model's own predictions, or expressions. Each can be averaged over a population."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import ModelError
from pccdsl._expand.build import Expr
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._likelihood.marginals import CategoryProbabilities, Marginal
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Fitted
from pccdsl._results.predictive import Statistic
from pccdsl._results.quantities.evaluation import Evaluation
from pccdsl._results.quantities.expressions import Average, Expressions, StatisticCall
from pccdsl._results.quantities.populations import Population
from pccdsl._syntax.parser import Node, parse
from pccdsl._syntax.source import span_of


@dataclass(frozen=True)
class Form:
    """What a quantity holds, as far as that decides its meaning. The defaults are those of a plain prediction."""

    label: str
    statistics: tuple[Statistic, ...]
    """Those that it holds anywhere, and that the family may have something to say about."""
    has_statistic: bool = True
    """Whether it holds one outside {average()}."""
    is_one_term: bool = True
    """Whether it is a statistic or an average alone, so that no order of averaging could change it."""
    varies_by_row: bool = True
    reads_columns: bool = True
    """Whether it holds a column, or a parameter that depends on one, even within {average()}."""
    has_average: bool = False
    averages_a_statistic: bool = False
    effects: tuple[str, ...] = ()
    """The random effects that it names."""
    holds_the_class: bool = False
    """Whether it depends on the latent class outside its statistics."""
    has_coefficients: bool = False
    """Whether it names a parameter or a coefficient, other than an effect's sd or correlation."""


class Subject(ABC):
    """Some quantities. Each has a label, a response, and a name that joins the two, and may be a probability.

    `symbols` has the columns that are read beside the model's, and `kind` words the quantities for a picture.
    """

    labels: list[str]
    responses: list[str]
    names: list[str]
    are_probabilities: list[bool]
    symbols: Symbols
    kind: str
    forms: list[Form]

    @abstractmethod
    def averaged(self, people: Population, coefficients: Floats, variables: Variables) -> Floats:
        """Compute the quantities in each row, average them over the people, and return the jets of each."""

    @property
    def inputs_of_averages(self) -> list[Input]:
        """The columns that stand within {average()}."""
        return []


def subject_of(fitted: Fitted, expr: str | None, response: str | None, purpose: str) -> Subject:
    """Take the expression if there is one, and otherwise the probabilities or means of the responses."""
    if expr is not None:
        return Written.of_text(fitted, expr, response)
    if default := fitted.predictive.default_expression(response):
        return Written.of_text(fitted, default, response, default.strip("{()}"))
    return Predictions(fitted.predictive.chosen_marginals(response, purpose))


class Predictions(Subject):
    """The probabilities or means of the model's responses. The notes speak of the `statistics`."""

    def __init__(self, marginals: Sequence[Marginal], statistics: Sequence[Statistic] = ()) -> None:
        self.marginals = marginals
        self.symbols = Symbols()
        self.kind = "probability"
        self.labels = [label for marginal in marginals for label in marginal.labels]
        self.responses = [marginal.response for marginal in marginals for _ in marginal.labels]
        self.names = [name for marginal in marginals for name in marginal.columns]
        self.are_probabilities = [isinstance(each, CategoryProbabilities) for each in marginals for _ in each.labels]
        self.forms = [Form("", tuple(statistics))]

    def averaged(self, people: Population, coefficients: Floats, variables: Variables) -> Floats:
        if not variables.columns:
            computes = (partial(variables.averaged, each, coefficients=coefficients) for each in self.marginals)
            return np.vstack([np.column_stack(people.averaged(each, coefficients)) for each in computes])[:, :, None]

        def summed(rows: Rows, shares: Floats) -> tuple[Floats, Floats]:
            total, start = np.zeros((len(self.labels), *variables.shape)), 0
            for jets in variables.of_marginals(self.marginals, rows, coefficients):
                total += np.tensordot(shares[start : (start := start + len(jets))], jets, 1)
            return total[:, 0], total[:, 1:].swapaxes(1, 2)

        values, gradients = people.averaged(summed, coefficients, 1e-12, variables.columns)
        return np.concatenate([values[:, None], gradients.swapaxes(1, 2)], axis=1)


class Written(Subject):
    """Expressions that the user has written, each with its label."""

    def __init__(self, fitted: Fitted, labelled: Sequence[tuple[str, Node]], response: str | None) -> None:
        self.expanded = own = Expressions(fitted, [node for _, node in labelled], response)
        self.symbols = own.symbols
        self.labels = self.names = [label for label, _ in labelled]
        self.kind = self.labels[0]
        self.responses = [response or ""] * len(labelled)
        self.are_probabilities = list(map(self._is_probability, own.expressions))
        self.forms = list(map(self._form_of, self.labels, own.expressions))

    @staticmethod
    def of_text(fitted: Fitted, text: str, response: str | None, label: str = "") -> Written:
        """Parse the one expression of expr=. By default it is its own label."""
        if not isinstance(text, str):
            raise ModelError('expr= is an expression in the model language, such as "exp({b})"')
        return Written(
            fitted, [(label or " ".join(text.split()), parse(span_of(text, "expr"), "expression"))], response
        )

    def _is_probability(self, expression: Expr) -> bool:
        """Recognise a probability, and 1 less one, such as that of survival."""
        terms = [self.expanded.terms.get(each) for each in (expression, (1 - expression).doit(deep=False))]
        return any(isinstance(term, StatisticCall) and term.statistic.name in ("prob", "cdf") for term in terms)

    def _form_of(self, label: str, expression: Expr) -> Form:
        own, model = self.expanded, self.expanded.fitted.model
        terms, outside = own.terms_in(expression), own.terms_in(expression, False)
        averages = [term.arguments[0] for term in terms if isinstance(term, Average)]
        positions = [model.coefficients.blocks[number].offset for number in own.parameters_in(expression)]
        positions += [term for term in terms if isinstance(term, int)]
        sds = [self.symbols.effect_terms[effect.name] for effect in model.effects.effects]
        held = own.symbols_in(expression)
        return Form(
            label,
            tuple(term.statistic for term in terms if isinstance(term, StatisticCall)),
            has_statistic=any(isinstance(term, StatisticCall) for term in outside),
            is_one_term=isinstance(own.terms.get(expression), StatisticCall | Average),
            varies_by_row=own.varies_by_row(expression),
            reads_columns=any(key.reading != "effect" for key in own.inputs_in(expression))
            or any(not model.coefficients.blocks[number].is_constant for number in own.parameters_in(expression)),
            has_average=bool(averages),
            averages_a_statistic=any(
                isinstance(term, StatisticCall) for each in averages for term in own.terms_in(each)
            ),
            effects=tuple(
                effect.name
                for effect, term in zip(model.effects.effects, sds, strict=True)
                if self.symbols.symbols_in(term) <= held
            ),
            holds_the_class=any(key.reading == "class" for key in own.inputs_in(expression)),
            has_coefficients=bool(set(positions) - set(model.effects.positions.tolist())),
        )

    @property
    def inputs_of_averages(self) -> list[Input]:
        own = self.expanded
        averages = (term.arguments[0] for term in own.terms.values() if isinstance(term, Average))
        return [key for each in averages for key in own.inputs_in(each) if key in self.symbols.covariates]

    def averaged(self, people: Population, coefficients: Floats, variables: Variables) -> Floats:
        evaluation = Evaluation(self.expanded, coefficients, variables, lambda: people, by_row=True)

        def mean(expression: Expr) -> Floats:
            runs = evaluation.in_rows(expression, people.settings)
            with np.errstate(all="ignore"):
                return np.asarray(sum(np.tensordot(people.weights[span], jets, 1) for span, jets in runs))

        return np.array(list(map(mean, self.expanded.expressions)))

    def in_rows(
        self, rows: Rows, coefficients: Floats, variables: Variables, people: Callable[[], Population], by_row: bool
    ) -> Floats:
        """Compute expressions × rows × jets. The last two arguments are those of an `Evaluation`."""
        evaluation = Evaluation(self.expanded, coefficients, variables, people, by_row)
        results = np.empty((len(self.labels), rows.count, *variables.shape))
        for result, expression in zip(results, self.expanded.expressions, strict=True):
            for span, jets in evaluation.in_rows(expression, rows):
                result[span] = jets
        return results
