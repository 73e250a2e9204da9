"""Expansion of what stands outside braces: operators, calls and columns."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from pccdsl._errors import counted
from pccdsl._expand import build
from pccdsl._expand.advice import advice_for
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import FUNCTIONS, Function
from pccdsl._expand.inputs import Input
from pccdsl._expand.symbols import Symbols
from pccdsl._syntax.tree import Node

Expand = Callable[[Node], Expr]
CONSTRUCTS = ("cond", "cubicspline", "pick", "sum", "prod")
STATISTICS = ("cdf", "quantile", "mean")
_MISSING_TESTS = {"==": True, "=": True, ">=": True, "!=": False, "~=": False, "<": False}


def arithmetic(node: Node, expand: Expand, keep_order: bool) -> Expr:
    """With `keep_order`, constants are not collected and brackets stay, so that rounding happens as written."""
    add, multiply = build.sum_and_product(keep_order)
    result, *operands = [expand(child) for child in node.children]
    pairs = list(zip(node.words, operands, strict=True))
    if node.word in ("+", "-"):
        return add([result, *(term if sign == "+" else multiply([build.number(-1), term]) for sign, term in pairs)])
    if node.word == "^":
        result = reduce(build.power, operands, result)
        # Among factors, a bare power of −1 stands for a division, and a*b^-1 is not always a/b.
        return multiply([build.number(1), result]) if keep_order and result.is_Pow and result.exp == -1 else result
    factors = [result]
    for sign, factor in pairs:
        if sign == "*":
            factors.append(factor)
        elif all(factor.is_Number for factor in factors) and (factor.is_Number or not keep_order):
            factors = [build.divide(build.multiply(factors), factor)]
        else:
            factors.append(build.reciprocal(factor))
    return factors[0] if len(factors) == 1 else multiply(factors)


def logic(node: Node, expand: Expand, symbols: Symbols) -> Expr:
    """Comparisons, & and |."""
    if {"text", "missing"} & {child.kind for child in node.children} and len(node.children) == 2:
        return _special_comparison(node, expand, symbols)
    result, *operands = [expand(child) for child in node.children]
    for sign, operand in zip(node.words, operands, strict=True):
        result = build.apply(FUNCTIONS[sign], [result, operand])
    return result


def _special_comparison(node: Node, expand: Expand, symbols: Symbols) -> Expr:
    """`site == "north"`, and Stata's `x < .`."""
    subject, other = sorted(node.children, key=lambda child: child.kind in ("text", "missing"))
    if other.kind == "missing" and node.word in _MISSING_TESTS and subject is node.children[0]:
        test, affirmed = _is_missing(subject, expand, symbols), _MISSING_TESTS[node.word]
        if subject.kind == "column" and node.word not in ("<", ">="):
            symbols.equated_with_missing.setdefault(subject.word, node.span)
    elif other.kind == "text" and node.word in ("==", "=", "!=", "~="):
        test, affirmed = _equals_text(subject, other, expand, symbols), node.word in ("==", "=")
    else:
        return expand(other)
    return test if affirmed else build.apply(FUNCTIONS["!"], [test])


def _equals_text(subject: Node, text: Node, expand: Expand, symbols: Symbols) -> Expr:
    if subject.kind != "column" or text.kind != "text":
        raise subject.span.error('a text is compared with a column, as in site == "north"')
    value = text.word.strip('"').strip()
    if not value:
        return _is_missing(subject, expand, symbols)
    return symbols.read(Input(subject.word, "equals", value), subject.span)


def _is_missing(node: Node, expand: Expand, symbols: Symbols) -> Expr:
    if node.kind == "column":
        symbols.tested_for_missing.add(node.word)
        return symbols.read(Input(node.word, "missing"), node.span)
    return _tested(expand(node), symbols)


def _tested(subject: Expr, symbols: Symbols) -> Expr:
    inputs = symbols.symbols_in(subject) & symbols.inputs.keys()
    symbols.tested_for_missing.update(symbols.inputs[symbol].column for symbol in inputs)
    return build.apply(FUNCTIONS["missing"], [subject])


def _any_of(tests: Sequence[Expr]) -> Expr:
    if len(tests) == 1:
        return tests[0]
    return build.apply(FUNCTIONS["|"], [_any_of(tests[: len(tests) // 2]), _any_of(tests[len(tests) // 2 :])])


def call(node: Node, function: Function, expand: Expand, expand_in_order: Expand, symbols: Symbols) -> Expr:
    given = node.children
    if function.name == "cond":
        return _cond(expand_in_order(given[0]), given, expand, symbols)
    if function.decides:
        expand = expand_in_order
    if function.name == "missing":
        return _any_of([_is_missing(child, expand, symbols) for child in given])
    if function.name == "inlist" and given[1].kind == "text":
        return _any_of([_equals_text(given[0], text, expand, symbols) for text in given[1:]])
    arguments = [expand(child) for child in given]
    if len(arguments) in function.short:
        parts = function.short[len(arguments)]
        arguments = [arguments[part] if isinstance(part, int) else build.number(part) for part in parts]
    for name, argument in zip(function.arguments.split(), arguments, strict=False):
        if name in function.discrete and symbols.holds_parameter(argument):
            raise node.span.error(
                f"the argument {name} of {signature(function)} may not hold a parameter: there is no derivative in it"
            )
    result = build.apply(function, arguments)
    for name, argument in zip(function.arguments.split(), arguments, strict=False):
        if name in function.counts and not argument.is_Integer:
            symbols.counts[result, argument] = (f"the argument {name} of {signature(function)}", node.span)
    return result


def _cond(condition: Expr, given: Sequence[Node], expand: Expand, symbols: Symbols) -> Expr:
    value = build.value_of(condition)
    if value is not None:
        if math.isnan(value):
            return expand(given[3]) if len(given) == 4 else condition
        return expand(given[1 if value else 2])
    chosen = build.apply(FUNCTIONS["cond"], [condition, expand(given[1]), expand(given[2])])
    if len(given) == 3:
        return chosen
    return build.apply(FUNCTIONS["cond"], [_tested(condition, symbols), expand(given[3]), chosen])


def signature(function: Function) -> str:
    return f"{function.name}({', '.join(function.arguments.split())}{', …' if function.variadic else ''})"


def check_call(node: Node, functions: Mapping[str, Function], definitions: Mapping[str, object]) -> None:
    name, count = node.word, len(node.children)
    if name not in functions:
        if name in CONSTRUCTS or name in definitions or name in ("prob", *STATISTICS):
            raise node.span.error(f"{name}(…) goes in braces: {{{name}(…)}}")
        known = list(filter(str.isidentifier, functions))
        advice = advice_for(name, known, [candidate for candidate in known if functions[candidate].log_tail])
        raise node.span.error(f"unknown function '{name}'{advice}")
    function = functions[name]
    if function.user_callable is not None:
        try:
            inspect.signature(function.user_callable).bind(*range(count))
        except TypeError:
            raise node.span.error(f"your function {name} cannot be called with {counted(count, 'argument')}") from None
        except ValueError:
            pass  # Some compiled callables have no signature to check.
        return
    full = len(function.arguments.split())
    allowed = sorted({full, *function.short, *([4] if name == "cond" else [])})
    if count not in allowed and not (function.variadic and count > full):
        wanted = f"{full} or more" if function.variadic else " or ".join(map(str, allowed))
        raise node.span.error(f"{signature(function)} takes {wanted} argument{'s' * (wanted != '1')}, not {count}")
