"""Expansion of one expression: what stands in braces is decided here, and the rest becomes SymPy as written."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import sympy

from pccdsl import _limits
from pccdsl._errors import ModelError, counted, listing, respelling, suggestion
from pccdsl._expand import algebra, build, integrals, numlist, operators
from pccdsl._expand.build import Expr
from pccdsl._expand.classes import DependsOnTheClass, chosen_by_class, in_class
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._expand.functions import FUNCTIONS, Function
from pccdsl._expand.operators import STATISTICS
from pccdsl._expand.parameters import RESERVED, Parameter
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._syntax.parser import Node


class Argument(NamedTuple):
    """A sum's index or an argument of a let() name. The body may use it both in a comparison and outside one."""

    expression: Expr
    in_order: Expr
    size: int


@dataclass(frozen=True)
class Scope:
    """`values` are K, k and the like. `keeps_order` holds within what decides a comparison, a branch or a rounding."""

    values: Mapping[str, Expr]
    bound: Mapping[str, Argument] = field(default_factory=dict)
    visible_definitions: float = math.inf
    keeps_order: bool = False

    @property
    def in_order(self) -> Scope:
        return self if self.keeps_order else replace(self, keeps_order=True)


Numbers = Callable[[Node], list[float]]
Extra = Callable[[Node, Any], Expr]
"""Given the node, and a way to read its numlist; or for a "statistic", its expanded arguments."""
_MOST_NODES_OF_A_CONSTANT = 100_000
_MANY_TERMS = 50
"""A shorter sum is expanded without a look ahead at its size."""
_MISPLACED = {
    "text": 'a text can only be compared with a column, as in site == "north"',
    "missing": "a missing value can only be tested for, as in missing(x) or x < .",
    "hole": "# stands for the argument in odist(), trans() and normaltrans() only",
    "coefficient": "_b[] and _se[] belong in nlcom; in a model, a parameter is written {name}",
    "probability": "{prob()} belongs in nlcom",
}
_MISPLACED_NAMES = {
    "y": "{y} stands for the outcome in cdf(), mass(), density() and hazard() only. A column is written without braces",
    "label": "{label} can only be part of a column's name, as in cost_{label}",
}


class Expander:
    """`extras` expands the kinds of node that only some places allow, such as # or _b[]."""

    def __init__(
        self,
        symbols: Symbols,
        parameters: Iterable[Parameter] = (),
        definitions: Sequence[Node] = (),
        functions: Mapping[str, Function] = FUNCTIONS,
        extras: Mapping[str, Extra] | None = None,
    ) -> None:
        self.symbols = symbols
        parameters = list(parameters)
        self.parameters = {parameter.name: parameter for parameter in parameters}
        self._copies = {(each.name, each.copy_for[1]): each for each in parameters if each.copy_for}
        self.classes: tuple[int, ...] = ()
        """The latent classes for which the present part is being expanded."""
        self.functions = functions
        self.extras = extras or {}
        self.named: dict[str, Expr] = {}
        """Further names in braces: the random effects, the latent class, and the outcome {y}."""
        self.labels: Sequence[str] = ()
        """The categories' names, for {label}."""
        self.warnings: dict[Node, str] = {}
        self.definitions: dict[str, tuple[int, Node]] = {}
        for position, definition in enumerate(definitions):
            if definition.word in (*self.definitions, *self.parameters, *RESERVED, *operators.CONSTRUCTS):
                raise definition.span.error(f"the name '{definition.word}' is already in use")
            self.definitions[definition.word] = (position, definition)
        self._size = 0
        self._sampling = False
        self._expanded: dict[str, dict[tuple[object, ...], tuple[Expr, int]]] = {}
        self._branches: dict[Node, Node] = {}
        self._lists: dict[tuple[Node, Expr], list[float]] = {}
        self._checked: set[Node] = set()

    def expand(self, node: Node, **values: float) -> Expr:
        self._expanded.clear()
        return self._expand_whole(node, values)

    def _expand_whole(self, node: Node, values: Mapping[str, float]) -> Expr:
        with _limits.room_to_recurse():
            try:
                result = self._expand(node, Scope({name: build.number(value) for name, value in values.items()}))
            except RecursionError:
                raise node.span.error(f"this expands to nesting beyond the limit of {_limits.NESTING}") from None
        self.symbols.expressions.append(result)
        return result

    def per_category(self, node: Node, count: int, **values: float) -> list[Expr]:
        self._refuse_if_huge(node, count, values)
        expressions, lasting = [], self._definitions_without_k()
        self._expanded.clear()
        for k in range(1, count + 1):
            self._expanded = {name: known for name, known in self._expanded.items() if name in lasting}
            try:
                expressions.append(self._expand_whole(node, {"K": count, "k": k, **values}))
            except ModelError as error:
                first, _, rest = str(error).partition("\n")
                if "the limit of" in first:
                    raise
                raise ModelError(f"{first} (for k = {k})\n{rest}", error.line, error.column) from None
        return expressions

    def _definitions_without_k(self) -> set[str]:
        """The let() names that, given their arguments, are the same in every category. An offset may hold {k}."""
        varying = {"k", "label", *(name for name, parameter in self.parameters.items() if parameter.offset)}
        for name, (_, definition) in self.definitions.items():
            if any(part.kind == "pasted" or varying.intersection(part.words) for part in definition.walk()):
                varying.add(name)
        return set(self.definitions) - varying

    def constants(self, **values: float) -> numlist.Constant:
        return lambda node: self._known(node, self.expand(node, **values), "a number in a list")

    def _refuse_if_huge(self, node: Node, count: int, values: Mapping[str, float]) -> None:
        """Project the size from the middle category and the middle term of each sum, before doing the work."""
        before, self._sampling = self._size, True
        try:
            self.expand(node, K=count, k=(count + 1) // 2, **values)
        except ModelError as error:
            # Any other error is reported by the real expansion, for the first k that has it.
            if "the limit of" in str(error).partition("\n")[0]:
                raise
        else:
            self._grow(node, (self._size - before) * (count - 1))
        finally:
            self._size, self._sampling = before, False

    def _grow(self, node: Node, size: int) -> None:
        self._size += size
        if self._size > _limits.EXPANSION_NODES:
            raise node.span.error(f"the expansion is over the limit of {_limits.EXPANSION_NODES:,} nodes")

    def _sized(self, node: Node, scope: Scope) -> tuple[Expr, int]:
        before = self._size
        return self._expand(node, scope), self._size - before

    def _expand(self, node: Node, scope: Scope) -> Expr:
        self._grow(node, 1)
        try:
            return self._by_kind(node, scope)
        except DependsOnTheClass as split:
            subsets = split.subsets
        every, branches = self.classes, {}
        try:
            for self.classes in subsets:
                branches[self.classes] = self._expand(node, scope)
        finally:
            self.classes = every
        return chosen_by_class(self.symbols, branches, node)

    def _by_kind(self, node: Node, scope: Scope) -> Expr:
        match node.kind:
            case kind if kind in self.extras:
                return self.extras[kind](node, lambda values: self._numbers(values, scope))
            case "number":
                return build.number(float(node.word))
            case "construct" | "group":
                return self._expand(node.children[0], scope)
            case "column" if node.word == "_pi":
                return build.number(math.pi)
            case "column":
                return self.symbols.read(Input(node.word), node.span)
            case "pasted":
                return self._expand(self._as_column(node, scope), scope)
            case "chain" | "prefix":
                return self._noting_no_value(node, self._operation(node, scope))
            case "call":
                return self._noting_no_value(node, self._call(node, scope))
            case "condition":
                return self._condition(node, scope)
            case "reference":
                return self._reference(node, scope)
            case "element":
                index = self._whole(node.children[0], scope, "an index")
                return self._value_of(node, index, scope)
            case "macro":
                return self._macro(node, scope)
            case "spline":
                return self._spline(node, scope)
            case "pick":
                position = self._whole(node.children[0], scope, "the position in pick()")
                values = self._numbers(node.children[1], scope)
                if not 1 <= position <= len(values):
                    raise node.span.error(f"pick() asks for number {position} of a list of {len(values)}")
                return build.number(values[position - 1])
        raise node.span.error(_MISPLACED[node.kind])

    def _as_column(self, node: Node, scope: Scope) -> Node:
        """A name such as cost{k}, with what its constructs come to."""
        if node.kind != "pasted":
            return node
        texts = [*(self._as_text(construct, scope) for construct in node.children), ""]
        return Node("column", node.span, ("".join(itertools.chain(*zip(node.words, texts, strict=True))),))

    def _as_text(self, construct: Node, scope: Scope) -> str:
        inside = construct.children[0] if construct.kind == "construct" else construct
        if inside.kind == "element" and inside.word == "label" and "label" not in self.parameters:
            number = self._whole(inside.children[0], scope, "the number of a label")
            if not 1 <= number <= len(self.labels):
                raise inside.span.error(f"there is no label {number}: the model has {len(self.labels)}")
            return self.labels[number - 1]
        if construct.span.text[1:-1].strip() != "label" or "label" in (*self.definitions, *scope.bound):
            return str(self._whole(construct, scope, "a part of a column's name"))
        if "k" not in scope.values or not self.labels:
            raise construct.span.error("{label} is the label of category k, and has no value here")
        return self.labels[int(scope.values["k"]) - 1]

    def _with_columns(self, node: Node, scope: Scope) -> Node:
        """For an operation that treats a column apart, as a comparison with a text does."""
        if not any(child.kind == "pasted" for child in node.children):
            return node
        return replace(node, children=tuple(self._as_column(child, scope) for child in node.children))

    def _with_offset(self, predictor: Expr, name: str, scope: Scope) -> Expr:
        if (offset := self.parameters[name].offset) is None:
            return predictor
        names = (*self.parameters, *self.definitions, *self.named)
        for node in offset.walk():
            if node.kind in ("reference", "element", "macro", "spline") and node.word in names:
                raise node.span.error("an offset is made of columns and numbers, without parameters or let() names")
        return build.add([predictor, self._expand(offset, Scope(scope.values, keeps_order=scope.keeps_order))])

    def _within(self, scope: Scope) -> operators.Expand:
        return lambda node: self._expand(node, scope)

    def _noting_no_value(self, node: Node, result: Expr) -> Expr:
        """No error yet: the constant may stand in a branch that no row takes."""
        if result is sympy.nan and self.symbols.not_a_number is None:
            self.symbols.not_a_number = node.span
        return result

    def _condition(self, node: Node, scope: Scope) -> Expr:
        """The `if` of a command."""
        condition = self._expand(node.children[0], scope.in_order)
        if self.symbols.not_a_number is not None and condition.has(sympy.nan):
            raise self.symbols.no_value_error()
        return build.apply(FUNCTIONS["!="], [condition, build.number(0)])

    def _call(self, node: Node, scope: Scope) -> Expr:
        if node not in self._checked:
            operators.check_call(node, self.functions, self.definitions)
            self._checked.add(node)
        function = self.functions[node.word]
        call = self._with_columns(node, scope)
        result = operators.call(call, function, self._within(scope), self._within(scope.in_order), self.symbols)
        # A call on constants is gone from the expression, so no check of the rows would find its count.
        while self.symbols.counts and (last := next(reversed(self.symbols.counts)))[0].is_Number:
            (description, place), count = self.symbols.counts.pop(last), float(last[1])
            if math.isfinite(count) and not is_nearly_whole(count):
                problem = f"{description} is a count, but here it is {count:.10g}; it is rounded down"
                self.warnings.setdefault(node, str(place.error(problem)))
        return result

    def _operation(self, node: Node, scope: Scope) -> Expr:
        if node.kind == "chain":
            if node.word not in "+-*/" and len(node.children) > _limits.NESTING:
                raise node.span.error(f"this run of '{node.word}' is nested beyond the limit of {_limits.NESTING}")
            if node.word in "+-*/^":
                result = operators.arithmetic(node, self._within(scope), scope.keeps_order)
            else:
                result = operators.logic(self._with_columns(node, scope), self._within(scope.in_order), self.symbols)
            if node not in self.warnings and (warning := operators.chain_warning(node)):
                self.warnings[node] = warning
        elif node.word in "+-":
            result = self._expand(node.children[0], scope)
            if node.word == "-":
                result = build.sum_and_product(scope.keeps_order)[1]([build.number(-1), result])
        else:
            result = build.apply(FUNCTIONS["!"], [self._expand(node.children[0], scope.in_order)])
        for position, child in enumerate(node.children):
            branch = child
            while branch.kind == "construct" and branch.children[0] in self._branches:
                branch = self._branches[branch.children[0]]
            is_unchecked = branch is not child and child not in self.warnings
            if is_unchecked and operators.pasted_reading_differs(node, position, branch):
                self.warnings[child] = operators.pasting_warning(node, position, branch)
        return result

    def _known(self, node: Node, expression: Expr, role: str, advice: str = "") -> float:
        if not expression.is_Number and self.classes and self.symbols.classes:
            subsets: dict[Expr, tuple[int, ...]] = {}
            for number in self.classes:
                expression_there = in_class(expression, self.symbols.classes, number)
                subsets[expression_there] = (*subsets.get(expression_there, ()), number)
            if len(subsets) > 1 and all(each.is_Number for each in subsets):
                raise DependsOnTheClass(list(subsets.values()))
            expression = next((each for each in subsets if not each.is_Number), expression_there)
        value = build.value_of(expression)
        if value is None:
            names = sorted(map(str, self.symbols.symbols_in(expression)))
            if forgotten := [name for name in names if name in (*RESERVED, "j", "i")]:
                advice = f"; a bare name is a column, so did you mean {{{forgotten[0]}}}?"
            raise node.span.error(
                f"{role} is decided at expansion, so it cannot depend on {listing(names) or 'this'}{advice}"
            )
        if math.isnan(value):
            raise node.span.error(f"{role} is not a number")
        return value

    def _whole(self, node: Node, scope: Scope, role: str) -> int:
        value = self._known(node, self._expand(node, scope), role)
        if not value.is_integer():
            raise node.span.error(f"{role} must be a whole number, not {value:g}")
        return int(value)

    def _numbers(self, node: Node, scope: Scope) -> list[float]:
        key = node, scope.values.get("K")
        if key in self._lists:
            return self._lists[key]
        values = numlist.numbers(node, lambda item: self._known(item, self._expand(item, scope), "a number in a list"))
        # Any name but the model's own K may differ from one use to the next, and a let() name may hide such a one.
        names = {part.word for part in node.walk() if part.kind in ("reference", "macro")}
        if names <= {"K"} - scope.bound.keys():
            self._lists[key] = values
        else:
            self._grow(node, len(values))
        return values

    def _reference(self, node: Node, scope: Scope) -> Expr:
        name = node.word
        if name in scope.bound:
            argument = scope.bound[name]
            self._grow(node, argument.size - 1)
            return argument.in_order if scope.keeps_order else argument.expression
        if name in self.named:
            return self.named[name]
        if name in scope.values:
            return scope.values[name]
        if name in self.definitions:
            return self._definition(node, scope)
        if name in self.parameters:
            elements = self.symbols.of_parameter[self.parameters[name]]
            if None not in elements:
                raise node.span.error(f"'{name}' is a vector: say which element, as in {{{name}[{min(elements)}]}}")  # type: ignore[type-var]
            self.symbols.named_in_formulas.setdefault(name, node.span)
            return self._value_of(node, None, scope)
        if name in RESERVED:
            raise node.span.error(f"{{{name}}} has no value here")
        if name in _MISPLACED_NAMES:
            raise node.span.error(f"unknown name '{name}'; {_MISPLACED_NAMES[name]}")
        hint = suggestion(name, [*self.parameters, *self.definitions, *scope.bound, *scope.values])
        raise node.span.error(
            f"unknown name '{name}'" + (hint or "; declare it in params(), or write a column without braces")
        )

    def _value_of(self, node: Node, index: int | None, scope: Scope) -> Expr:
        """Expand a parameter, or one element of it, on its own scale: with its offset, and through any link."""
        name = node.word
        link = self.parameters[name].link if name in self.parameters else None

        def predictor(element: int | None) -> Expr:
            own = self._element(node, name, element) if element is not None else self._equations(name)[None]
            return self._with_offset(own, name, scope)

        if link is None:
            return predictor(index)
        if link.base is not None:
            odds = {element: algebra.call("exp", predictor(element)) for element in self._equations(name)}
            own = algebra.ONE if index == link.base else algebra.call("exp", predictor(index))
            return algebra.product(own, build.reciprocal(algebra.total(1, *odds.values())))
        if link.name == "ln":
            return algebra.call("exp", predictor(index))
        share = algebra.call("invlogit", predictor(index))
        return algebra.total(link.lower, algebra.product(link.upper - link.lower, share))

    def _equations(self, name: str) -> dict[int | None, Expr]:
        if not (self.parameters[name].copy_for and self.classes):
            return self.symbols.of_parameter[self.parameters[name]]
        if len(self.classes) > 1:
            raise DependsOnTheClass([(number,) for number in self.classes])
        return self.symbols.of_parameter[self._copies[name, self.classes[0]]]

    def _element(self, node: Node, name: str, index: int) -> Expr:
        if name not in self.parameters:
            raise node.span.error(
                f"unknown vector '{name}'{suggestion(name, self.parameters) or '; declare it in params()'}"
            )
        parameter = self.parameters[name]
        if parameter.indices is None:
            raise node.span.error(f"'{name}' is not a vector: write {{{name}}}, or declare its indices in params()")
        if index not in self.symbols.of_parameter[parameter]:
            base = [] if parameter.link is None or parameter.link.base is None else [parameter.link.base]
            indices = [*base, *parameter.indices]
            nearest = min(indices, key=lambda declared: abs(declared - index))
            raise node.span.error(
                f"'{name}' has no element {index}, only {_ranges(indices)}; "
                f"did you mean {name}[{nearest}], or to declare more in params()?"
            )
        return self._equations(name)[index]

    def _macro(self, node: Node, scope: Scope) -> Expr:
        if node.word == "cond":
            if len(node.children) != 3:
                raise node.span.error(f"{{cond(c, a, b)}} takes 3 arguments, not {len(node.children)}")
            condition = node.children[0]
            advice = "; use cond() without braces"
            holds = self._known(condition, self._expand(condition, scope), "the condition of {cond()}", advice)
            branch = node.children[1 if holds else 2]
            result = self._expand(branch, scope)
            self._branches[node] = branch
            return result
        if node.word in ("sum", "prod"):
            return self._series(node, scope)
        if node.word in self.definitions:
            return self._definition(node, scope)
        if node.word == "integral":
            return self._integral(node, scope)
        if node.word in STATISTICS:
            if "statistic" not in self.extras:
                raise node.span.error(f"{{{node.word}()}} belongs in nlcom, or in expr= of predict and margins")
            return self._root(node, scope) if node.word == "root" else self._statistic(node, scope)
        if node.word in self.functions:
            raise node.span.error(f"{node.word}() is a function: write it without braces")
        hint = respelling(node.word, (*operators.CONSTRUCTS, "integral")) or suggestion(node.word, self.definitions)
        raise node.span.error(f"unknown name '{node.word}'{hint}")

    def _statistic(self, node: Node, scope: Scope) -> Expr:
        if node.word in ("mean", "censoredmean") and len(node.children) == 2:
            return self.extras["statistic"](node, self._ends(node.children, scope))
        return self.extras["statistic"](node, [self._expand(child, scope) for child in node.children])

    def _ends(self, ends: Sequence[Node], scope: Scope) -> list[Expr]:
        """Expand a lower and an upper end. A bare dot is an open one."""
        pairs = zip(ends, (-sympy.oo, sympy.oo), strict=True)
        return [infinity if end.span.text == "." else self._expand(end, scope) for end, infinity in pairs]

    def _integral(self, node: Node, scope: Scope) -> Expr:
        index, lower, upper, body = self._with_an_index(node)
        t, ends = integrals.new_variable(index.word), self._ends((lower, upper), scope)
        inside = replace(scope, bound={**scope.bound, index.word: Argument(t, t, 1)}, keeps_order=False)
        integrand = self._expand(body, inside)
        if index.word in self.symbols.places and t not in self.symbols.symbols_in(integrand):
            raise index.span.error(f"the integrand does not hold its variable; write it in braces, as {{{index.word}}}")
        # After a fit, an integrand may hold what no kernel can compute.
        if "integral" in self.extras and (term := self.extras["integral"](node, [t, *ends, integrand])) is not None:
            return term
        result = integrals.integral(t, ends, integrand, self.symbols, node.span)
        if integrals.nesting_of(result) > _limits.NESTED_INTEGRALS:
            raise node.span.error("an integral may hold one more, but not a third within that")
        return result

    def _root(self, node: Node, scope: Scope) -> Expr:
        """The arguments that {root()} is given are its unknown, its two ends, and the expression."""
        index, lower, upper, body = self._with_an_index(node)
        unknown = self.extras["unknown"](index, [])
        inside = replace(scope, bound={**scope.bound, index.word: Argument(unknown, unknown, 1)})
        ends = [self._expand(end, scope) for end in (lower, upper)]
        return self.extras["statistic"](node, [unknown, *ends, self._expand(body, inside)])

    def _with_an_index(self, node: Node) -> tuple[Node, ...]:
        """Check the arguments of a construct such as {sum()}: an index, two ends, and an expression in the index."""
        if len(node.children) != 4 or node.children[0].kind != "column":
            raise node.span.error(f"write {{{node.word}(j, first, last, expression)}}, and {{j}} in the expression")
        if (index := node.children[0]).word in (*RESERVED, *self.parameters):
            raise index.span.error(f"the name '{index.word}' is already in use; name the index otherwise, such as j")
        return node.children

    def _series(self, node: Node, scope: Scope) -> Expr:
        index, first, last, body = self._with_an_index(node)
        start, stop = (self._whole(end, scope, f"a limit of {node.word}()") for end in (first, last))
        add, multiply = build.sum_and_product(scope.keeps_order)
        combine = add if node.word == "sum" else multiply

        def term_at(value: int) -> tuple[Expr, int]:
            counter = Argument(build.number(value), build.number(value), 1)
            return self._sized(body, replace(scope, bound={**scope.bound, index.word: counter}))

        if stop - start > (0 if self._sampling else _limits.EXPANSION_NODES):
            middle, size = term_at((start + stop) // 2)
            # A constant may choose a branch or name a column, so it must be right even while the size is projected.
            if not middle.is_Number or size * (stop - start) > _MOST_NODES_OF_A_CONSTANT:
                self._grow(node, size * (stop - start))
                return combine([middle])
            self._size -= size
        terms: dict[int, Expr] = {}
        if stop - start > _MANY_TERMS:
            # Three of the terms show whether all of them will be too large, before the work is done.
            sampled = {value: term_at(value) for value in (start, (start + stop) // 2, stop)}
            projected = sorted(size for _, size in sampled.values())[1] * (stop - start - 2)
            self._grow(node, projected)
            self._size -= projected
            terms = {value: term for value, (term, _) in sampled.items()}
        return combine([terms[value] if value in terms else term_at(value)[0] for value in range(start, stop + 1)])

    def _argument(self, node: Node, scope: Scope) -> Argument:
        expression, size = self._sized(node, scope)
        if scope.keeps_order or expression.is_Number:
            return Argument(expression, expression, size)
        in_order, size_again = self._sized(node, scope.in_order)
        self._size -= size_again
        return Argument(expression, in_order, size)

    def _definition(self, node: Node, scope: Scope) -> Expr:
        position, definition = self.definitions[node.word]
        names = definition.words[1:]
        if position >= scope.visible_definitions:
            raise node.span.error(f"a let() name can only use names defined before it, and '{node.word}' is not")
        if len(names) != len(node.children):
            raise node.span.error(f"'{node.word}' takes {counted(len(names), 'argument')}, not {len(node.children)}")
        arguments = [self._argument(child, scope) for child in node.children]
        key = (scope.keeps_order, self.classes, *((argument.expression, argument.in_order) for argument in arguments))
        known = self._expanded.setdefault(node.word, {})
        if key in known:
            self._grow(node, known[key][1])
        else:
            inside = Scope(scope.values, dict(zip(names, arguments, strict=True)), position, scope.keeps_order)
            known[key] = self._sized(definition.children[0], inside)
        return known[key][0]

    def _spline(self, node: Node, scope: Scope) -> Expr:
        knots = self._numbers(node.children[0], scope)
        if len(knots) < 2 or any(a >= b for a, b in itertools.pairwise(knots)):
            raise node.children[0].span.error("a spline needs two or more knots, in ascending order")
        if not 1e-100 < knots[-1] - knots[0] < 1e100:
            raise node.children[0].span.error("these knots are too far apart, or too close, to compute with")
        vector = self.parameters.get(node.word)
        if vector is not None and vector.indices != tuple(range(1, len(knots))):
            raise node.span.error(f"with {len(knots)} knots, declare '{node.word} 1/{len(knots) - 1}' in params()")
        coefficients = [self._value_of(node, index, scope) for index in range(1, len(knots))]
        x, size = self._sized(node.children[1], scope)
        self._grow(node, len(knots) * (3 if x.is_Number else 3 * size + 20))
        return build.cubic_spline(knots, coefficients, x)


def _ranges(indices: Sequence[int]) -> str:
    consecutive = len(indices) > 2 and indices[-1] - indices[0] == len(indices) - 1
    return f"{indices[0]} to {indices[-1]}" if consecutive else listing(indices)
