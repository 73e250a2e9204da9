"""Definite integrals as calls: what is free of the variable is taken out, and the break points are solved for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import sympy

from pccdsl._expand import build
from pccdsl._expand.algebra import ONE, ZERO, call, inverse, minus, name_of, product, total
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import Function, deciding_operands, entry_of
from pccdsl._expand.printing import as_text
from pccdsl._expand.structure import Signs, factors_of, linear_form
from pccdsl._expand.substitution import Dependence, Integrand, variable, with_operands
from pccdsl._expand.symbols import Symbols, distinct_parts
from pccdsl._syntax.source import Span

_EDGES_OF_SUPPORT: dict[str, tuple[str | float, ...]] = {
    **dict.fromkeys(("weibull", "weibullden", "weibulltail", "gammaden"), ("g",)),
    **dict.fromkeys(("exponential", "exponentialden", "gammap", "gammaptail", "chi2"), (0.0,)),
    **dict.fromkeys(("ibeta", "betaden"), (0.0, 1.0)),
}
"""The values of their last argument at which these functions are not smooth: numbers, or other arguments by name."""


def integrand_of(part: Expr) -> Integrand | None:
    return entry_of(part).integrand if part.is_Function else None


def has_moving_break(part: Expr) -> bool:
    """Say whether this is an integral with a break point that is no plain number."""
    integrand = integrand_of(part)
    return integrand is not None and not all(point.is_Number for point in part.args[2 : 2 + integrand.breaks])


def nesting_of(expression: Expr) -> int:
    """Count the integrals that stand within each other, and so multiply each other's cost."""
    integrands = filter(None, map(integrand_of, distinct_parts([expression])))
    return max((1 + nesting_of(integrand.body) for integrand in integrands), default=0)


def integral(
    t: Expr, ends: Sequence[Expr], body: Expr, symbols: Symbols, place: Span, has_a_finite_end: bool = False
) -> Expr:
    """Build the integral of `body` over the symbol `t`. `has_a_finite_end` says so of ends that are no numbers."""
    holds_t = Dependence(t)
    points, has_hidden_jumps = break_points(t, body, symbols, place)
    values = [build.value_of(end) for end in ends]
    if not (has_a_finite_end or any(value is not None and math.isfinite(value) for value in values)):
        points.append(ZERO)  # No piece may be endless both ways.
    points = [point for point in dict.fromkeys(points) if all(linear_form(minus(point, end)) for end in ends)]
    outside, inside = _factors_apart(body, holds_t, Signs(symbols))
    arguments: dict[Expr, Expr] = {t: variable(0)}
    closed = _in_own_symbols(build.multiply(inside), holds_t, arguments, {})
    is_endless = any(value is not None and math.isinf(value) for value in values)
    calls = (part for part in distinct_parts([body]) if part.is_Function and holds_t(part))
    has_logarithms = any(name_of(call).startswith(("ln", "log")) for call in calls)
    function = _function_of(Integrand(closed, len(points), is_endless, has_hidden_jumps, has_logarithms))
    return build.multiply([*outside, function.symbolic(*ends, *points, *list(arguments)[1:], evaluate=False)])


@lru_cache(maxsize=1024)
def _function_of(integrand: Integrand) -> Function:
    """Equal integrands share one function, so that categories that differ only in its arguments fold into one."""
    return Function("integral", "", None, "integral", variadic=True, takes_infinity=True, integrand=integrand)


def _factors_apart(body: Expr, holds_t: Dependence, signs: Signs) -> tuple[list[Expr], list[Expr]]:
    """Split a product into the factors without t and those with it. Each argument less makes derivatives cheaper."""
    outside, inside = [], []
    for factor in factors_of(body):
        terms = factor.args[0].args if name_of(factor) == "exp" and factor.args[0].is_Add else ()
        if holds_t(factor) and (constant := [term for term in terms if not holds_t(term)]):
            outside.append(call("exp", build.add(constant)))
            inside.append(call("exp", build.add(list(filter(holds_t, terms)))))
        elif holds_t(factor) and factor.is_Pow and factor.base.is_Mul and not holds_t(factor.exp):
            scales = [each for each in factor.base.args if not holds_t(each) and signs.is_positive(each)]
            outside += [build.power(build.multiply(scales), factor.exp)] if scales else []
            inside.append(
                build.power(build.multiply([each for each in factor.base.args if each not in scales]), factor.exp)
            )
        else:
            (inside if holds_t(factor) else outside).append(factor)
    return outside, inside


def _in_own_symbols(part: Expr, holds_t: Dependence, arguments: dict[Expr, Expr], done: dict[Expr, Expr]) -> Expr:
    """Replace each part without t by an argument, and add it to `arguments`.

    Products, powers and exponentials stay, so that lowering still sees what cancels and what is a logarithm.
    """
    if part.is_Number:
        return part
    is_kept = part.is_Mul or (part.is_Pow and part.exp.is_Number) or name_of(part) == "exp"
    if part.is_Symbol or not (holds_t(part) or is_kept):
        return arguments.setdefault(part, variable(len(arguments)))
    if part not in done:
        operands = list(part.args)
        constant = [term for term in operands if not (holds_t(term) or term.is_Number)] if part.is_Add else []
        if len(constant) > 1:
            operands = [build.add(constant), *(term for term in operands if term not in constant)]
        done[part] = with_operands(part, tuple(_in_own_symbols(each, holds_t, arguments, done) for each in operands))
    return done[part]


# The points at which an integrand is not smooth.


def break_points(t: Expr, body: Expr, symbols: Symbols, place: Span) -> tuple[list[Expr], bool]:
    """List the values of t at which the body may jump or have a kink, and say whether there may be others.

    A point too many does no harm. One that is not found is left to the halving of panels. But that cannot follow it as
    it moves with a parameter, so the derivatives would be wrong, and such an integrand is refused.
    """
    holds_t, points, has_hidden_jumps = Dependence(t), [], False
    for part in filter(holds_t, distinct_parts([body])):
        for difference, is_certain in _vanishing_at_breaks(part):
            if not holds_t(difference):
                continue
            if (found := _solved(difference, ZERO, t, holds_t)) is not None:
                points += found
            elif is_certain and symbols.holds_parameter(difference):
                shown = as_text(part).replace(str(t), t.name)[:100]
                raise place.error(
                    f"the integrand is not smooth where {shown} changes over, and that place cannot be solved for, "
                    f"though it depends on a parameter. Compare {{{t.name}}} itself with something that is free of it"
                )
            else:
                has_hidden_jumps |= is_certain
        has_hidden_jumps |= _is_rounded(part, holds_t)
    return points, has_hidden_jumps


def _is_rounded(part: Expr, holds_t: Dependence) -> bool:
    """Say whether this call rounds something that holds t, and so jumps at evenly spaced points."""
    if not part.is_Function or name_of(part) == "sign":
        return False
    rounded = part.args if name_of(part) == "mod" else deciding_operands(part) if entry_of(part).discrete else ()
    return any(map(holds_t, rounded))


def _vanishing_at_breaks(part: Expr) -> Iterator[tuple[Expr, bool]]:
    """Yield expressions that are 0 where this part is not smooth, each with whether it is sure to change over there.

    The argument of a distribution may well stay within its support.
    """
    name, operands = name_of(part), part.args
    if name in ("<", "<=", ">", ">=", "inrange"):
        yield from ((minus(operands[0], other), True) for other in operands[1:])
    elif name in ("min", "max"):
        yield from ((minus(one, other), True) for at, one in enumerate(operands) for other in operands[:at])
    elif name in ("abs", "sign"):
        yield operands[0], True
    elif name in _EDGES_OF_SUPPORT:
        by_name: dict[str | float, Expr] = dict(zip(entry_of(part).arguments.split(), operands, strict=True))
        yield from ((minus(operands[-1], by_name.get(edge, edge)), False) for edge in _EDGES_OF_SUPPORT[name])
    elif integrand := integrand_of(part):
        yield from ((minus(point, end), False) for point in operands[2 : 2 + integrand.breaks] for end in operands[:2])


def _solved(part: Expr, value: Expr, t: Expr, holds_t: Dependence) -> list[Expr] | None:
    """Solve part = value for t by undoing one operation after another. Return None where that cannot be done."""
    if (line := _as_a_line(part, t, holds_t)) is not None:
        return [_quotient(minus(value, line[0]), line[1])]
    inner, others = list(filter(holds_t, part.args)), [each for each in part.args if not holds_t(each)]
    if len(inner) != 1:
        return None
    name = name_of(part)
    if part.is_Add:
        values = [minus(value, total(*others))]
    elif part.is_Mul:
        values = [ZERO if value == ZERO else _quotient(value, product(*others))]
    elif part.is_Pow and inner[0] is part.base:
        root = _if_positive(size := call("abs", value), build.power(size, inverse(part.exp)))
        values = [root, product(-1, root)] if part.exp.is_Integer else [root]
    elif name == "exp":
        values = [_if_positive(value, call("ln", value))]
    elif name == "ln":
        values = [call("exp", value)]
    elif name in ("abs", "min", "max"):
        values = [value, product(-1, value)] if name == "abs" else [value]
    else:
        return None
    found = [_solved(inner[0], each, t, holds_t) for each in values]
    return None if None in found else [point for points in found for point in points or ()]


def _as_a_line(part: Expr, t: Expr, holds_t: Dependence) -> tuple[Expr, Expr] | None:
    """Return the intercept and the slope of an expression that is linear in t."""
    if part == t or not holds_t(part):
        return (ZERO, ONE) if part == t else (part, ZERO)
    if part.is_Add:
        lines = [line for term in part.args if (line := _as_a_line(term, t, holds_t)) is not None]
        if len(lines) == len(part.args):
            return total(*(intercept for intercept, _ in lines)), total(*(slope for _, slope in lines))
    elif part.is_Mul and len(inner := list(filter(holds_t, part.args))) == 1:
        others = [factor for factor in part.args if not holds_t(factor)]
        if (line := _as_a_line(inner[0], t, holds_t)) is not None:
            return product(*others, line[0]), product(*others, line[1])
    return None


def _quotient(top: Expr, bottom: Expr) -> Expr:
    """Where there is no solution any point will do, but it must have a derivative."""
    if bottom.is_Number:
        return ZERO if bottom == ZERO else build.divide(top, bottom) if top.is_Number else product(top, inverse(bottom))
    return ZERO if top == ZERO else call("cond", call("==", bottom, 0), 0, product(top, inverse(bottom)))


def _if_positive(value: Expr, point: Expr) -> Expr:
    if value.is_Number:
        return point if float(value) > 0 else ZERO
    return call("cond", call(">", value, 0), point, 0)


def new_variable(name: str) -> Expr:
    """Make a variable of integration that equals no other symbol."""
    return sympy.Dummy(name)
