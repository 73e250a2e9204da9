"""Running a program on JAX arrays."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from pccdsl._arrays import Array
from pccdsl._lower import numerics
from pccdsl._lower.program import Program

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
