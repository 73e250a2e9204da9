"""Rewriting a template, before it is lowered, into an equal one that floating point can be trusted with.

Many models tend to a simpler one as a parameter runs to 0 or to infinity: the negative binomial to the Poisson, the
Gompertz to the exponential. As written, they lose all their digits on the way. Each rule here recognises one such
shape in whatever model it occurs, and leaves everything else as it is.
"""

from __future__ import annotations

from dataclasses import replace

from pccdsl import _limits
from pccdsl._expand.functions import FUNCTIONS, Function, internal
from pccdsl._lower.fold import Part, Template
from pccdsl._lower.rewrite import differences, near_one, vanishing
from pccdsl._lower.rewrite.algebra import Graph


def rewrite(template: Template) -> tuple[Template, int]:
    """The template with its new parts, and the position of the one that is its value."""
    rewriter = _Rewriter(template)
    with _limits.room_to_recurse():
        root = rewriter.accurate(len(template.parts) - 1)
    return replace(template, parts=tuple(rewriter.graph.parts)), root


class _Rewriter:
    def __init__(self, template: Template) -> None:
        self.template, self.graph = template, Graph()
        self._accurate: dict[int, int] = {}
        self._strict: dict[int, int] = {}
        self._first_with_values: dict[bytes, int] = {}

    def accurate(self, position: int) -> int:
        """From a position in the template to one in the graph. Operands are rewritten first."""
        if position not in self._accurate:
            kind, operands, _ = part = self.template.parts[position]
            rewritten = [
                self.strict(operand)
                if isinstance(kind, Function) and kind.is_decided_by(place)
                else self.accurate(operand)
                for place, operand in enumerate(operands)
            ]
            self._accurate[position] = _apply_rules(self.graph, kind, rewritten) if operands else self._leaf(part)
        return self._accurate[position]

    def strict(self, position: int) -> int:
        """The same for a part on which a decision rests. No rule applies within it."""
        if position not in self._strict:
            kind, operands, _ = part = self.template.parts[position]
            if kind in ("add", "mul"):
                run = [self._in_run(operand, kind == "mul" and place > 0) for place, operand in enumerate(operands)]
                self._strict[position] = _strict_run(self.graph, kind, run)
            elif operands:
                self._strict[position] = _strict(self.graph, kind, *map(self.strict, operands))
            else:
                self._strict[position] = self._leaf(part)
        return self._strict[position]

    def _in_run(self, position: int, may_divide: bool) -> tuple[int, bool]:
        kind, operands, _ = self.template.parts[position]
        is_divisor = may_divide and kind == "pow" and self.template.parts[operands[1]] == Part("literal", (), -1.0)
        return self.strict(operands[0] if is_divisor else position), is_divisor

    def _leaf(self, part: Part) -> int:
        if part.kind != "constant":
            return self.graph.part(part.kind, detail=part.detail)
        # Each {k} in the text is a constant of its own. The rules need to see that they are the same.
        values = self.template.constants[part.detail].tobytes()
        return self.graph.part("constant", detail=self._first_with_values.setdefault(values, part.detail))


def _apply_rules(graph: Graph, kind: str | Function, operands: list[int]) -> int:
    if isinstance(kind, Function) and kind.probability:
        return graph.part(kind, *operands[:-1], *near_one.both_sides(graph, operands[-1], kind.probability))
    position = graph.part(kind, *operands)
    if not graph.varies[position]:
        return position
    if kind == "add":
        position = vanishing.in_sum(graph, differences.in_sum(graph, position))
        return near_one.in_sum(graph, position)
    if kind == "mul":
        return vanishing.in_product(graph, differences.in_product(graph, position))
    if kind == "pow":
        return vanishing.in_power(graph, near_one.power(graph, *operands))
    return near_one.in_call(graph, position)


# What decides a comparison, a branch or a rounding: one IEEE operation after another, in the order written.
#
# Its sums, products and powers become calls, which lowering neither regroups nor turns into logarithms.


_ROUNDED, _DIVIDE = internal("rounded"), internal("strict_divide")
_STRICT_FORMS: dict[str | Function, Function] = {
    "add": internal("add"),
    "mul": internal("multiply"),
    "pow": internal("strict_power"),
    FUNCTIONS["invlogit"]: internal("strict_invlogit"),
}


def _strict(graph: Graph, kind: str | Function, *operands: int) -> int:
    """One operation, on operands that are strict themselves."""
    if isinstance(kind, Function) and kind.probability:
        *others, p = operands
        rest = _strict(graph, "add", graph.literal(1), _strict(graph, "mul", graph.literal(-1), p))
        sides = (graph.call("ln", p), graph.call("ln1m", p)) if kind.probability == "logs" else (p, rest)
        operands = (*others, *sides)
    return graph.part(_ROUNDED, graph.part(_STRICT_FORMS.get(kind, kind), *operands))


def _strict_run(graph: Graph, kind: str, operands: list[tuple[int, bool]]) -> int:
    """A sum or a product from left to right. Each operand comes with whether it is a divisor."""
    (result, _), *others = operands
    for operand, is_divisor in others:
        result = _strict(graph, _DIVIDE if is_divisor else kind, result, operand)
    return result
