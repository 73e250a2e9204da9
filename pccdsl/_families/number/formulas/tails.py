"""F and 1 − F, each in a form that keeps its digits where it is small.

A single function, an exponential or a quotient is safe to take from 1: `_lower` sees to that. What it cannot see
is that the weights of a mixture sum to 1. So 1 − F is taken apart here, term by term. Every step is an identity; the
guesses about what looks like a probability decide only how accurate the result is.
"""

from __future__ import annotations

import math
import random

from pccdsl._expand import build
from pccdsl._expand.algebra import ONE, ZERO, call, from_form, is_reciprocal, minus, name_of, product, total
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import Function, entry_of
from pccdsl._expand.structure import factors_of, linear_form
from pccdsl._expand.substitution import Dependence
from pccdsl._expand.symbols import Symbols

_POWER_TAIL = Function("power_tail", "log log_tail exponent", None, log="log_power_tail", takes_infinity=True)
"""This computes 1 − G^exponent from ln G and ln(1 − G)."""
_ROUNDING = 1e-14
"""A sum of weights of about 1 is taken to be exact within this, which is some tens of rounding errors."""

Term = tuple[Expr, Expr]
"""A term of a mixture: a weight that is free of {y}, and the expression that it multiplies."""


class Tails:
    """The rewriting of a distribution function F into accurate forms of F and of 1 − F."""

    def __init__(self, y: Expr, symbols: Symbols) -> None:
        self.holds_y, self.symbols = Dependence(y), symbols

    def lower(self, distribution: Expr) -> Expr:
        """Rewrite F so that it keeps its digits where it is near 0."""
        if name_of(distribution) == "cond":
            return call("cond", distribution.args[0], *map(self.lower, distribution.args[1:]))
        terms = self._terms(distribution)
        return distribution if terms == [(ONE, distribution)] else self._sum(terms)

    def upper(self, distribution: Expr) -> Expr:
        """Build 1 − F so that it keeps its digits where F is near 1."""
        if name_of(distribution) == "cond":
            return call("cond", distribution.args[0], *map(self.upper, distribution.args[1:]))
        if (terms := self._terms(distribution)) != [(ONE, distribution)]:
            return self._sum([(ONE, ONE), *((product(-1, weight), part) for weight, part in terms)])
        if distribution.is_Mul and all(map(self._is_like_a_probability, distribution.args)):
            first, rest = distribution.args[0], product(*distribution.args[1:])
            return total(self.upper(first), product(self.lower(first), self.upper(rest)))
        if distribution.is_Pow and self._is_like_a_probability(distribution):
            logs = (call("ln", tail(distribution.base)) for tail in (self.lower, self.upper))
            return build.apply(_POWER_TAIL, [*logs, distribution.exp])
        return self._one_less_a_power(distribution) if distribution.is_Pow else minus(1, distribution)

    def _one_less_a_power(self, power: Expr) -> Expr:
        """Build 1 − power through logarithms. In Burr's 1 − (1 + u)^−b, a small u would be lost in the power itself."""
        base, exponent = power.args
        if is_reciprocal(power) and base.is_Pow:
            base, exponent = base.base, product(-1, base.exp)
        if exponent == -1 or not self.holds_y(base):
            return minus(1, power)
        is_one_and_more = base.is_Add and ONE in base.args
        log = call("ln1p", product(-1, _one_less(base))) if is_one_and_more else call("ln", base)
        return call("cond", call(">", base, 0), product(-1, call("expm1", product(exponent, log))), minus(1, power))

    def _terms(self, expression: Expr) -> list[Term]:
        """Split an expression into the weighted terms whose sum it is. A constant term multiplies `ONE`."""
        if not self.holds_y(expression):
            return [(expression, ONE)]
        if expression.is_Add:
            return [term for operand in expression.args for term in self._terms(operand)]
        factors = factors_of(expression)
        weight = product(*(factor for factor in factors if not self.holds_y(factor)))
        part = product(*filter(self.holds_y, factors))
        inner = _as_a_distribution(part) or (self._terms(part) if part.is_Add and weight.is_Number else None)
        if inner is None:
            return [(ONE, expression) if weight == ONE else (weight, part)]
        return [(product(weight, inner_weight), inner_part) for inner_weight, inner_part in inner]

    def _sum(self, terms: list[Term]) -> Expr:
        """Add the terms, writing −w G as w (1 − G) − w where that helps, so that no term is subtracted from another."""
        constant = total(*(weight for weight, part in terms if part == ONE))
        varying = [(weight, part) for weight, part in terms if part != ONE]
        turned = [term for term in varying if _is_negative(term[0])]
        is_mixture = len(turned) > 2 and all(self._is_like_a_probability(part) for _, part in turned)
        if not is_mixture and not self._vanishes(total(constant, *(weight for weight, _ in turned))):
            turned = [term for term in turned if self._is_like_a_probability(product(-1, term[0]))]
        left = total(constant, *(weight for weight, _ in turned))
        return total(
            ZERO if self._vanishes(left) else _without_rounding_error(from_form(linear_form(left).items())),
            *(
                product(-1, weight, self.upper(part)) if (weight, part) in turned else product(weight, self.lower(part))
                for weight, part in varying
            ),
        )

    def _is_like_a_probability(self, expression: Expr) -> bool:
        """Guess from its form whether the expression lies in [0, 1]. A wrong guess costs only accuracy."""
        if expression.is_Number:
            return 0 <= float(expression) <= 1 + _ROUNDING
        if expression in self.symbols.equations:
            parameter = self.symbols.parameters[self.symbols.equations[expression][0]]
            return parameter.simplex or (parameter.lower >= 0 and parameter.upper <= 1)
        if expression.is_Function:
            return bool(entry_of(expression).log_tail) or (name_of(expression) == "exp" and self.holds_y(expression))
        if expression.is_Pow:
            return not _is_negative(expression.exp) and self._is_like_a_probability(expression.base)
        if expression.is_Add:
            return self._is_like_a_probability(rest) if not (rest := _one_less(expression)).is_Add else False
        return bool(expression.is_Mul) and (
            name_of(product(-1, expression)) == "expm1" or all(map(self._is_like_a_probability, expression.args))
        )

    def _vanishes(self, expression: Expr) -> bool:
        """Test whether the expression is 0 at random values of its parts, which settles it for a rational function."""
        draws = random.Random(0)
        values: dict[Expr, float] = {}
        for parameter, elements in self.symbols.of_parameter.items():
            if parameter.simplex:
                sizes = {symbol: draws.uniform(0.5, 2) for symbol in elements.values()}
                values |= {symbol: size / math.fsum(sizes.values()) for symbol, size in sizes.items()}

        def value(part: Expr) -> float:
            if part.is_Number:
                return float(part)
            if part.is_Add or part.is_Mul:
                return math.fsum(map(value, part.args)) if part.is_Add else math.prod(map(value, part.args))
            if part.is_Pow and part.exp.is_Integer:
                return float(value(part.base) ** int(part.exp))
            if name_of(part) in ("exp", "invlogit", "normal"):
                return float(entry_of(part).evaluate([value(part.args[0])]))
            return values.setdefault(part, draws.uniform(0.5, 2))

        try:
            terms = [value(term) for term in (expression.args if expression.is_Add else [expression])]
            # Weights are near 1, so a single term that is merely tiny, such as exp(-50*a), does not count.
            return abs(math.fsum(terms)) < _ROUNDING and (expression.is_Number or max(map(abs, terms)) > 1e-3)
        except (ArithmeticError, ValueError):
            return False


def _without_rounding_error(remainder: Expr) -> Expr:
    """Take as 0 what is left of 1 by several weights that sum to 1 in all their digits, as Poisson probabilities may.

    Their rounding error would otherwise be a share that is never reached, and would make the mean infinite.
    """
    if not remainder.is_Add or len(remainder.args) < 3 or ONE not in remainder.args:
        return remainder
    return call("cond", call("<", call("abs", remainder), _ROUNDING), 0, remainder)


def _is_negative(weight: Expr) -> bool:
    lead = factors_of(weight)[0]
    return bool(lead.is_Number and float(lead) < 0)


def _one_less(expression: Expr) -> Expr:
    return from_form(linear_form(minus(1, expression)).items())


def _as_a_distribution(part: Expr) -> list[Term] | None:
    """Write expm1, tanh or atan as a constant plus a multiple of exp or of a distribution function, if it is one."""
    match name_of(part):
        case "expm1":
            return [(ONE, call("exp", part.args[0])), (build.number(-1), ONE)]
        case "tanh":
            return [(build.number(2), call("invlogit", product(2, part.args[0]))), (build.number(-1), ONE)]
        case "atan":
            return [(build.number(math.pi), call("cauchy", 0, 1, part.args[0])), (build.number(-math.pi / 2), ONE)]
    return None
