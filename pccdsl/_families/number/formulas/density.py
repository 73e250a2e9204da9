"""The density, as the symbolic derivative of F in {y}. To allow {y} in a further function, add it to `_RULES`.

SymPy's own derivative would be right but not accurate. Here a distribution function gives its density function, which
has a stable logarithm, and a quotient such as u/(1 + u) gives one term instead of two that cancel.

Recorded times often fall exactly on a kink of F, such as the end of a piece in a piecewise exponential model. Their
density must not depend on whether the kink is spelt with max(), < or <=. It is the slope from the left, as with the
intervals (start, stop] of survival analysis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from pccdsl._errors import ModelError
from pccdsl._expand import build
from pccdsl._expand.algebra import (
    ONE,
    ZERO,
    call,
    from_form,
    inverse,
    is_reciprocal,
    minus,
    name_of,
    product,
    square,
    total,
)
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import Function, Partial, deciding_operands, entry_of, user_function
from pccdsl._expand.integrals import integral, new_variable
from pccdsl._expand.structure import factors_of, linear_form
from pccdsl._expand.substitution import Dependence, Integrand, with_operands
from pccdsl._expand.symbols import Symbols, distinct_parts
from pccdsl._syntax.source import Span

DerivativeRule = Callable[..., Expr]
"""A function from the arguments of a call to its derivative in one of them."""


def _standard_density(z: Expr) -> Expr:
    return call("normalden", z, 0, 1)


def _cauchy_density(a: Expr, b: Expr, x: Expr) -> Expr:
    return product(1 / math.pi, inverse(b), inverse(total(1, square(product(minus(x, a), inverse(b))))))


def _binormal_edge(h: Expr, k: Expr, r: Expr) -> Expr:
    """Build the derivative in h of the bivariate normal distribution function."""
    spread = call("sqrt", product(minus(1, r), total(1, r)))
    return product(_standard_density(h), call("normal", product(minus(k, product(r, h)), inverse(spread))))


def _log_normal_slope(x: Expr, m: Expr, s: Expr) -> Expr:
    return product(minus(m, x), inverse(square(s)))


def _negated(rule: DerivativeRule) -> DerivativeRule:
    return lambda *arguments: product(-1, rule(*arguments))


def _density(name: str) -> DerivativeRule:
    return lambda *arguments: call(name, *arguments)


def _gamma_density(a: Expr, x: Expr) -> Expr:
    return call("gammaden", a, 1, 0, x)


_RULES: Mapping[tuple[str, str], DerivativeRule] = {
    ("exp", "x"): lambda x: call("exp", x),
    ("expm1", "x"): lambda x: call("exp", x),
    ("ln", "x"): inverse,
    ("log10", "x"): lambda x: product(1 / math.log(10), inverse(x)),
    ("ln1p", "x"): lambda x: inverse(total(1, x)),
    ("ln1m", "x"): lambda x: product(-1, inverse(minus(1, x))),
    ("abs", "x"): lambda x: call("cond", call("<", x, 0), -1, 1),
    ("sin", "x"): lambda x: call("cos", x),
    ("cos", "x"): lambda x: product(-1, call("sin", x)),
    ("tan", "x"): lambda x: total(1, square(call("tan", x))),
    ("atan", "x"): lambda x: inverse(total(1, square(x))),
    ("sinh", "x"): lambda x: call("cosh", x),
    ("cosh", "x"): lambda x: call("sinh", x),
    ("tanh", "x"): lambda x: product(2, call("logisticden", 0, 0.5, x)),
    ("atanh", "x"): lambda x: inverse(product(minus(1, x), total(1, x))),
    ("logit", "p"): lambda p: inverse(product(p, minus(1, p))),
    ("invlogit", "x"): lambda x: call("logisticden", 0, 1, x),
    ("cloglog", "p"): lambda p: inverse(product(-1, minus(1, p), call("ln1m", p))),
    ("invcloglog", "x"): lambda x: call("exp", minus(x, call("exp", x))),
    ("lngamma", "x"): lambda x: call("digamma", x),
    ("lnfactorial", "n"): lambda n: call("digamma", total(n, 1)),
    ("normal", "z"): _standard_density,
    ("lnnormal", "z"): lambda z: product(_standard_density(z), inverse(call("normal", z))),
    ("invnormal", "p"): lambda p: inverse(_standard_density(call("invnormal", p))),
    ("normalden", "x"): lambda *at: product(call("normalden", *at), _log_normal_slope(*at)),
    ("lnnormalden", "x"): _log_normal_slope,
    ("binormal", "h"): _binormal_edge,
    ("binormal", "k"): lambda h, k, r: _binormal_edge(k, h, r),
    ("logistic", "x"): _density("logisticden"),
    ("logistic", "m"): _negated(_density("logisticden")),
    ("cauchy", "x"): _cauchy_density,
    ("cauchy", "a"): _negated(_cauchy_density),
    ("exponential", "x"): _density("exponentialden"),
    ("weibull", "x"): _density("weibullden"),
    ("weibulltail", "x"): _negated(_density("weibullden")),
    ("gammap", "x"): _gamma_density,
    ("gammaptail", "x"): _negated(_gamma_density),
    ("chi2", "x"): lambda df, x: call("gammaden", product(0.5, df), 2, 0, x),
    ("ibeta", "x"): _density("betaden"),
    ("t", "x"): _density("tden"),
    ("ttail", "x"): _negated(_density("tden")),
    ("poisson", "m"): _negated(_density("poissonp")),
    ("poissontail", "m"): lambda m, k: call("poissonp", m, minus(k, 1)),
}
"""The derivative of each function, by its name and that of the argument."""


def slopes_of(distribution: Expr, y: Expr, symbols: Symbols, place: Span) -> tuple[Expr, Expr]:
    """Derive F′ from the left and from the right, which differ only at a kink. Errors point at `place`."""
    differentiation = _Differentiation(y, symbols, place)
    slope = differentiation.of(distribution)
    if slope == ZERO:
        raise place.error("this F only jumps with {y}, so it has no density; for a count, write mass()")
    left, right = (Limit(side, differentiation.holds_y, differentiation.of).of(slope) for side in (-1, 1))
    return left, right


class _Differentiation:
    """Symbolic differentiation in y by the chain rule, which remembers the derivative of each subexpression."""

    def __init__(self, y: Expr, symbols: Symbols, place: Span) -> None:
        self.symbols, self.place = symbols, place
        self.holds_y = Dependence(y)
        self._known = {y: ONE}

    def of(self, expression: Expr) -> Expr:
        if not self.holds_y(expression):
            return ZERO
        if expression not in self._known:
            self._known[expression] = self._derivative(expression)
        return self._known[expression]

    def _derivative(self, expression: Expr) -> Expr:
        if expression.is_Add:
            return total(*map(self.of, expression.args))
        if expression.is_Mul:
            return self._of_product(factors_of(expression))
        return self._of_power(expression) if expression.is_Pow else self._of_call(entry_of(expression), expression.args)

    def _of_product(self, factors: list[Expr]) -> Expr:
        for place, factor in enumerate(factors):
            if is_reciprocal(factor) and self.holds_y(factor):
                others = factors[:place] + factors[place + 1 :]
                constants = [other for other in others if not self.holds_y(other)]
                for outside, top in (([], others), (constants, list(filter(self.holds_y, others)))):
                    if (slope := self._of_quotient(product(*top), factor.base)) is not None:
                        return product(*outside, slope)
        return total(
            *(product(*factors[:place], self.of(factor), *factors[place + 1 :]) for place, factor in enumerate(factors))
        )

    def _of_quotient(self, top: Expr, bottom: Expr) -> Expr | None:
        """Differentiate top/bottom if the two share a term in y, and otherwise return None.

        Any multiple of the top drops out of top′ bottom − top bottom′, so it is removed from the bottom beforehand.
        """
        above, below = linear_form(top), linear_form(bottom)
        shared = next((term for term in above if term in below and self.holds_y(term)), None)
        if shared is None:
            return None
        rest = from_form(linear_form(minus(bottom, product(below[shared] / above[shared], top))).items())
        return product(
            minus(product(self.of(top), rest), product(top, self.of(rest))), build.power(bottom, build.number(-2))
        )

    def _of_power(self, power: Expr) -> Expr:
        base, exponent = power.args
        if exponent.is_Number:
            return product(exponent, build.power(base, minus(exponent, 1)), self.of(base))
        # The power itself is kept, since a shape such as (1 + b*y)^(1/b) is computed with care near b = 0.
        in_base = product(exponent, self.of(base), inverse(base))
        return product(power, total(in_base, product(self.of(exponent), call("ln", base))))

    def _of_call(self, function: Function, arguments: tuple[Expr, ...]) -> Expr:
        name = function.name
        if function.user_callable is not None:
            return total(*(self._of_user_function(function, arguments, position) for position in range(len(arguments))))
        if function.integrand is not None:
            return self._of_integral(function.integrand, arguments)
        if name == "cond":
            return self._of_branches(*arguments)
        if name in ("min", "max"):
            first, rest = arguments[0], arguments[1] if len(arguments) == 2 else call(name, *arguments[1:])
            return self._of_branches(call({"min": "<", "max": ">"}[name], first, rest), first, rest)
        if function.takes_infinity and function.decides:
            return ZERO
        terms = []
        for argument, value in zip(function.arguments.split(), arguments, strict=True):
            if self.holds_y(value):
                if (name, argument) not in _RULES:
                    advice = "; for a count, write mass()" if argument in function.discrete else ""
                    raise self.place.error(
                        f"no density can be derived with {{y}} in the {argument} of {name}(){advice}"
                    )
                terms.append(product(_RULES[name, argument](*arguments), self.of(value)))
        return total(*terms)

    def _of_integral(self, integrand: Integrand, operands: tuple[Expr, ...]) -> Expr:
        """Apply Leibniz's rule. Its terms for a jump of the integrand that moves with y are not derived."""
        ends, t = operands[:2], new_variable("t")
        body = integrand.at(t, operands)
        deciding = (operand for part in distinct_parts([body]) for operand in deciding_operands(part))
        if any(map(self.holds_y, deciding)) and any(map(self.holds_y, operands[2 : 2 + integrand.breaks])):
            raise self.place.error(
                "no density can be derived where an integrand compares its variable with {y}; make {y} an end of the "
                "integral, or state the model with density()"
            )
        terms = [
            product(sign, integrand.at(end, operands), self.of(end)) for sign, end in zip((-1, 1), ends, strict=True)
        ]
        inner = self.of(body)
        return total(*terms, ZERO if inner == ZERO else integral(t, ends, inner, self.symbols, self.place))

    def _of_branches(self, condition: Expr, yes: Expr, no: Expr) -> Expr:
        slopes = self.of(yes), self.of(no)
        return ZERO if slopes == (ZERO, ZERO) else call("cond", condition, *slopes)

    def _of_user_function(self, function: Function, arguments: tuple[Expr, ...], position: int) -> Expr:
        slope = user_function(f"{function.name}_derivative_{position + 1}", Partial(function, position))
        return product(build.apply(slope, arguments), self.of(arguments[position]))


_IF_JUST_ABOVE = {"<": "<", "<=": "<", ">": ">=", ">=": ">="}
_IF_JUST_BELOW = {"<": "<=", "<=": "<=", ">": ">", ">=": ">"}
"""These two tables say what a comparison becomes if its first operand is moved infinitesimally up, or down."""


def density_from(left: Expr, right: Expr) -> Expr:
    """Use the slope from the left if it is positive, and else that from the right, as where the support begins."""
    if left == right:
        return left
    return call("cond", call(">", call("cond", call("missing", left), 0, left), 0), left, right)


class Limit:
    """One-sided limits of expressions, as {y} is approached from the left (`side` −1) or from the right (1)."""

    def __init__(self, side: int, holds_y: Dependence, derivative: Callable[[Expr], Expr]) -> None:
        self.side, self.holds_y, self.derivative = side, holds_y, derivative
        self._known: dict[Expr, Expr] = {}

    def of(self, expression: Expr) -> Expr:
        if not expression.args or not self.holds_y(expression):
            return expression
        if expression not in self._known:
            self._known[expression] = self._limit(expression)
        return self._known[expression]

    def _limit(self, expression: Expr) -> Expr:
        name, operands = name_of(expression), expression.args
        if name == "inrange":
            return call("&", self._compared(">=", *operands[:2]), self._compared("<=", operands[0], operands[2]))
        if name in _IF_JUST_ABOVE:
            return self._compared(name, *operands)
        limits = tuple(map(self.of, operands))
        return expression if limits == operands else with_operands(expression, limits)

    def _compared(self, sign: str, first: Expr, second: Expr) -> Expr:
        """Build the limit of a comparison. Where its operands are equal, the slope of their difference decides it."""
        try:
            slope = self.of(minus(self.derivative(first), self.derivative(second)))
        except ModelError:
            slope = ZERO  # Such as floor(y), which itself says on which side a step belongs.
        operands, drift = (self.of(first), self.of(second)), product(self.side, slope)
        if not drift.is_Number:
            return call("cond", call("==", *operands), call(sign, drift, 0), call(sign, *operands))
        return call(sign if drift == ZERO else (_IF_JUST_ABOVE if drift > 0 else _IF_JUST_BELOW)[sign], *operands)
