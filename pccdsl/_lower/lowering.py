"""Lowering a template to a program, in logarithms wherever the expression allows.

A value is carried as mantissa × exp(log). What is known to be positive (exp, distribution functions, densities, and
their products and sums) goes into the log, and cannot overflow. What may be zero or negative stays in the mantissa,
where its sign and its derivatives survive.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from pccdsl import _limits
from pccdsl._expand.functions import FUNCTIONS, Function
from pccdsl._expand.substitution import Integrand, variable
from pccdsl._expand.symbols import Input, Symbols
from pccdsl._lower.fold import Template, fold
from pccdsl._lower.like_terms import PRODUCT, REDUCTIONS, STACK, SUM, vectorise
from pccdsl._lower.numerics.quadrature import IntegralForm
from pccdsl._lower.program import Integral, Program, Recorder
from pccdsl._lower.rewrite import rewrite
from pccdsl._lower.rewrite.near_one import is_modest_power

_MOST_PLAIN_FACTORS = 4
_NUMBERS = ("literal", "table")
_WIDTH_OF_AN_INTEGRAL = 16
"""Its rule has some 150 nodes, but the rest of a program is computed only once for them all."""
_SIZE_OF_A_DISTRIBUTION, _SIZE_OF_AN_INTEGRAL = 10, 40
"""In simple operations, by the time that they take to compile."""


class Scaled(NamedTuple):
    """Positions of steps. No mantissa means 1, and no log means 0."""

    mantissa: int | None
    log: int | None


Term = tuple[int, Scaled]


@lru_cache(maxsize=256)
def lower(template: Template, scaled: bool) -> Program:
    """A `scaled` program gives a mantissa and a logarithm, and any other the plain value."""
    template, root = rewrite(vectorise(template))
    record, traits = Recorder(), _traits(template)
    lowering = _Lowering(template, record, lambda step: step, traits)
    with _limits.room_to_recurse():
        result = lowering.scaled(root) if scaled else Scaled(lowering.value(root), None)
    mantissa, log = (
        step if record.steps[step].operation == "literal" else lowering.with_axes(step, "without_axes_of_terms")
        for step in lowering.filled(result)
    )
    arguments = len(template.parameters) + len(template.constants) + len(template.inputs)
    return record.program(len(template.parameters), arguments, mantissa, log, scaled, _width(template))


def _width(template: Template) -> int:
    """Find the most terms that any part is computed for, times the work of a function that integrates numerically."""
    shapes: list[dict[int, int]] = []
    width = 1
    for kind, operands, detail in template.parts:
        shape = dict(enumerate(np.shape(detail))) if kind == "table" else {}
        for axis, length in (entry for operand in operands for entry in shapes[operand].items()):
            shape[axis] = max(length, shape.get(axis, 1))
        is_integral = isinstance(kind, Function) and kind.is_integral
        width = max(width, math.prod(shape.values()) * (_WIDTH_OF_AN_INTEGRAL if is_integral else 1))
        if kind in REDUCTIONS:
            del shape[max(shapes[operands[0]])]
        shapes.append(shape)
    return width


class _Traits(NamedTuple):
    varies: list[bool]
    """For each part, whether it depends on a parameter."""
    may_be_infinite: list[bool]
    """For each part, whether the data can make it infinite."""
    axes: int
    """How many axes of terms the template has."""


def _traits(template: Template) -> _Traits:
    varies: list[bool] = []
    may_be_infinite: list[bool] = []
    reaches_pole: list[bool] = []
    holds_input: list[bool] = []
    for kind, operands, detail in template.parts:
        values = template.constants[detail] if kind == "constant" else np.ravel(detail) if kind in _NUMBERS else ()
        has_pole = kind == "pow" or (isinstance(kind, Function) and kind.has_pole)
        varies.append(kind == "slot" or any(varies[operand] for operand in operands))
        holds_input.append(kind == "input" or any(holds_input[operand] for operand in operands))
        reaches_pole.append(0 in values or any(reaches_pole[operand] for operand in operands))
        # Sums and products of finite inputs are finite, but a function of them can overflow.
        is_finite = kind in ("add", "mul") or (kind == "input" and template.finite_inputs[detail])
        may_be_infinite.append(
            (holds_input[-1] and not is_finite)
            or any(may_be_infinite[operand] for operand in operands)
            or any(map(math.isinf, values))
            or (has_pole and reaches_pole[-1])
        )
    axes = max((np.ndim(part.detail) for part in template.parts if part.kind == "table"), default=0)
    return _Traits(varies, may_be_infinite, axes)


class _Lowering:
    """Lowers the parts within one branch of cond(). `shield` freezes a slot on the rows that take another branch."""

    def __init__(self, template: Template, record: Recorder, shield: Callable[[int], int], traits: _Traits) -> None:
        self.template, self.parts, self.record, self.shield = template, template.parts, record, shield
        self.traits, self.varies, self.may_be_infinite = traits, traits.varies, traits.may_be_infinite
        self._values: dict[int, int] = {}
        self._scaled: dict[int, Scaled] = {}

    def with_axes(self, step: int, operation: str) -> int:
        """Add the axes of terms, or take them away, if the template has any."""
        return self.record(operation, step, detail=self.traits.axes) if self.traits.axes else step

    def _argument(self, number: int) -> int:
        return self.with_axes(self.record("argument", detail=number), "with_axes_of_terms")

    def filled(self, number: Scaled) -> tuple[int, int]:
        mantissa = self.record.literal(1) if number.mantissa is None else number.mantissa
        return mantissa, self.record.literal(0) if number.log is None else number.log

    def value(self, position: int) -> int:
        if position not in self._values:
            self._values[position] = self._value(position)
        return self._values[position]

    def scaled(self, position: int) -> Scaled:
        if position not in self._scaled:
            self._scaled[position] = self._as_scaled(position)
        return self._scaled[position]

    def _literal(self, position: int) -> float | None:
        part = self.parts[position]
        return float(part.detail) if part.kind == "literal" else None

    def _guarded(self, operation: str, parts: Sequence[int], steps: Sequence[int], detail: object = None) -> int:
        """A step whose derivative is 0 where an operand is infinite, as at an open end (∞ − μ)/σ."""
        suspects = [step for part, step in zip(parts, steps, strict=True) if self.may_be_infinite[part]]
        if not suspects or not any(self.varies[part] for part in parts):
            return self.record(operation, *steps, detail=detail)
        edge = self.record("any_infinite", *suspects)
        frozen = [
            self.record("freeze", edge, step) if self.varies[part] else step
            for part, step in zip(parts, steps, strict=True)
        ]
        return self.record("freeze", edge, self.record(operation, *frozen, detail=detail))

    def _call(self, function: Function, operation: str, operands: Sequence[int]) -> int:
        steps = [self.value(operand) for operand in operands]
        if function.log is not None:
            self.record.sizes[operation] = _SIZE_OF_AN_INTEGRAL if function.is_integral else _SIZE_OF_A_DISTRIBUTION
        if function.takes_infinity:
            return self.record(operation, *steps)
        return self._guarded(operation, operands, steps, (function.name, function) if operation == "user" else None)

    def _value(self, position: int) -> int:
        kind, operands, detail = self.parts[position]
        slots, constants = len(self.template.parameters), len(self.template.constants)
        match kind:
            case "literal":
                return self.record.literal(detail)
            case "table":
                return self.record("table_of_terms", self._argument(0), detail=detail)
            case "slot":
                return self.shield(self._argument(detail))
            case "constant" | "input":
                return self._argument(detail + slots + (constants if kind == "input" else 0))
            case "add":
                signed = self._signed_parts(position, 1)
                is_difference = len(signed) == 2 and {sign for sign, _ in signed} == {1, -1}
                if is_difference and all(self._is_positive(part) for _, part in signed):
                    return self._plain(self.scaled(position))
                return self._plain_sum([(sign, self.value(part)) for sign, part in signed])
            case "mul":
                # A factor that was taken out of an integral may be beyond floating point by itself.
                if any(map(self._integrand, operands)):
                    return self._plain(self.scaled(position))
                return self._plain_product(position, [self._factor(operand) for operand in operands], self.value)
            case "pow":
                may_magnify = self.varies[operands[0]] and not is_modest_power(self._literal(operands[1]))
                if may_magnify and self.scaled(operands[0]).log is not None:
                    return self._plain(self.scaled(position))
                return self._plain_power(operands, self.value(operands[0]))
            case "near_one" | "near_zero":
                return self._plain(self.scaled(position))
        if kind is STACK:
            # A shield may itself differ along the stack's axis, so it is put on the whole stack and not on its slots.
            bare = _Lowering(self.template, self.record, lambda step: step, self.traits)
            stack = self.record("stack_of_terms", *map(bare.value, operands))
            return self.shield(stack) if self.varies[position] else stack
        if kind is FUNCTIONS["cond"]:
            condition, yes, no = self._branches(operands)
            return self.record("choose", condition, yes.value(operands[1]), no.value(operands[2]))
        if kind.name in ("ln", "ln1p", "ln1m"):
            one = [] if kind.name == "ln" else [(1, Scaled(None, self.record.literal(0)))]
            inside = self.scaled(operands[0])
            if inside.log is not None and (kind.name == "ln" or inside.mantissa is None):
                if kind.name == "ln1m":
                    return self._log_of_complement(operands[0], inside.log)
                return self._log(self._sum([*one, (1, inside)]))
        if kind.integrand or (kind.jax is None and kind.log is not None):
            return self._plain(self.scaled(position))
        return self._call(kind, kind.jax or "user", operands)

    def _log_of_complement(self, part: int, log: int) -> int:
        function = self._distribution(part)
        if function is None or function.log_tail is None:
            return self.record("log_complement", log)
        return self._call(function, function.log_tail, self.parts[part].operands)

    def _log(self, number: Scaled) -> int:
        mantissa, log = self.filled(number)
        return log if number.mantissa is None else self.record("add", log, self.record("ln", mantissa))

    def _plain(self, number: Scaled) -> int:
        mantissa, log = self.filled(number)
        if number.log is None:
            return mantissa
        size = self.record("exp", log)
        return size if number.mantissa is None else self.record("multiply", mantissa, size)

    def _branches(self, operands: Sequence[int]) -> tuple[int, _Lowering, _Lowering]:
        condition = self.value(operands[0])

        def branch(test: str) -> _Lowering:
            def shield(slot: int) -> int:
                return self.record("freeze", self.record(test, condition), self.shield(slot))

            return _Lowering(self.template, self.record, shield, self.traits)

        return condition, branch("is_false"), branch("is_true")

    def _as_scaled(self, position: int) -> Scaled:
        kind, operands, _ = self.parts[position]
        if kind == "add":
            return self._scaled_sum(position)
        if kind == "mul":
            return self._scaled_product(position)
        if kind == "pow":
            return self._scaled_power(position)
        if kind in ("near_one", "near_zero"):
            steps = [step for operand in operands for step in self.filled(self.scaled(operand))]
            return Scaled(*self.record.pair(kind, *steps))
        if kind in (SUM, PRODUCT):
            return self._scaled_terms(position)
        if kind is FUNCTIONS["exp"]:
            return Scaled(None, self.value(operands[0]))
        if kind is FUNCTIONS["expm1"]:
            return self._sum([(1, Scaled(None, self.value(operands[0]))), (-1, Scaled(None, self.record.literal(0)))])
        if kind is FUNCTIONS["cond"]:
            condition, yes, no = self._branches(operands)
            sides = yes.scaled(operands[1]), no.scaled(operands[2])
            mantissa, log = (
                self.record("choose", condition, *pair) for pair in zip(*map(self.filled, sides), strict=True)
            )
            if all(side.log is None for side in sides):
                return Scaled(mantissa, None)
            return Scaled(None if all(side.mantissa is None for side in sides) else mantissa, log)
        if integrand := self._integrand(position):
            return self._integral(integrand, operands)
        if isinstance(kind, Function) and kind.log is not None:
            return Scaled(None, self._call(kind, kind.log, operands))
        return Scaled(self.value(position), None)

    def _integrand(self, position: int) -> Integrand | None:
        kind = self.parts[position].kind
        return kind.integrand if isinstance(kind, Function) else None

    def _integral(self, integrand: Integrand, operands: Sequence[int]) -> Scaled:
        """Lower the integrand to a program of its own. An argument that may be infinite is an input of that."""
        symbols = Symbols()
        symbols.subdivisions, symbols.equations[variable(0)] = self.template.subdivisions, (0, 0)
        for number, operand in enumerate(operands[2 + integrand.breaks :], 1):
            if self.may_be_infinite[operand] and not self.varies[operand]:
                symbols.inputs[variable(number)] = Input(str(number))
            else:
                symbols.equations[variable(number)] = (0, number)
        (inner,) = fold([integrand.body], symbols)
        program = lower(replace(inner, is_integrand=True), True)
        order = (*inner.elements.ravel().tolist(), *(int(key.column) for key in inner.inputs))
        operations = {step.operation for step in program.steps}
        form = IntegralForm(
            integrand.breaks,
            integrand.is_endless,
            integrand.has_hidden_jumps,
            is_nested=self.template.is_integrand or "integral" in operations,
            has_loops=bool(operations & {"integral", "user"}),
            has_logarithms=integrand.has_logarithms,
            subdivisions=self.template.subdivisions,
        )
        return Scaled(*self.record.pair("integral", *map(self.value, operands), detail=Integral(program, order, form)))

    def _scaled_terms(self, position: int) -> Scaled:
        """Lower a sum or a product of like terms."""
        kind, (table, term), _ = self.parts[position]
        numbers, number = self.value(table), self.scaled(term)
        if kind is PRODUCT:
            mantissa, log = self._normalised(number)
            return Scaled(
                None if mantissa is None else self.record("product_of_terms", numbers, mantissa),
                None if log is None else self.record("sum_of_terms", numbers, log),
            )
        if number.log is None:
            return Scaled(self.value(position), None)
        return Scaled(*self.record.pair("scaled_sum_of_terms", numbers, *self.filled(number)))

    # Products and powers

    def _factor(self, position: int) -> tuple[str, int]:
        kind, operands, _ = self.parts[position]
        return ("divide", operands[0]) if kind == "pow" and self._literal(operands[1]) == -1 else ("multiply", position)

    def _plain_product(self, whole: int, factors: Sequence[tuple[str, int]], step_of: Callable[[int], int]) -> int:
        product = None
        parts: list[int] = []
        for operation, part in factors:
            if product is None and operation == "multiply":
                product = step_of(part)
            elif self._literal(part) is not None and math.isfinite(self.parts[part].detail) and self.parts[part].detail:
                product = self.record(operation, self.record.literal(1) if product is None else product, step_of(part))
            else:
                plain_start = len(parts) == 1 and self._literal(parts[0]) not in (None, 0, math.inf, -math.inf)
                steps = [self.record.literal(1) if product is None else product, step_of(part)]
                if plain_start and operation == "multiply":
                    product = self.record(operation, *steps)
                else:
                    product = self._guarded(operation, [parts[0] if len(parts) == 1 else whole, part], steps)
            parts.append(part)
        assert product is not None
        return product

    def _scaled_product(self, position: int) -> Scaled:
        factors = [self._factor(operand) for operand in self.parts[position].operands]
        numbers = {part: self.scaled(part) for _, part in factors}
        has_log = any(number.log is not None for number in numbers.values())
        for part in numbers:
            if has_log and (constant := self._literal(part)) is not None and 0 < constant < math.inf:
                numbers[part] = Scaled(None, self.record.literal(math.log(constant)))
        plain = [(operation, part) for operation, part in factors if numbers[part].mantissa is not None]
        if len(plain) > _MOST_PLAIN_FACTORS:
            numbers = {part: self._normalised(number) for part, number in numbers.items()}
        logs = [(1 if operation == "multiply" else -1, numbers[part].log) for operation, part in factors]
        signed = [(sign, log) for sign, log in logs if log is not None]
        mantissa = self._plain_product(position, plain, lambda part: self.filled(numbers[part])[0]) if plain else None
        return Scaled(mantissa, self._plain_sum(signed) if signed else None)

    def _normalised(self, number: Scaled) -> Scaled:
        if number.mantissa is None:
            return number
        size = self.record("magnitude", number.mantissa)
        return Scaled(self.record("divide", number.mantissa, size), self._log(Scaled(size, number.log)))

    def _is_small_whole(self, position: int) -> bool:
        exponent = self._literal(position)
        return exponent is not None and exponent.is_integer() and abs(exponent) <= _MOST_PLAIN_FACTORS

    def _plain_power(self, operands: Sequence[int], base: int) -> int:
        if self._is_small_whole(operands[1]):
            return self._guarded("whole_power", operands[:1], [base], self._literal(operands[1]))
        if self._literal(operands[1]) == 0.5:
            return self._guarded("square_root", operands[:1], [base])
        return self._guarded("power", operands, [base, self.value(operands[1])])

    def _scaled_power(self, position: int) -> Scaled:
        operands = self.parts[position].operands
        base = self.scaled(operands[0])
        if self.template.is_integrand and self.varies[operands[1]]:
            # A logarithm costs a third of a power. A negative base has no derivative in the exponent anyway.
            return Scaled(None, self.record("times_log", self.value(operands[1]), self._log(base)))
        if not self._is_small_whole(operands[1]):
            base = self._normalised(base)
        mantissa = None if base.mantissa is None else self._plain_power(operands, base.mantissa)
        return Scaled(
            mantissa, None if base.log is None else self.record("times_log", self.value(operands[1]), base.log)
        )

    # Sums

    def _signed_parts(self, position: int, sign: int) -> list[tuple[int, int]]:
        kind, operands, _ = self.parts[position]
        if kind == "add":
            return [term for operand in operands for term in self._signed_parts(operand, sign)]
        if kind == "mul" and len(operands) == 2 and self._literal(operands[0]) in (1, -1):
            return self._signed_parts(operands[1], sign * int(self.parts[operands[0]].detail))
        return [(sign, position)]

    def _is_positive(self, position: int) -> bool:
        kind = self.parts[position].kind
        return self._literal(position) == 1 or kind is FUNCTIONS["exp"] or self._distribution(position) is not None

    def _distribution(self, position: int) -> Function | None:
        kind = self.parts[position].kind
        return kind if isinstance(kind, Function) and kind.log_tail else None

    def _plain_sum(self, terms: Sequence[tuple[int, int]]) -> int:
        sign, first = terms[0]
        total = first if sign > 0 else self.record("subtract", self.record.literal(0), first)
        for sign, step in terms[1:]:
            total = self.record("add" if sign > 0 else "subtract", total, step)
        return total

    def _scaled_sum(self, position: int) -> Scaled:
        signed = self._signed_parts(position, 1)
        parts = [(sign, part) for sign, part in signed if self._literal(part) is None]
        if all(self.scaled(part).log is None for _, part in parts):
            return Scaled(self._plain_sum([(sign, self.value(part)) for sign, part in signed]), None)
        constant = sum(sign * self.parts[part].detail for sign, part in signed if self._literal(part) is not None)
        terms: list[Term] = []
        for lower in [part for sign, part in parts if sign < 0]:
            function = self._distribution(lower)
            upper = next((part for sign, part in parts if sign > 0 and self.parts[part].kind is function), None)
            if function is None or (upper is None and constant != 1):
                continue
            parts.remove((-1, lower))
            if upper is None:
                constant = 0
                terms.append((1, Scaled(None, self._log_of_complement(lower, 0))))
            else:
                parts.remove((1, upper))
                terms.append((1, self._interval(function, lower, upper)))
        terms += [self._term(sign, part) for sign, part in parts]
        if math.isfinite(constant) and constant:
            terms.append((1 if constant > 0 else -1, Scaled(None, self.record.literal(math.log(abs(constant))))))
        elif constant:
            terms.append((1, Scaled(self.record.literal(constant), None)))
        return self._sum(terms)

    def _term(self, sign: int, position: int) -> Term:
        """A term of a sum, with the sign of a constant factor such as the −1 of `- a*b` taken out."""
        kind, operands, _ = self.parts[position]
        factor = self._literal(operands[0]) if kind == "mul" else None
        number = self.scaled(position)
        if factor is not None and -math.inf < factor < 0 and number.mantissa == self.record.literal(factor):
            return -sign, Scaled(
                None, self._plain_sum([(1, self.filled(number)[1]), (1, self.record.literal(math.log(-factor)))])
            )
        return sign, number

    def _interval(self, function: Function, lower: int, upper: int) -> Scaled:
        ends = [self.parts[part].operands for part in (lower, upper)]
        if function.interval is not None:
            return Scaled(*self.record.pair(function.interval, *(self.value(end[0]) for end in ends)))
        logs = [self._call(function, form, end) for form in (function.log, function.log_tail) if form for end in ends]
        return Scaled(*self.record.pair("scaled_interval", *logs))

    def _sum(self, terms: Sequence[Term]) -> Scaled:
        record = self.record
        if len(terms) == 1 and terms[0][0] > 0:
            return terms[0][1]
        if len(terms) <= _MOST_PLAIN_FACTORS and all(number.mantissa is None for _, number in terms):
            plus, minus = ([self.filled(number)[1] for sign, number in terms if sign == side] for side in (1, -1))
            totals = [reduce(lambda a, b: record("log_add", a, b), logs) for logs in (plus, minus) if logs]
            if plus:
                return Scaled(*record.pair("scaled_difference", *totals)) if minus else Scaled(None, totals[0])
        pairs = [(self._plain_sum([(sign, self.filled(number)[0])]), self.filled(number)[1]) for sign, number in terms]
        return Scaled(*record.pair("scaled_sum", *(step for pair in pairs for step in pair)))
