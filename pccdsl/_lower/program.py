"""Straight-line programs over the functions of `numerics`: what a template is lowered to, and how it is run."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp

from pccdsl._arrays import Array
from pccdsl._lower import numerics
from pccdsl._lower.numerics.integrals import integral
from pccdsl._lower.numerics.quadrature import PANEL_NODES, IntegralForm

_SIZE_OF_QUADRATURE = 60
"""The choice of an integral's nodes, in simple operations. It is not differentiated, and so counts for less."""
_SIZE_OF_A_SLOT = 6
"""Each has a row of the Hessian to be put together."""
_LINEAR_IN_TERMS = ("with_axes_of_terms", "without_axes_of_terms", "stack_of_terms", "sum_of_terms")


class Step(NamedTuple):
    """`operation` names a function of `numerics`, or is "argument", "literal", "item" or "user", with a `detail`.

    That of an "integral" is an `Integral`.
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Integral(NamedTuple):
    """An integrand's own program, and what is known of its integral.

    `order` says where each of the program's arguments is among the variable of integration and the further operands.
    """

    program: Program
    order: tuple[int, ...]
    form: IntegralForm

    def __call__(self, arguments: Sequence[Array]) -> tuple[Array, Array]:
        return run(self.program, [arguments[place] for place in self.order], arguments[0].dtype)


@dataclass(frozen=True)
class Program:
    """Its arguments are the template's slots, then its constants, then its inputs.

    The result is mantissa × exp(log) if `is_scaled`, and otherwise the plain value in `mantissa`. Each of the two
    is the position of a step.
    """

    steps: tuple[Step, ...]
    slots: int
    arguments: int
    mantissa: int
    log: int
    is_scaled: bool
    is_linear: bool
    """Whether the log (or the plain value) is linear in the slots, so that no second derivative is needed."""
    width: int
    """About how many numbers it works on at once for each cell: the terms of its sums, and the nodes of its rules."""
    size: int
    """About how many simple operations must be compiled for its value."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """A program is looked up at every evaluation, and hashing all its steps each time would show."""
        return hash(self.steps)

    @cached_property
    def has_integrals(self) -> bool:
        return any(step.operation == "integral" for step in self.steps)

    @cached_property
    def user_functions(self) -> list[Any]:
        """The details of its calls of the user's functions, including those within integrals."""
        within = [
            each for step in self.steps if step.operation == "integral" for each in step.detail.program.user_functions
        ]
        return [*(step.detail for step in self.steps if step.operation == "user"), *within]

    @property
    def calls_the_user(self) -> bool:
        return bool(self.user_functions)


class Recorder:
    """Collects steps, each distinct one once. `sizes` has those operations that are more than a simple one."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.sizes: dict[str, int] = {}
        self._positions: dict[Step, int] = {}

    def __call__(self, operation: str, *operands: int, detail: Any = None) -> int:
        step = Step(operation, operands, detail)
        if step not in self._positions:
            self._positions[step] = len(self.steps)
            self.steps.append(step)
        return self._positions[step]

    def literal(self, value: float) -> int:
        return self("literal", detail=float(value))

    def pair(self, operation: str, *operands: int, detail: Any = None) -> tuple[int, int]:
        both = self(operation, *operands, detail=detail)
        return self("item", both, detail=0), self("item", both, detail=1)

    def program(self, slots: int, arguments: int, mantissa: int, log: int, is_scaled: bool, width: int) -> Program:
        needed = {mantissa, log}
        for position in range(len(self.steps) - 1, -1, -1):
            if position in needed:
                needed.update(self.steps[position].operands)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        steps = tuple(
            self.steps[old]._replace(operands=tuple(moved[operand] for operand in self.steps[old].operands))
            for old in moved
        )
        degrees = _degrees(steps, slots)
        is_linear = degrees[moved[log]] <= 1 and degrees[moved[mantissa]] <= (0 if is_scaled else 1)
        size = sum(self.sizes.get(step.operation, 1) for step in steps) + _SIZE_OF_A_SLOT * slots
        integrals = [step.detail for step in steps if step.operation == "integral"]
        # The first rule and the panels each have a copy of the integrand.
        size += sum(_SIZE_OF_QUADRATURE + 2 * each.program.size for each in integrals)
        width = max([width, *(_nodes_of(each.form) * each.program.width for each in integrals)])
        return Program(steps, slots, arguments, moved[mantissa], moved[log], is_scaled, is_linear, width, size)


def _nodes_of(form: IntegralForm) -> int:
    """Estimate the nodes of an integral in one cell. That is two rounds of the first rule, or eight of panels."""
    return 4 * len(PANEL_NODES) * (1 + form.breaks) * (4 if form.is_endless or form.subdivisions else 1)


def _degrees(steps: tuple[Step, ...], slots: int) -> list[int]:
    """For each step, 0 if it is constant in the slots, 1 if linear, and 2 otherwise."""
    degrees: list[int] = []
    for step in steps:
        of = [degrees[operand] for operand in step.operands]
        if step.operation == "argument":
            degree = int(step.detail < slots)
        elif step.operation in ("add", "subtract", *_LINEAR_IN_TERMS):
            degree = max(of)
        elif step.operation == "multiply" or (step.operation == "divide" and not of[1]):
            degree = min(2, sum(of))
        elif step.operation == "table_of_terms":
            degree = 0
        elif step.operation in ("freeze", "choose"):
            degree = max(of[1:])
        else:
            degree = 2 if any(of) else 0
        degrees.append(degree)
    return degrees


# Running a program on JAX arrays.

_OPERATIONS: dict[str, Callable[..., Any]] = {
    name: function
    for module in numerics.MODULES
    for name, function in vars(importlib.import_module(f"{numerics.__name__}.{module}")).items()
}


def run(program: Program, arguments: Sequence[Array], dtype: Any) -> tuple[Array, Array]:
    """The mantissa and the log. The arguments have one rank, and broadcast against each other."""
    results: list[Array] = []
    for operation, operands, detail in program.steps:
        given = [results[operand] for operand in operands]
        if operation == "argument":
            results.append(arguments[detail])
        elif operation == "literal":
            results.append(jnp.asarray(detail, dtype))
        elif operation == "item":
            results.append(given[0][detail])
        elif operation == "user":
            results.append(detail(given, dtype))
        elif operation == "integral":
            results.append(integral(detail, given, detail.form))
        else:
            results.append(_OPERATIONS[operation](*given, *([] if detail is None else [detail])))
    return results[program.mantissa], results[program.log]
