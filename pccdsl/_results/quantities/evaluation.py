"""The values and exact derivatives of expressions about a fit. Results are jets, as `derivatives.py` describes them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pccdsl import _roots
from pccdsl._arrays import Floats, Indices
from pccdsl._errors import ModelError, caution
from pccdsl._expand.build import Expr
from pccdsl._likelihood.effects.averaging import CELLS, Averaging, prior_effects
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Variables
from pccdsl._results.fitted import Quantity
from pccdsl._results.predictive import weighted_over_nodes
from pccdsl._results.quantities.expressions import Average, Expressions, Integral, Root, StatisticCall, Unknown
from pccdsl._results.quantities.integrals import integrated
from pccdsl._results.quantities.populations import Population

Unknowns = Mapping[Expr, Floats]
"""The jets, in each row, of the unknowns of the roots that are being sought."""
_OVERWHELMING = 2.0**200
"""An unknown that is given this derivative in a coefficient leaves nothing of the coefficient's own, even in rounding.

The expression's derivative there, over this, is then its exact derivative in the unknown.
"""
_ROUNDING_OF_A_MEAN = 1e-14
"""A mean of probabilities this near 1 is 1. What rounding leaves of 1 − F would otherwise have an infinite integral."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Evaluates expressions at one value of the coefficients. `people` gives the rows that averages are taken over.

    Unless it is `by_row`, a statistic outside {average()} is that of all the people together, as in nlcom.
    """

    expressions: Expressions
    coefficients: Floats
    variables: Variables
    people: Callable[[], Population]
    by_row: bool
    _known: dict[Hashable, Floats] = field(default_factory=dict)
    """The results that are the same in all rows."""
    _unsolved: list[ModelError] = field(default_factory=list)

    @property
    def _is_at_the_estimates(self) -> bool:
        """Only there is a missing root an error. Elsewhere, as at a posterior draw, it makes the result NaN."""
        return self.coefficients is self.expressions.fitted.estimates.values

    def in_rows(self, expression: Expr, rows: Rows) -> Iterator[tuple[slice, Floats]]:
        """Yield one run of the rows after another, with the jets of the expression, averaged over any effects in it."""
        for span, jets in self._in_runs(expression, rows, {}):
            if self._unsolved and self._is_at_the_estimates and np.isnan(jets[:, 0, 0]).any():
                raise self._unsolved[0]
            yield span, jets

    def _in_runs(self, expression: Expr, rows: Rows, unknowns: Unknowns) -> Iterator[tuple[slice, Floats]]:
        """The `unknowns` have one row here, which holds for all."""
        results = 1 + len(self.expressions.symbols_in(expression, False))
        for span in self.variables.spans(rows.count, results):
            some = self.variables.with_slopes_of_regressors(rows.take(span))
            with np.errstate(all="ignore"):
                jets = self._over_effects(expression, some, unknowns, results)
            yield span, jets

    def _over_effects(self, expression: Expr, rows: Rows, unknowns: Unknowns, results: int) -> Floats:
        variables = self.variables

        def at(repeated: Rows) -> Floats:
            return self._at(expression, repeated, _taken(unknowns, np.zeros(repeated.count, np.intp)))

        def averaged(repeated: Rows, shares: Floats, _: Indices) -> Floats:
            jets = variables.weighted(at(repeated), repeated, self.coefficients)
            return weighted_over_nodes(jets.reshape(repeated.count, -1), shares)

        effects = prior_effects(self.expressions.effects_in(expression), rows, self.coefficients, variables.columns)
        if effects is None:
            return at(rows)
        averaging = Averaging(variables.shape[1], 1e-12, min(CELLS, variables.rows_at_once // results))
        return averaging.of_each_row(rows, effects, averaged).reshape(rows.count, *variables.shape)

    def _at(self, expression: Expr, rows: Rows, unknowns: Unknowns) -> Floats:
        """Compute the jets in rows whose effects have their values."""
        own = self.expressions
        terms = partial(self._of_term, rows, unknowns)
        return self.variables.of_expression(expression, own.symbols, rows, self.coefficients, terms, own.snapshots)

    def _of_term(self, rows: Rows, unknowns: Unknowns, symbol: Expr) -> Floats:
        term = self.expressions.terms[symbol]
        if isinstance(term, Unknown):
            return unknowns[symbol]
        if isinstance(term, StatisticCall):
            jets = self._statistic(term, rows, unknowns)
            if term.statistic.name == "cdf":
                jets[np.abs(jets[:, 0, 0] - 1) < _ROUNDING_OF_A_MEAN, 0, 0] = 1
            return jets
        if isinstance(term, Average | Root | Integral):
            methods: dict[type, Callable[..., Floats]] = {
                Average: self._average,
                Root: self._root,
                Integral: self._integral,
            }
            compute = partial(methods[type(term)], term)
            if self.expressions.varies_by_row(symbol) or self.expressions.symbols_in(symbol) & unknowns.keys():
                return compute(rows, unknowns)
            if symbol not in self._known:
                self._known[symbol] = compute(rows.take(slice(1)), {})
            return self._known[symbol].repeat(rows.count, axis=0)
        jets = self.variables.constant(np.zeros(rows.count))
        if isinstance(term, Quantity):
            # Only an estimable value can be used, and that is the same at every alternative.
            jets[:, :, 0] = np.append(term.value, term.gradient)
        elif isinstance(term, int):
            jets[:, 0, 0], jets[:, 1 + term, 0] = self.coefficients[term], 1
        return jets

    def _average(self, term: Average, rows: Rows, unknowns: Unknowns) -> Floats:
        """The result differs between the `rows` only by their unknowns."""
        people, inner = self.people(), replace(self, by_row=True)

        def given(own: Unknowns) -> Floats:
            runs = inner._in_runs(term.arguments[0], people.settings, own)
            return np.asarray(sum(np.tensordot(people.weights[span], jets, 1) for span, jets in runs))

        return np.array([given(_taken(unknowns, np.array([row]))) for row in range(rows.count)])

    def _statistic(self, call: StatisticCall, rows: Rows, unknowns: Unknowns) -> Floats:
        predictive, statistic = self.expressions.fitted.predictive, call.statistic
        arguments = [self._at(argument, rows, unknowns) for argument in call.arguments]
        self._check_arguments(call, [argument[:, 0, 0] for argument in arguments])
        if self.by_row:
            return predictive.by_row(statistic, arguments, rows, self.coefficients, self.variables)
        if statistic.name == "prob":
            total: Floats = self._shares()[np.array(statistic.subset) - 1].sum(axis=0, keepdims=True)
            return total.repeat(rows.count, axis=0)
        people, results = self.people(), []
        for row in range(rows.count):
            own = [argument[[row]] for argument in arguments]
            if (key := (statistic, np.array(own).tobytes())) not in self._known:
                self._known[key] = predictive.of_population(
                    statistic, own, people.settings, people.weights, self.coefficients
                )
            results.append(self._known[key])
        return np.concatenate(results)

    def _shares(self) -> Floats:
        """Compute the jets of all the categories' probabilities among the people, which costs no more than one."""
        if "shares" not in self._known:
            marginal = self.expressions.fitted.predictive.probabilities(self.expressions.response)
            both = self.people().averaged(
                partial(self.variables.averaged, marginal, coefficients=self.coefficients), self.coefficients
            )
            self._known["shares"] = np.column_stack(both)[:, :, None]
        return self._known["shares"]

    def _check_arguments(self, call: StatisticCall, values: list[Floats]) -> None:
        if not self._is_at_the_estimates:
            return
        if call.statistic.name == "quantile" and ((values[0] <= 0) | (values[0] >= 1)).any():
            raise call.node.span.error("a quantile is of a probability between 0 and 1, such as 0.5")
        if len(values) == 2 and (values[0] > values[1]).any():
            raise call.node.span.error("the first end lies above the second; for an open end, write a dot")

    def _root(self, root: Root, rows: Rows, unknowns: Unknowns) -> Floats:
        """Find the lowest root in each row, and differentiate it implicitly."""
        (unknown, *ends, expression), variables = root.arguments, self.variables
        self._refuse_an_average_for_each_row(root)
        lower, upper = (self._at(end, rows, unknowns)[:, 0, 0] for end in ends)
        if self._is_at_the_estimates and not (np.isfinite(upper - lower) & (lower < upper)).all():
            raise root.node.span.error("a root is sought between two finite ends, of which the first is the lower")

        def at(jets: Floats, row: Indices) -> Floats:
            return self._at(expression, rows.take(row), {**_taken(unknowns, row), unknown: jets})

        def values(places: Floats, row: Indices) -> Floats:
            spans = variables.spans(len(row), 1 + len(self.expressions.symbols_in(expression, False)))
            return np.concatenate([[], *(at(variables.constant(places[span]), row[span])[:, 0, 0] for span in spans)])

        roots, changes = _roots.lowest_between(values, lower, upper)
        self._report_on_roots(root, roots, changes)
        result = variables.constant(roots)
        if len(row := np.flatnonzero(~np.isnan(roots))):
            jets, seeded = result[row], result[row]
            seeded[:, 1, 0] = _OVERWHELMING
            slopes = at(seeded, row)[:, 1:2, :1] / _OVERWHELMING
            # Each of Newton's steps makes the derivatives of one more order exact.
            for _ in range(variables.order):
                jets = jets - at(jets, row) / slopes
                jets[:, 0, 0] = roots[row]
            result[row] = jets
        return result

    def _integral(self, term: Integral, rows: Rows, unknowns: Unknowns) -> Floats:
        t, *ends, body = term.arguments
        self._refuse_an_average_for_each_row(term)

        def integrand(jets: Floats, row: Indices) -> Floats:
            return self._at(body, rows.take(row), {**_taken(unknowns, row), t: jets})

        edges = np.array([self._at(edge, rows, unknowns) for edge in (*ends, *term.breaks)])
        jets, has_failed = integrated(integrand, edges, self.variables)
        if has_failed.any():
            self._unsolved.append(term.node.span.error("this integral does not converge, or has too many jumps"))
        return jets

    def _refuse_an_average_for_each_row(self, root: Root | Integral) -> None:
        own, (unknown, *others) = self.expressions, root.arguments
        averages = [term for term in own.terms_in(others[-1]) if isinstance(term, Average)]
        if self.by_row and any(map(own.varies_by_row, others)):
            for average in (each for each in averages if unknown in own.symbols_in(each.arguments[0])):
                raise average.node.span.error(
                    "this holds the unknown of a root or an integral that differs between the rows, so each row would "
                    "need many passes over all the others"
                )

    def _report_on_roots(self, root: Root, roots: Floats, changes: Indices) -> None:
        place, ends = root.node.span, " and ".join(end.span.text for end in root.node.children[1:3])
        if (is_lacking := np.isnan(roots)).any():
            cause = "changes its sign only by a jump" if changes[is_lacking].all() else "does not change its sign"
            where = ", in some rows or at some value of an effect" if len(roots) > 1 else ""
            self._unsolved.append(place.error(f"no root: between {ends} the expression {cause}{where}"))
        if self._is_at_the_estimates and (changes[~is_lacking] > 1).any():
            caution(str(place.error(f"the sign changes several times between {ends}, and the lowest root is taken")))


def _taken(unknowns: Unknowns, row: Indices) -> Unknowns:
    return {symbol: jets[row] for symbol, jets in unknowns.items()}
