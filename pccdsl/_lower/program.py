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

_SIZE_OF_A_SLOT = 6
"""Each has a row of the Hessian to be put together."""
_LINEAR_IN_TERMS = ("with_axes_of_terms", "without_axes_of_terms", "stack_of_terms", "sum_of_terms")


class Step(NamedTuple):
    """`operation` names a function of `numerics`, or is "argument", "literal", "item" or "user", with a `detail`."""

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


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

    @property
    def calls_the_user(self) -> bool:
        return any(step.operation == "user" for step in self.steps)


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

    def pair(self, operation: str, *operands: int) -> tuple[int, int]:
        both = self(operation, *operands)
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
        return Program(steps, slots, arguments, moved[mantissa], moved[log], is_scaled, is_linear, width, size)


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
        else:
            results.append(_OPERATIONS[operation](*given, *([] if detail is None else [detail])))
    return results[program.mantissa], results[program.log]
