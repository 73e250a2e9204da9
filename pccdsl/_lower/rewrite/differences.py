"""Large terms that nearly cancel: ln Γ(y + r) − ln Γ(r), r ln r − (r + y) ln(r + μ), and r^r/(r + μ)^(r + y).

Two calls whose arguments have a term in common become one, which works from the difference of the arguments.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

from pccdsl._expand.functions import Function, internal
from pccdsl._lower.rewrite import near_one
from pccdsl._lower.rewrite.algebra import Factors, Graph, Terms, in_common, merged, minus, plus, times

_LOG_GAMMA_RATIO = Function("log_gamma_ratio", "top bottom gap", None, "log_gamma_ratio", has_pole=True)
_UNLESS_NEGATIVE = internal("unless_negative")

Weights = dict[int, Terms]
"""For each argument of a function, what multiplies the function of it."""


def _take_pairs(graph: Graph, weights: Weights) -> Iterator[tuple[int, int, Terms]]:
    """Each (a, b, w) for which w × (f(a) − f(b)) is part of the sum. That much is taken out of `weights`."""
    terms = {argument: graph.terms(near_one.as_written(graph, argument)) for argument in weights}
    candidates = [
        (sum(map(graph.any_varies, minus(terms[first], terms[second]))), first, second)
        for first, second in itertools.combinations(weights, 2)
        if any(map(graph.any_varies, in_common(terms[first], terms[second])))
    ]
    # The fewer parameters are left in a difference, the surer it is to stay small.
    for _, first, second in sorted(candidates):
        shared = {
            factors: math.copysign(min(abs(size), abs(weights[second][factors])), size)
            for factors, size in weights[first].items()
            if size * weights[second].get(factors, 0) < 0
        }
        if shared:
            weights[first], weights[second] = minus(weights[first], shared), plus(weights[second], shared)
            yield first, second, shared


def _gamma_ratio(graph: Graph, name: str, top: int, bottom: int) -> int:
    gap = graph.total(minus(*(graph.terms(near_one.as_written(graph, end)) for end in (top, bottom))))
    if name == "lngamma":
        return graph.part(_LOG_GAMMA_RATIO, top, bottom, gap)
    ratio = graph.part(_LOG_GAMMA_RATIO, *(graph.part("add", end, graph.literal(1)) for end in (top, bottom)), gap)
    return graph.part(_UNLESS_NEGATIVE, graph.call("min", top, bottom), ratio)


def _quotient(graph: Graph, top: int, bottom: int) -> int:
    top, bottom = (near_one.as_written(graph, end) for end in (top, bottom))
    return graph.product(1, ((top, 1), (bottom, -1)))


def _difference(graph: Graph, name: str, top: int, bottom: int) -> int:
    if name != "ln":
        return _gamma_ratio(graph, name, top, bottom)
    # Two negative numbers have a positive quotient, but the model as written is not valid there.
    return graph.part(_UNLESS_NEGATIVE, bottom, near_one.log(graph, _quotient(graph, top, bottom)))


def _calls(graph: Graph, factors: Factors, *names: str) -> list[int]:
    return [base for base, power in factors if power == 1 and graph.varies[base] and graph.is_call(base, *names)]


def in_sum(graph: Graph, position: int) -> int:
    # An inner sum, such as a log beta function from let(), may have better partners out here than among its own terms.
    terms, has_changed = graph.terms(position, unpaired=True), False
    for name in ("lngamma", "lnfactorial", "ln"):
        weights: Weights = defaultdict(dict)
        others: Terms = {}
        for factors, coefficient in terms.items():
            if calls := _calls(graph, factors, name):
                argument = graph.parts[calls[0]].operands[0]
                weight = graph.terms(graph.product(coefficient, merged(*factors, (calls[0], -1))))
                weights[argument] = plus(weights[argument], weight)
            else:
                others[factors] = coefficient
        paired = [(weight, _difference(graph, name, *ends)) for *ends, weight in _take_pairs(graph, weights)]
        if paired:
            unpaired = [(weight, graph.call(name, argument)) for argument, weight in weights.items() if weight]
            terms, has_changed = others, True
            for weight, call in paired + unpaired:
                coefficient, factors = graph.factors(graph.total(weight))
                terms = plus(terms, {merged(*factors, (call, 1)): coefficient})
    if not has_changed:
        return position
    result = graph.part("add", graph.total(terms))
    graph.before_pairing[result] = position
    return result


def in_product(graph: Graph, position: int) -> int:
    coefficient, factors = graph.factors(position)
    rewritten = _with_powers_paired(graph, _with_gamma_functions_joined(graph, factors))
    return position if rewritten == factors else graph.product(coefficient, rewritten)


def _with_gamma_functions_joined(graph: Graph, factors: Factors) -> Factors:
    """exp(lngamma(a))/exp(lngamma(b)), as the language has no Γ of its own."""

    def holds_gamma(exponent: int) -> bool:
        return any(_calls(graph, term, "lngamma", "lnfactorial") for term in graph.terms(exponent, unpaired=True))

    joined = [
        (base, power)
        for base, power in factors
        if graph.is_call(base, "exp") and holds_gamma(graph.parts[base].operands[0])
    ]
    if len(joined) < 2:
        return factors
    exponent = graph.part(
        "add", *(graph.product(power, ((graph.parts[base].operands[0], 1),)) for base, power in joined)
    )
    return merged(
        *(factor for factor in factors if factor not in joined), (graph.call("exp", in_sum(graph, exponent)), 1)
    )


def _with_powers_paired(graph: Graph, factors: Factors) -> Factors:
    exponents: Weights = defaultdict(dict)
    others = []
    for factor, power in factors:
        kind, operands, _ = graph.parts[factor]
        if kind == "pow" and all(graph.varies[operand] for operand in operands):
            exponents[operands[0]] = plus(exponents[operands[0]], times(graph.terms(operands[1]), power))
        else:
            others.append((factor, power))
    paired = []
    for top, bottom, exponent in _take_pairs(graph, exponents):
        paired.append(near_one.power(graph, _quotient(graph, top, bottom), graph.total(exponent)))
        paired.append(graph.part(_UNLESS_NEGATIVE, bottom, graph.literal(1)))
    if not paired:
        return factors
    unpaired = [graph.part("pow", base, graph.total(exponent)) for base, exponent in exponents.items() if exponent]
    return merged(*others, *((factor, 1) for factor in paired + unpaired))
