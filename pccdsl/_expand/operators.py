"""Expansion of what stands outside braces: operators, calls and columns, with advice where they are misread."""

from __future__ import annotations

import inspect
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

from pccdsl._errors import counted, respelling
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import ALIASES, FUNCTIONS, Function
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._syntax.parser import Node

Expand = Callable[[Node], Expr]
CONSTRUCTS = ("cond", "cubicspline", "pick", "sum", "prod")
STATISTICS = ("cdf", "density", "hazard", "quantile", "mean", "censoredmean", "average", "root")
"""The constructs of expressions about a fit. Their names are not reserved, so one that the user defines wins."""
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
        if name in CONSTRUCTS or name in definitions or name in ("prob", "integral", *STATISTICS):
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


# Warnings where a text could be read in two ways.

_PRECEDENCE = {"|": 0, "&": 1, "+": 3, "-": 3, "*": 4, "/": 4, "^": 6}
_COMPARISON, _SIGN, _NOT, _ATOM = 2, 5, 7, 8
_STATA_ORDER = ("!=", ">", "<", "<=", ">=", "==")
"""Comparisons, first evaluated first, as `help operators` lists them."""


def _precedence(node: Node) -> int:
    if node.kind == "chain":
        return _PRECEDENCE.get(node.word, _COMPARISON)
    if node.kind == "prefix":
        return _SIGN if node.word in "+-" else _NOT
    return _ATOM


def pasted_reading_differs(parent: Node, position: int, branch: Node) -> bool:
    """Whether pasting a {cond()}'s branch into its parent as text, as pccfit does, would regroup the operands."""
    outer, inner = _precedence(parent), _precedence(branch)
    if parent.kind == "prefix":
        return parent.word != "+" and inner < (_PRECEDENCE["*"] if parent.word == "-" else _SIGN)
    if inner == _SIGN:
        return outer > _SIGN and position < len(parent.children) - 1
    before = parent.words[position - 1] if position else ""
    return inner < outer or (inner == outer and before not in ("", "+", "*", "&", "|"))


def pasting_warning(parent: Node, position: int, branch: Node) -> str:
    construct = parent.children[position].span
    before = parent.span.text[: construct.start - parent.span.start]
    after = parent.span.text[construct.end - parent.span.start :]
    ours, theirs = (" ".join(f"{before}{text}{after}".split()) for text in (f"({branch.span.text})", branch.span.text))
    message = f"this is read as {ours}, but pccfit would read {theirs}; put the branch in parentheses to settle it"
    return str(construct.error(message))


def chain_warning(chain: Node) -> str | None:
    """For a run of powers or of comparisons that has no parentheses."""
    if len(chain.words) < 2:
        return None
    if chain.word == "^":
        return str(chain.span.error("a^b^c is read as (a^b)^c, as in Stata; add parentheses to settle it"))
    if _precedence(chain) != _COMPARISON:
        return None
    signs = [ALIASES.get(word, word) for word in chain.words]
    for first, second in itertools.pairwise(signs):
        ours = f"a {first} b {second} c is read as (a {first} b) {second} c"
        if not {first, second} & {"==", "!="}:
            problem = f"{ours}, which compares 0 or 1 with c; for a range, write a {first} b & b {second} c"
            return str(chain.span.error(problem))
        if _STATA_ORDER.index(second) < _STATA_ORDER.index(first):
            problem = f"{ours}, but Stata's manual has a {first} (b {second} c); add parentheses to settle it"
            return str(chain.span.error(problem))
    return None


# Advice for a function that Stata or R has and this language has not.
#
# The nearest spelling is a poor guide here: cauchyden is near cauchy, and a model with that in its place still fits.

FORMULAS = {
    "dnorm": "normalden(x, m, s)",
    "pnorm": "normal((x - m)/s)",
    "qnorm": "m + s*invnormal(p)",
    "dlnorm": "normalden(ln(x), m, s)/x",
    "plnorm": "normal((ln(x) - m)/s)",
    "dlogis": "logisticden(m, s, x)",
    "plogis": "logistic(m, s, x)",
    "invlogistic qlogis": "m + s*logit(p)",
    "cauchyden dcauchy": "1/(_pi*b*(1 + ((x - a)/b)^2))",
    "pcauchy": "cauchy(a, b, x)",
    "invcauchy qcauchy": "a + b*tan(_pi*(p - 0.5))",
    "invexponential": "-b*ln1m(p)",
    "dexp": "exponentialden(1/rate, x)",
    "pexp": "exponential(1/rate, x)",
    "dweibull": "weibullden(a, b, x)",
    "pweibull": "weibull(a, b, x)",
    "invweibull qweibull": "b*(-ln1m(p))^(1/a)",
    "dgamma": "gammaden(a, 1/rate, 0, x)",
    "pgamma": "gammap(a, rate*x)",
    "dbeta": "betaden(a, b, x)",
    "pbeta": "ibeta(a, b, x)",
    "chi2den dchisq": "gammaden(df/2, 2, 0, x)",
    "pchisq": "chi2(df, x)",
    "dt": "tden(df, x)",
    "pt": "t(df, x)",
    "dpois": "poissonp(m, k)",
    "ppois": "poisson(m, k)",
    "dbinom": "binomialp(n, k, p)",
    "pbinom": "binomial(n, k, p)",
    "dnbinom": "nbinomialp(n, k, p)",
    "pnbinom": "nbinomial(n, k, p)",
    "nbinomialtail": "1 - ibeta(n, k, p)",
    "gamma": "exp(lngamma(x))",
    "beta": "exp(lnbeta(a, b))",
    "factorial": "exp(lnfactorial(n))",
    "choose": "comb(n, k)",
    "arcsin asin": "2*atan(x/(1 + sqrt(1 - x^2)))",
    "arccos acos": "_pi/2 - 2*atan(x/(1 + sqrt(1 - x^2)))",
    "arcsinh asinh": "cond(x < 0, -ln(sqrt(x^2 + 1) - x), ln(sqrt(x^2 + 1) + x))",
    "arccosh acosh": "ln(a + sqrt(a^2 - 1)), for the argument a",
    "arctan2 atan2": "cond(b == 0 & a < 0, _pi, 2*atan(b/(sqrt(a^2 + b^2) + a))), for the arguments (b, a)",
    "log2": "ln(x)/ln(2)",
    "pow": "a^b",
    "clip": "min(max(x, a), b)",
    "erf": "2*normal(x*sqrt(2)) - 1",
    "erfc": "2*normal(-x*sqrt(2))",
    "laplace": "cond(x < m, exp((x - m)/b)/2, 1 - exp((m - x)/b)/2), for the arguments (m, b, x)",
    "laplaceden": "exp(-abs(x - m)/b)/(2*b)",
    "F": "ibeta(a/2, b/2, a*x/(a*x + b)), for the arguments (a, b, x)",
    "Ftail": "ibeta(b/2, a/2, b/(a*x + b)), for the arguments (a, b, x)",
    "weibullph": "weibull(a, b^(-1/a), x)",
}
_BY_NAME = {name: formula for names, formula in FORMULAS.items() for name in names.split()}
_SYNONYMS = {
    "normal": "norm normprob",
    "normalden": "normd normden",
    "invnormal": "invnorm",
    "binormal": "binorm",
    "binomialtail": "Binomial",
    "lnfactorial": "lnfact lfactorial",
    "lngamma": "lgamma gammaln loggamma",
    "lnbeta": "lbeta betaln",
    "invlogit": "expit sigmoid inv_logit",
    "atan": "arctan",
    "atanh": "arctanh",
    "ceil": "ceiling",
    "cond": "ifelse",
    "min": "pmin",
    "max": "pmax",
}
"""The names of the language's functions in older versions of Stata, and in R, SciPy and Stan."""
_BY_SYNONYM = {other: name for name, others in _SYNONYMS.items() for other in others.split()}
_IN_R = r"(norm|lnorm|logis|cauchy|exp|weibull|gamma|beta|chisq|t|f|pois|binom|nbinom|geom|hyper|unif)(al|ial|son)?"
_KINDS = {
    "inverse": rf"inv.+|.+(inv|ppf|quantile)|q{_IN_R}",
    "density": rf".+(den|dens|density|pdf|pmf)|d{_IN_R}",
    "upper tail": r".+(tail|_?sf|surv)",
}


def _kind(name: str) -> str | None:
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, name.casefold())), None)


def advice_for(name: str, known: Iterable[str], distributions: Iterable[str]) -> str:
    """The tail of the message for an unknown function. `distributions` are the known distribution functions."""
    if name in _BY_NAME:
        return f"; write it as {_BY_NAME[name]}"
    if name == "I":
        return "; brackets alone do that, so R's I(x^2) is (x^2)"
    if name.startswith("ln") and name[2:] in _BY_NAME:
        return f"; write it as ln({_BY_NAME[name[2:]]})"
    if name in _BY_SYNONYM:
        return f"; did you mean '{_BY_SYNONYM[name]}'?"
    if name.endswith("tail") and (stem := name.removesuffix("tail")) in distributions:
        return f"; write it as 1 - {stem}(…), which keeps its digits"
    kind = _kind(name)
    hint = respelling(name, [candidate for candidate in known if kind in (None, _kind(candidate))])
    return hint or f"; the language has no such {kind or 'function'}: write out its formula"
