"""The fast form of a likelihood of a continuous outcome, and the formulas that it derives from the stated one.

The classes for signed sums and complements of log-probabilities also serve the counts in `masses.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Floats, Indices
from pccdsl._expand import build
from pccdsl._expand.algebra import call
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import FUNCTIONS, Function, entry_of
from pccdsl._expand.substitution import substituted
from pccdsl._expand.symbols import OUTCOME, distinct_parts
from pccdsl._families.number.expansion import NumberExpansion
from pccdsl._families.number.formulas.integrated import Derived
from pccdsl._families.number.formulas.tails import Tails
from pccdsl._families.number.likelihood.events import by_kind
from pccdsl._families.number.likelihood.jax_form import UPPER_END
from pccdsl._families.number.outcomes import Observations
from pccdsl._likelihood.engine import Terms
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._likelihood.formulas.cells import CellsAt
from pccdsl._likelihood.formulas.formula_set import FormulaSet, LogSumChunk
from pccdsl._likelihood.invalid import value_at
from pccdsl._likelihood.observations.rows import Rows

_IF_PROBABILITY = Function("if_probability", "p", None, log="log_if_probability", takes_infinity=True)
_BETWEEN = Function("between", "lower upper tail_lower tail_upper", None, log="log_between", takes_infinity=True)
_IF_TOTAL_IS_ONE = Function("if_total_is_one", "log log_tail", None, "zero_if_total_is_one", takes_infinity=True)
_LOG_ODDS = Function("log_odds", "log log_tail log_density", None, "log_odds_if_rising", takes_infinity=True)


def derived_expressions(expansion: NumberExpansion) -> tuple[list[Expr], list[Expr]]:
    """Derive the density, F, 1 − F and an interval's probability, in the order of `by_kind`.

    The second list has the log-odds of F where it rises, its log-odds anywhere, and the log-density.
    """
    written, y = expansion.written, expansion.y
    upper_end = expansion.symbols.observed(UPPER_END.column)
    with _limits.room_to_recurse():
        if expansion.integrated and expansion.form == "density":
            return _from_a_density(expansion, expansion.integrated, upper_end)
        below, above = _tails(expansion)
        # Without this factor, the density 1/θ of F = y/θ would rise without limit as θ falls below y.
        is_sure = not expansion.integrated and written.is_Function and entry_of(written).log_tail
        guard = [] if is_sure else [build.apply(_IF_PROBABILITY, [below])]
        logs = [call("ln", tail) for tail in (below, above)]
        at_upper_end = [substituted(expression, {y: upper_end}) for expression in (*logs, *guard)]
        between = build.apply(_BETWEEN, [logs[0], at_upper_end[0], logs[1], at_upper_end[1]])
        kinds = [expansion.density, below, above, build.multiply([between, *at_upper_end[2:]])]
        log_density = call("ln", expansion.density)
        log_odds = [build.apply(_LOG_ODDS, [*logs, test]) for test in (log_density, build.number(0))]
        return [build.multiply([kind, *guard]) for kind in kinds], [*log_odds, log_density]


def _tails(expansion: NumberExpansion) -> tuple[Expr, Expr]:
    if expansion.integrated:
        return expansion.integrated.below, expansion.integrated.above
    tails = Tails(expansion.y, expansion.symbols)
    below, above = tails.lower(expansion.written), tails.upper(expansion.written)
    if _is_singular_at_zero(expansion):
        at_zero = build.apply(FUNCTIONS["=="], [expansion.y, build.number(0)])
        return call("cond", at_zero, 0, below), call("cond", at_zero, 1, above)
    return below, above


def _from_a_density(expansion: NumberExpansion, own: Derived, upper_end: Expr) -> tuple[list[Expr], list[Expr]]:
    """Here an interval is one integral. The odds need no constant, but without normalise the total must be 1."""
    kinds = own.density, own.below, own.above, expansion.integrals.between(expansion.y, upper_end)
    logs = [call("ln", tail) for tail in (own.below, own.above)]
    is_valid = [call("ln", own.density), *([] if expansion.is_normalised else [build.apply(_IF_TOTAL_IS_ONE, logs)])]
    log_odds = [build.apply(_LOG_ODDS, [*logs, test]) for test in (build.add(is_valid), build.number(0))]
    return list(map(own.normalised, kinds)), [*log_odds, call("ln", expansion.density)]


def _is_singular_at_zero(expansion: NumberExpansion) -> bool:
    """Say whether F rises from 0 at y = 0 through a negative power of y, as the log-logistic's 1/(1 + y^−b) does.

    Its derivatives at that very point are then 0 × ∞, though a range may well start there.
    """
    written, y, symbols = expansion.written, expansion.y, expansion.symbols
    powers = [part.args for part in distinct_parts([written]) if part.is_Pow and y in symbols.symbols_in(part.args[0])]
    # Any plain values will do for the other symbols. Two sets guard against a coincidence.
    trials = [dict.fromkeys([*symbols.equations, *symbols.inputs], value) | {y: 0.0} for value in (0.7, 0.9)]
    has_a_pole = any(value_at(base, trials[0]) == 0 > value_at(exponent, trials[0]) for base, exponent in powers)
    return has_a_pole and all(0 <= value_at(written, at | {y: 1e-250}) < 1e-50 for at in trials)


class ContinuousChunk:
    """A chunk of rows, each with a cell for its outcome and, if it is truncated, one for its window."""

    def __init__(self, span: slice, rows: Rows, seen: Observations, expressions: FormulaSet) -> None:
        self.span, self.count = span, rows.count
        # The observed outcomes have the sign 1, and the windows of truncation the sign −1.
        self.events: list[tuple[float, LogSumChunk]] = []
        for sign, lower, upper in ((1.0, seen.lower, seen.upper), (-1.0, seen.floor, seen.ceiling)):
            cells = [
                CellsAt(formula, rows, row, {OUTCOME: y, UPPER_END: upper_end})
                for formula, (row, y, upper_end) in zip(expressions.formulas, by_kind(lower, upper), strict=True)
                if len(row)
            ]
            if cells:
                self.events.append((sign, expressions.chunk(span, rows, cells)))

    def at(self, coefficients: Floats, with_derivatives: bool) -> SignedSum:
        parts = [SignedPart(slice(None), sign, chunk.at(coefficients, with_derivatives)) for sign, chunk in self.events]
        return SignedSum(parts, self.count, len(coefficients))


class SignedPart(NamedTuple):
    """Log-probabilities that are added to some rows of a chunk, or subtracted from them."""

    rows: slice | Indices
    sign: float
    terms: Terms


class SignedSum:
    """The rows' log-likelihoods as a signed sum of parts, such as the outcome's less the truncation's.

    A row that is in no part has the log-likelihood 0. Scores are coefficients × rows.
    """

    def __init__(self, parts: Sequence[SignedPart], rows: int, coefficients: int) -> None:
        self.parts = parts
        self.shape = (coefficients, rows)
        self.values = np.zeros(rows)
        for part in parts:
            self.values[part.rows] += part.sign * part.terms.values

    def scores(self) -> Floats:
        scores = np.zeros(self.shape)
        for part in self.parts:
            scores[:, part.rows] += part.sign * part.terms.scores()
        return scores

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        for part in self.parts:
            part.terms.add_derivatives(totals, weights[part.rows], sign * part.sign)


class Complement:
    """The terms ln(1 − P) and their derivatives, computed from those of ln P."""

    def __init__(self, of: Terms) -> None:
        self.of, self.values = of, log_complement(of.values)
        self.odds = np.exp(of.values - self.values)

    def scores(self) -> Floats:
        return -self.odds * self.of.scores()

    def add_derivatives(self, totals: Totals, weights: Floats, sign: float) -> None:
        self.of.add_derivatives(totals, weights * self.odds, -sign)
        scores = self.of.scores() * np.sqrt(weights * self.odds * (1 + self.odds))
        totals.half_hessian -= (0.5 * sign) * (scores @ scores.T)


def log_complement(logs: Floats) -> Floats:
    """Compute ln(1 − P) from ln P. The two forms change over near P = 1/2, so that neither loses digits."""
    return np.where(logs > -0.7, np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))
