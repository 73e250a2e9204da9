"""Facts about the expanded expressions that save work or digits, or that hint at several maxima."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import sympy

from pccdsl import _limits
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import entry_of
from pccdsl._expand.symbols import Symbols, distinct_parts

Form = dict[Expr, float]


def factors_of(expression: Expr) -> list[Expr]:
    """Those of products within products too. Anything else is its own only factor."""
    return [part for factor in expression.args for part in factors_of(factor)] if expression.is_Mul else [expression]


def linear_form(expression: Expr) -> Form:
    """The expression as a sum of constants times other things. The constant term has the key 1."""
    form: Form = defaultdict(float)
    pending = [(1.0, expression)]
    while pending:
        factor, part = pending.pop()
        if part.is_Add:
            pending.extend((factor, term) for term in part.args)
        elif part.is_Number:
            form[sympy.S.One] += factor * float(part)
        elif part.is_Mul and part.args[0].is_Number:
            pending.append((factor * float(part.args[0]), build.multiply(part.args[1:])))
        else:
            form[part] += factor
    return {term: factor for term, factor in form.items() if factor != 0}


def _difference(first: Expr, second: Expr) -> Form:
    return linear_form(build.add([first, build.negate(second)]))


def sums_to_one(expressions: Sequence[Expr]) -> bool:
    """Whether the sum over k telescopes, so that there is nothing to normalise."""
    return _is_one(build.add(expressions)) or _is_broken_stick(expressions) or _is_broken_stick(expressions[::-1])


def _is_one(expression: Expr) -> bool:
    return linear_form(expression) == {sympy.S.One: 1.0}


def _is_broken_stick(expressions: Sequence[Expr]) -> bool:
    """Whether each takes a share h of what the earlier ones left, and leaves 1 − h, as in a continuation ratio."""

    def factors(expression: Expr) -> Counter[Expr]:
        return Counter(factor for factor in (expression.args if expression.is_Mul else [expression]) if factor != 1)

    later = factors(expressions[-1])
    for own in map(factors, reversed(expressions[:-1])):
        left = own & later
        if not _is_one(build.add([build.multiply(list((side - left).elements())) for side in (own, later)])):
            return False
        later = left
    return not later


def signs_are_the_same_in_every_row(expressions: Iterable[Expr], varies_by_row: Callable[[Expr], bool]) -> bool:
    """Whether each is F(b), 1 − F(a), or F(b) − F(a) with the same b − a in every row."""
    for expression in expressions:
        form = linear_form(expression)
        constant = form.pop(sympy.S.One, 0.0)
        if not all(term.is_Function and entry_of(term).log_tail and len(term.args) == 1 for term in form):
            return False
        if (constant, sorted(form.values())) in ((0, [1]), (1, [-1])):
            continue
        if constant != 0 or sorted(form.values()) != [-1, 1] or len({type(term) for term in form}) > 1:
            return False
        if any(map(varies_by_row, _difference(*(term.args[0] for term in form)))):
            return False
    return True


def predictor_forms(expressions: Sequence[Expr], symbols: Symbols, normalised: bool) -> Iterator[Form]:
    """The linear combinations of predictors through which alone the likelihood depends on them."""
    if normalised and all(expression.is_Number or type(expression) is sympy.exp for expression in expressions):
        exponents = [build.number(0) if expression.is_Number else expression.args[0] for expression in expressions]
        expressions = [build.add([exponent, build.negate(exponents[0])]) for exponent in exponents[1:]]
    pending = list(expressions)
    seen: set[Expr] = set()
    while pending:
        form = linear_form(pending.pop())
        if predictors := {term: factor for term, factor in form.items() if term in symbols.equations}:
            yield predictors
        for term in form.keys() - seen:
            seen.add(term)
            pending.extend(term.args)


def is_cumulative_link(expressions: Sequence[Expr], symbols: Symbols, unknowns: set[Expr] | None = None) -> bool:
    """Whether they are differences of a log-concave F, at arguments that are linear in the `unknowns` or predictors.

    A predictor may be multiplied by a column, or by the standard normal draw behind a random effect.
    """
    terms = {term for expression in expressions for term in linear_form(expression)} - {sympy.S.One}
    if not all(term.is_Function and entry_of(term).name in ("invlogit", "normal", "invcloglog") for term in terms):
        return False
    predictors = set(symbols.equations) if unknowns is None else unknowns
    return all(degree(term.args[0], predictors, symbols) <= 1 for term in terms) and sums_to_one(expressions)


def degree(expression: Expr, unknowns: set[Expr], symbols: Symbols) -> int:
    """0 if the expression is free of the unknowns, 1 if it is linear in them together, and otherwise 2."""
    if expression.is_Add or expression.is_Mul:
        with _limits.room_to_recurse():
            degrees = [degree(part, unknowns, symbols) for part in expression.args]
        return min(2, max(degrees) if expression.is_Add else sum(degrees))
    return 1 if expression in unknowns else 2 if symbols.symbols_in(expression) & unknowns else 0


def is_log_linear(expression: Expr, unknowns: set[Expr], symbols: Symbols) -> bool:
    """Whether the unknowns stand only in factors exp(something linear in them)."""
    holding = [factor for factor in factors_of(expression) if degree(factor, unknowns, symbols)]
    return all(type(factor) is sympy.exp and degree(factor.args[0], unknowns, symbols) == 1 for factor in holding)


def columns_multiplying(expressions: Sequence[Expr], symbols: Symbols) -> dict[Expr, str]:
    """For each predictor that is a column's own slope, as in {b}*x, that column."""
    multipliers = {}
    for part in distinct_parts(expressions):
        factors = [factor for factor in part.args if not factor.is_Number] if part.is_Mul else []
        for slope, column in (factors, factors[::-1]) if len(factors) == 2 else ():
            if slope in symbols.equations and symbols.inputs.get(column) in symbols.covariates:
                multipliers[slope] = symbols.inputs[column].column
    return multipliers


# Signs in the expanded expressions that the log-likelihood may have several maxima.

_STEEPNESS = {"tanh": 2.0, "invlogit": 1.0, "normal": 1.7, "atan": 0.5, "invcloglog": 1.0}
"""Functions onto a bounded range, and how many logits one unit of the argument is worth."""


def adds_up_components(expressions: Sequence[Expr], symbols: Symbols) -> bool:
    """Whether some sum has two terms that each pass a parameter through a function or a power."""

    def is_component(term: Expr) -> bool:
        return any(
            (part.is_Function or part.is_Pow) and symbols.holds_parameter(part) for part in distinct_parts([term])
        )

    return any(part.is_Add and sum(map(is_component, part.args)) > 1 for part in distinct_parts(expressions))


def squeezed_predictors(expressions: Sequence[Expr], symbols: Symbols) -> dict[Expr, float]:
    """The predictors that stand alone in a function onto a bounded range, as in rho = tanh({a}), with its steepness."""
    return _alone_in(_STEEPNESS, expressions, symbols)


def logarithms(expressions: Sequence[Expr], symbols: Symbols) -> dict[Expr, float]:
    """The predictors that stand alone in exp(), each with the size of its factor there."""
    return _alone_in({"exp": 1.0}, expressions, symbols)


def _alone_in(functions: Mapping[str, float], expressions: Sequence[Expr], symbols: Symbols) -> dict[Expr, float]:
    steepness = {}
    for part in distinct_parts(expressions):
        if part.is_Function and entry_of(part).name in functions:
            form = linear_form(part.args[0])
            if len(form) == 1 and (symbol := next(iter(form))) in symbols.equations:
                steepness[symbol] = functions[entry_of(part).name] * abs(form[symbol])
    return steepness


# Which expressions cannot be negative, whatever the coefficients and the data.


class Signs:
    """False means only that it is not known."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._known: dict[Expr, bool] = {}

    def is_positive(self, part: Expr) -> bool:
        if part not in self._known:
            self._known[part] = self._is_positive(part)
        return self._known[part]

    def _is_positive(self, part: Expr) -> bool:
        if part.is_Number:
            return float(part) > 0
        if part.is_Symbol:
            return self._limits(part)[0] >= 0
        if part.is_Function:
            return entry_of(part).name == "exp" or entry_of(part).log_tail is not None
        if part.is_Pow:
            return self.is_positive(part.args[0])
        if all(map(self.is_positive, part.args)):
            return True
        taken = _negated(part.args[1]) if part.is_Add and len(part.args) == 2 and part.args[0] == 1 else None
        return taken is not None and self._is_a_share(taken)

    def _limits(self, symbol: Expr) -> tuple[float, float]:
        if symbol not in self._symbols.equations:
            return -float("inf"), float("inf")
        parameter = self._symbols.parameters[self._symbols.equations[symbol][0]]
        return parameter.lower, 1.0 if parameter.simplex else parameter.upper

    def _is_a_share(self, part: Expr) -> bool:
        """Whether it lies between 0 and 1."""
        if part.is_Symbol:
            return self.is_positive(part) and self._limits(part)[1] <= 1
        if part.is_Function and entry_of(part).name == "exp":
            exponent = _negated(part.args[0])
            return exponent is not None and self.is_positive(exponent)
        if part.is_Function:
            return entry_of(part).log_tail is not None
        if part.is_Mul and len(part.args) == 2 and part.args[1].is_Pow and part.args[1].args[1] == -1:
            above, below = part.args[0], part.args[1].args[0]
            return bool(below.is_Add) and above in below.args and all(map(self.is_positive, below.args))
        return bool(part.is_Mul) and all(map(self._is_a_share, part.args))


def _negated(part: Expr) -> Expr | None:
    """Of a product that starts with a negative number."""
    if not (part.is_Mul and part.args[0].is_Number and float(part.args[0]) < 0):
        return None
    size = -float(part.args[0])
    return build.multiply([*([] if size == 1 else [build.number(size)]), *part.args[1:]])
