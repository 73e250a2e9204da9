"""Warnings where a text could be read in two ways, and advice for functions that only Stata or R has."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Iterable

from pccdsl._errors import suggestion
from pccdsl._expand.functions import ALIASES
from pccdsl._syntax.tree import Node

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
}
_BY_NAME = {name: formula for names, formula in FORMULAS.items() for name in names.split()}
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
    kind = _kind(name)
    if kind is None:
        return suggestion(name, known)
    if kind == "upper tail" and (stem := name.removesuffix("tail")) in distributions:
        return f"; write it as 1 - {stem}(…), which keeps its digits"
    # Only a slip of a letter or two: invchi2 is no misspelling of invlogit, nor weibullphden of weibullden.
    candidates = [candidate for candidate in known if _kind(candidate) == kind and len(candidate) >= len(name) - 1]
    alike = difflib.get_close_matches(name.casefold(), candidates, 1, 0.85)
    return suggestion(name, alike) or f"; the language has no such {kind}: write out its formula"
