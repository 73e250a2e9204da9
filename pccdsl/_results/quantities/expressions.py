"""Expressions about a fit, in _b[], _se[], {parameter}, {effect}, columns, statistics, averages, roots and integrals.

They are expanded here, and evaluated in `evaluation.py`.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from pccdsl import _limits
from pccdsl._errors import ModelError, caution, counted, suggestion
from pccdsl._expand import build, numlist
from pccdsl._expand.build import Expr
from pccdsl._expand.effects import model_expander
from pccdsl._expand.expander import Expander, Numbers
from pccdsl._expand.functions import deciding_operands
from pccdsl._expand.integrals import break_points
from pccdsl._expand.symbols import Input, Symbols, distinct_parts
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._lower.user_functions import Snapshots
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.predictive import MEAN_BETWEEN, Statistic
from pccdsl._syntax.parser import Node

_ARGUMENTS = {"mean": (0, 2), "censoredmean": (2,), "root": (4,)}
"""How many arguments these constructs take. The others take one."""


@dataclass(frozen=True)
class Call:
    """A construct in braces, with its expanded arguments."""

    node: Node = field(compare=False)
    arguments: tuple[Expr, ...]


@dataclass(frozen=True)
class StatisticCall(Call):
    statistic: Statistic


class Average(Call):
    """The mean of its one argument over the rows, and over any effects in it."""


class Root(Call):
    """Its arguments are the symbol of the unknown, the lower and the upper end, and the expression that is to be 0."""


@dataclass(frozen=True)
class Integral(Call):
    """One whose integrand holds a term that depends on the variable. Its arguments are in the order of a root's."""

    breaks: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class Unknown:
    """What a root solves for, or an integral runs over."""


Term = Quantity | int | Call | Unknown
"""What an expression can refer to beside parameters and columns. The first two are posted, and a coefficient."""


class Expressions:
    """Expanded expressions about a fit. Their terms are the elements of one more parameter, after the model's own."""

    def __init__(self, fitted: Fitted, nodes: Sequence[Node], response: str | None) -> None:
        self.fitted, self.nodes, self.response = fitted, nodes, response
        if response is not None:
            fitted.predictive.require_response(response)  # A wrong name must not pass for being unused.
        expansion = fitted.model.expansion
        self.symbols = Symbols(expansion.symbols.parameters)
        # No fit has checked these integrals, so they get the finer rule at once.
        self.symbols.subdivisions = max(expansion.symbols.subdivisions, _limits.SUBDIVISIONS[1])
        self.symbols.classes = expansion.symbols.classes
        self.terms: dict[Expr, Term] = {}
        self.snapshots: Snapshots = {}
        self._calls: dict[Call, Expr] = {}
        self._layouts: dict[Expr, EffectLayout] = {}
        self._symbols_in: dict[tuple[Expr, bool], set[Expr]] = {}
        visible = [parameter for parameter in self.symbols.parameters if not parameter.owner]
        spec = replace(expansion.spec, random=expansion.symbols.random)
        expander = model_expander(spec, self.symbols, visible, fitted.functions)
        expander.extras = {
            "coefficient": self._coefficient,
            "probability": self._probability,
            "statistic": self._construct,
            "integral": self._integral,
            "unknown": lambda *_: self._term(Unknown()),
        }
        self.expressions = [expander.expand(node, **expansion.constants) for node in nodes]
        for node, expression in zip(nodes, self.expressions, strict=True):
            self._refuse_jumps_in_effects(node, expression)
        for warning in expander.warnings.values():
            caution(warning)

    def _term(self, term: Term, symbol: Expr | None = None) -> Expr:
        """Add a term, and return the symbol that stands for it, by default a new one. Equal calls share one."""
        if isinstance(term, Call) and term in self._calls:
            return self._calls[term]
        symbol = sympy.Symbol(f"term {len(self.terms)}") if symbol is None else symbol
        self.symbols.equations[symbol] = (len(self.symbols.parameters), len(self.terms))
        self.terms[symbol] = term
        if isinstance(term, Call):
            self._calls[term] = symbol
        return symbol

    def _coefficient(self, node: Node, _numbers: Numbers) -> Expr:
        """Expand _b[] to a term, or _se[] to a number. A posted name takes precedence over a coefficient's."""
        kind, _, name = node.span.text[:-1].partition("[")
        estimates, posted = self.fitted.estimates, self.fitted.posted.get(name.strip())
        if posted is not None and np.isnan(posted.value):
            raise node.span.error(f"what was posted as '{name.strip()}' is not estimable")
        if posted is not None:
            return self._term(posted) if kind == "_b" else build.number(estimates.errors(posted.gradient[None])[0])
        try:
            position = self.fitted.model.coefficients.position(name)
        except ValueError as problem:
            hint = suggestion(name, self.fitted.posted)
            raise node.span.error(f"nothing is posted as '{name}'{hint}" if hint else str(problem)) from None
        return self._term(position) if kind == "_b" else build.number(estimates.standard_errors[position])

    def _probability(self, node: Node, numbers: Numbers) -> Expr:
        count = self.fitted.predictive.probabilities(self.response).categories.count
        subset = read_subset(node.children[0], count, numbers)
        return self._term(StatisticCall(node, (), Statistic("prob", self.response, subset)))

    def _construct(self, node: Node, arguments: Sequence[Expr]) -> Expr:
        name = MEAN_BETWEEN if node.word == "mean" and arguments else node.word
        if name not in ("average", "root"):
            try:
                self.fitted.predictive.check_statistic(Statistic(name, self.response))
            except ModelError as error:
                raise node.span.error(str(error)) from None
        if len(arguments) not in (counts := _ARGUMENTS.get(node.word, (1,))):
            needed = " or ".join(counted(count, "argument") for count in counts)
            raise node.span.error(f"{{{node.word}()}} takes {needed}, not {len(arguments)}")
        if name == "root" and arguments[0] not in self.symbols_in(arguments[-1]):
            raise node.span.error(f"the expression does not hold the unknown; write it as {{{node.children[0].word}}}")
        if name in ("average", "root"):
            return self._term((Average if name == "average" else Root)(node, tuple(arguments)))
        return self._term(StatisticCall(node, tuple(arguments), Statistic(name, self.response)))

    def _integral(self, node: Node, arguments: Sequence[Expr]) -> Expr | None:
        """Return None for an integral that a kernel can compute, since no term in it depends on its variable."""
        t, *_, body = arguments
        if not any(t in self.symbols_in(symbol) for symbol in self.symbols.symbols_in(body) & self.terms.keys()):
            return None
        breaks = break_points(t, body, self.symbols, node.span)[0]
        self._term(Unknown(), t)
        has_a_finite_end = any(end.is_Number and end.is_finite for end in arguments[1:3])
        return self._term(Integral(node, tuple(arguments), (*breaks, *([] if has_a_finite_end else [build.number(0)]))))

    def _refuse_jumps_in_effects(self, node: Node, expression: Expr) -> None:
        """A jump moves with the coefficients, and the gradient of an average by quadrature would miss that."""
        if not (effects := self.symbols.standard_effects):
            return
        for part in distinct_parts(self._with_arguments(expression, in_averages=True)):
            if any(effects & self.symbols_in(operand, False) for operand in deciding_operands(part)):
                raise node.span.error(
                    "this compares or rounds a random effect, so its average would get a wrong standard error; "
                    "for a share of groups, write normal() of a distance over the effect's sd"
                )

    # What an expression holds. Without `in_averages`, whatever stands within {average()} is left out.

    def symbols_in(self, expression: Expr, in_averages: bool = True) -> set[Expr]:
        if (key := (expression, in_averages)) not in self._symbols_in:
            found = self.symbols.symbols_in(expression)
            for term in [self.terms.get(symbol) for symbol in found]:
                if isinstance(term, Call) and (in_averages or not isinstance(term, Average)):
                    found = found.union(*(self.symbols_in(argument, in_averages) for argument in term.arguments))
            self._symbols_in[key] = found
        return self._symbols_in[key]

    def terms_in(self, expression: Expr, in_averages: bool = True) -> list[Term]:
        """List its terms in the order in which they were written."""
        symbols = self.symbols_in(expression, in_averages) & self.terms.keys()
        return [self.terms[symbol] for symbol in sorted(symbols, key=self.symbols.equations.__getitem__)]

    def inputs_in(self, expression: Expr, in_averages: bool = True) -> list[Input]:
        symbols = self.symbols_in(expression, in_averages)
        return [key for symbol, key in self.symbols.inputs.items() if symbol in symbols]

    def parameters_in(self, expression: Expr, in_averages: bool = True) -> set[int]:
        """Find the positions of the model's parameters that it names."""
        symbols = self.symbols_in(expression, in_averages) & self.symbols.equations.keys() - self.terms.keys()
        return {self.symbols.equations[symbol][0] for symbol in symbols}

    def _with_arguments(self, expression: Expr, in_averages: bool) -> list[Expr]:
        calls = [term for term in self.terms_in(expression, in_averages) if isinstance(term, Call)]
        calls = [call for call in calls if in_averages or not isinstance(call, Average)]
        return [expression, *(argument for call in calls for argument in call.arguments)]

    def varies_by_row(self, expression: Expr) -> bool:
        """Say whether, outside its averages, it can differ between rows or between the values of an effect."""
        blocks = self.fitted.model.coefficients.blocks
        return (
            bool(self.inputs_in(expression, False))
            or any(not blocks[number].is_constant for number in self.parameters_in(expression, False))
            or any(isinstance(term, StatisticCall) for term in self.terms_in(expression, False))
        )

    def effects_in(self, expression: Expr) -> EffectLayout:
        """Find how the effects enter it outside its averages, which need not be as they enter the model."""
        if expression not in self._layouts:
            symbols = copy.copy(self.symbols)
            symbols.expressions = self._with_arguments(expression, in_averages=False)
            layout = EffectLayout(symbols, self.fitted.model.coefficients, self.fitted.model.effects.classes)
            if not self.symbols.standard_effects & self.symbols_in(expression, False):
                layout.is_used[:] = False  # It may hold an effect's sd, but that is a plain coefficient here.
            self._layouts[expression] = layout
        return self._layouts[expression]


def read_subset(node: Node, count: int, numbers: Numbers | None = None) -> tuple[int, ...]:
    """Read a list of categories, numbered from 1 to `count`, and drop any repeats."""
    subset = numbers(node) if numbers else numlist.numbers(node, Expander(Symbols()).constants(K=count))
    if outside := [k for k in subset if not (1 <= k <= count and k.is_integer())]:
        raise node.span.error(
            f"there is no category {outside[0]:g}: they are numbered 1 to {count} here, whatever their codes"
        )
    return tuple(dict.fromkeys(map(int, subset)))
