"""Quotients that tend to 0/0: (exp(b t) − 1)/b, (x^b − 1)/b, ln(1 + b x)/b and (1 + b x)^(1/b), as b goes to 0.

An accurate numerator is not enough, as each derivative of the quotient cancels once more. So near 0 the divisor is
cancelled by hand: exp(u) − 1 is u times a power series in u, and so is ln(1 + u). That holds at b = 0 too.
"""

from __future__ import annotations

from typing import NamedTuple

from pccdsl._expand.functions import Function, internal
from pccdsl._lower.rewrite import near_one
from pccdsl._lower.rewrite.algebra import Factors, Graph, Terms, merged, minus, plus, times

_SUITS_SERIES, _EXPM1_OVER_X, _LN1P_OVER_X = map(internal, ("suits_series", "expm1_over_x", "ln1p_over_x"))


class _Vanishing(NamedTuple):
    """coefficient × factors × u × series(u)."""

    u: Terms
    series: Function
    coefficient: float = 1.0
    factors: Factors = ()


class _NearZero(NamedTuple):
    """Where `test` holds, `value` is a numerator over the divisor to this power."""

    test: int
    value: int
    power: int


def _exponent(graph: Graph, factors: Factors, divisor: int) -> Terms | None:
    """The u for which a product of exponentials and powers is exp(u)."""
    total: Terms = {}
    for factor, power in factors:
        kind, operands, _ = graph.parts[factor]
        if graph.is_call(factor, "exp"):
            total = plus(total, times(graph.terms(operands[0], divisor), power))
        elif kind == "pow":
            total = plus(total, times(graph.terms(operands[1], divisor), power, (near_one.log(graph, operands[0]), 1)))
        else:
            return None
    return total


def _as_vanishing(graph: Graph, numerator: int, divisor: int) -> _Vanishing | None:
    kind, operands, _ = graph.parts[numerator]
    if graph.is_call(numerator, "expm1"):
        return _Vanishing(graph.terms(operands[0], divisor), _EXPM1_OVER_X)
    if graph.is_call(numerator, "ln1p", "ln1m"):
        return _Vanishing(times(graph.terms(operands[0], divisor), -1 if kind.name == "ln1m" else 1), _LN1P_OVER_X)
    if graph.is_call(numerator, "ln") and (distance := near_one.distance_from_one(graph, operands[0])):
        size, below = graph.factors(distance.bottom)
        return _Vanishing(times(distance.top, 1 / size, *((base, -power) for base, power in below)), _LN1P_OVER_X)
    terms = graph.terms(numerator)
    if len(terms) != 2 or sum(terms.values()) != 0:
        return None
    first, second = sorted(terms, key=len, reverse=True)
    # a − b is b × (a/b − 1).
    u = _exponent(graph, merged(*first, *((base, -power) for base, power in second)), divisor)
    return None if u is None else _Vanishing(u, _EXPM1_OVER_X, terms[first], second)


def _near_zero(graph: Graph, numerator: int, factors: Factors) -> tuple[int, _NearZero] | None:
    """A divisor among the factors with which the numerator vanishes, and their quotient."""
    if not (graph.parts[numerator].kind == "add" or graph.is_call(numerator, "expm1", "ln", "ln1p", "ln1m")):
        return None
    for divisor, power in factors:
        vanishing = _as_vanishing(graph, numerator, divisor) if power < 0 and graph.varies[divisor] else None
        if vanishing is None or not vanishing.u:
            continue
        cancelled = min(-power, *(dict(term).get(divisor, 0) for term in vanishing.u))
        if cancelled > 0:
            u, reduced = graph.total(vanishing.u), graph.total(times(vanishing.u, 1, (divisor, -cancelled)))
            product = merged(*vanishing.factors, (reduced, 1), (graph.part(vanishing.series, u), 1))
            test = graph.part(_SUITS_SERIES, u)
            return divisor, _NearZero(test, graph.product(vanishing.coefficient, product), cancelled)
    return None


def in_product(graph: Graph, position: int) -> int:
    coefficient, factors = graph.factors(position)
    for numerator, power in factors:
        side = 1 if power > 0 else -1  # The quotient may be upside down, as in b/(exp(b) − 1).
        if vanishing := _near_zero(graph, numerator, tuple((base, side * count) for base, count in factors)):
            divisor, near = vanishing
            as_written = graph.product(1, ((numerator, 1), (divisor, -near.power)))
            quotient = graph.call("cond", near.test, near.value, as_written)
            rest = merged(*factors, (numerator, -side), (divisor, side * near.power))
            return in_product(graph, graph.product(coefficient, merged(*rest, (quotient, side))))
    return position


def in_power(graph: Graph, position: int) -> int:
    base, exponent = graph.parts[position].operands
    coefficient, factors = graph.factors(exponent)
    quotient = _near_zero(graph, graph.call("ln", base), factors)
    if quotient is None:
        return position
    divisor, near = quotient
    log = graph.product(coefficient, merged(*factors, (divisor, near.power), (near.value, 1)))
    return graph.call("cond", near.test, graph.call("exp", log), position)


def in_sum(graph: Graph, position: int) -> int:
    """The quotient written as two, as in exp(b*t)/b − 1/b."""
    terms = graph.terms(position)
    for factors, coefficient in terms.items():
        for growth, power in factors:
            rest = merged(*factors, (growth, -1))
            if power == 1 and rest and terms.get(rest) == -coefficient:
                numerator = graph.part("add", growth, graph.literal(-1))
                if _near_zero(graph, numerator, rest):
                    joined = in_product(graph, graph.product(coefficient, merged(*rest, (numerator, 1))))
                    others = minus(terms, {factors: coefficient, rest: -coefficient})
                    return in_sum(graph, graph.total(plus(others, {((joined, 1),): 1})))
    return position
