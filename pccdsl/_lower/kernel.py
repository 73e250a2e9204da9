"""Compiled kernels: a program's value and exact derivatives in its slots, for many cells at once.

A kernel knows nothing of rows, categories or coefficients. It takes arguments × cells and gives outputs × cells in
pieces of one fixed size, so one compilation serves every data set, and every model with the same template.

A caller that will come back again and again, as a fit does, states its `workload`: the number of cells in one pass
over its data. That alone decides whether XLA optimises the kernel. So the same request gives the same bits, whatever
is in the cache.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Array, Floats
from pccdsl._errors import ModelError
from pccdsl._lower.program import Program, run
from pccdsl._lower.xla import compile_for, own_settings

_WORTH_OPTIMISING = 16_000
"""Cells in a pass. Optimising a kernel costs what it saves on about 800,000 cells, and a fit makes some 50 passes."""
_WORTH_A_KERNEL = 512
"""With fewer cells, a result uses the fit's kernel and discards the derivatives, rather than compile another."""
_OPTIMISED_PIECE = 4096
"""Cells. The arrays of a piece then stay in the processor's cache, and the cost of a call is spread thinly."""
_UNOPTIMISED_PIECES = (512, 256, 128)
"""By the order of derivatives. Computing so many cells takes a few times as long as the call itself."""
_PIECE_WITH_LOOPS = 32
"""A solver takes so long for each cell that filling up a larger piece would cost more than further calls do."""
_PIECE_WITH_INTEGRALS = 256
"""All the cells of a piece take as many nodes as the hardest of them, and their derivatives must fit the cache."""
_WIDTH_OF_A_WHOLE_PIECE = 8
"""A wider program has fewer cells in a piece, so that a long sum takes bounded memory and wastes little on padding."""
_GROWTH_BY_ORDER = (1, 3, 10)
"""How many times as much code as for the value alone, roughly."""

_compiling = threading.RLock()


@dataclass(frozen=True)
class Jets:
    """`second` has a row for each pair of slots s ≤ t, and is None where all of them are 0."""

    value: Floats
    first: Floats
    second: Floats | None


@cache
def slot_pairs(slots: int) -> list[tuple[int, int]]:
    """List the pairs of slots in the order of `Jets.second`."""
    return [(s, t) for s in range(slots) for t in range(s, slots)]


def evaluate(program: Program, arguments: Floats, order: int, workload: int = 0, in_sum: bool = False) -> Jets:
    """Compute derivatives up to at least `order`. A scaled program gives ln f: −∞ for 0, NaN for a negative value.

    With `in_sum`, `second` is f″/f, which a term of a sum needs, and not (ln f)″. Working one out from the other
    would lose every digit where f is a difference that is about to vanish.
    """
    cells, slots = arguments.shape[1], program.slots
    kernels = _kernels_for(program, workload or cells)
    may_discard = (workload > 0 or cells * program.width < _WORTH_A_KERNEL) and (order or not program.has_integrals)
    compiled, piece = kernels.of_order(2 if may_discard and kernels.has_all_derivatives else order)
    pieces = []
    with own_settings():
        for start in range(0, cells, piece):
            part, given = arguments[:, start : start + piece], np.empty((len(arguments) + 1, piece))
            given[:-1, : part.shape[1]] = part
            given[:-1, part.shape[1] :] = part[:, :1]  # The last piece is filled up with copies of a cell.
            given[-1] = in_sum
            try:
                pieces.append(np.asarray(compiled(given))[: None if order else 1])
            except (jax.errors.JaxRuntimeError, ValueError):
                # A solver may give up at a trial point of the search, which is then simply not valid.
                if not program.calls_the_user:
                    raise
                pieces.append(np.full((1 + bool(order) * (slots + len(slot_pairs(slots))), piece), np.nan))
    height = min(map(len, pieces))
    outputs = (pieces[0] if len(pieces) == 1 else np.hstack([each[:height] for each in pieces]))[:, :cells]
    return Jets(outputs[0], outputs[1 : 1 + slots], outputs[1 + slots :] if len(outputs) > 1 + slots else None)


def compile_fully(programs: Iterable[Program], workload: int, is_needed: bool = True) -> None:
    """Compile these programs with all their derivatives. XLA can work on one while Python traces the next.

    Unless that `is_needed` now, those with integrals are left. Their values alone are worth a kernel of their own.
    """
    wanted = dict.fromkeys(_kernels_for(each, workload) for each in programs if is_needed or not each.has_integrals)
    new = [kernels for kernels in wanted if not kernels.has_all_derivatives]
    # A user's own function is not promised to be safe in two threads at once.
    if len(new) > 1 and not any(kernels.program.calls_the_user for kernels in new):
        with _compiling, ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda kernels: kernels.compile(kernels.highest_order), new))
    for kernels in new:
        kernels.of_order(2)


class _Kernels:
    """The kernels of one program, by the order of their derivatives. Each is compiled when it is first needed."""

    def __init__(self, program: Program, optimised: bool) -> None:
        self.program, self.optimised = program, optimised
        self.highest_order = 0 if not program.slots else 1 if program.is_linear else 2
        self._by_order: dict[int, tuple[Callable[[Floats], Any], int]] = {}

    @property
    def has_all_derivatives(self) -> bool:
        return self.highest_order in self._by_order

    def of_order(self, order: int) -> tuple[Callable[[Floats], Any], int]:
        """Return the compiled function, and the number of cells that it takes."""
        order = min(order, self.highest_order)
        if order not in self._by_order:
            with _compiling:
                self.compile(order)
        return self._by_order[order]

    def compile(self, order: int) -> None:
        if order in self._by_order:
            return
        program = self.program
        if program.size > (most := _limits.PROGRAM_SIZE // _GROWTH_BY_ORDER[order]):
            raise ModelError(
                f"a formula of this model is too large to compile: its size is {program.size:,}, and the limit is "
                f"{most:,}. The terms of a sum or a product count only once if they differ in nothing but numbers, "
                "columns and parameters, so write them all in one form. Many parameters also count less as the "
                "coefficients of one list of covariates in params()."
            )
        piece = _OPTIMISED_PIECE if self.optimised else _UNOPTIMISED_PIECES[order]
        piece = max(1, min(piece, piece * _WIDTH_OF_A_WHOLE_PIECE // program.width))
        if program.has_integrals:
            piece = min(piece, _PIECE_WITH_INTEGRALS)
        if any(function.has_loops for function in program.user_functions):
            piece = min(piece, _PIECE_WITH_LOOPS * (8 if self.optimised else 1))

        def outputs(arguments: Array) -> Array:
            # Without nested jit, tracing takes a fraction of the time. A user's loops have been traced before.
            with jax.disable_jit():
                return _jets(program, list(arguments), order)

        shape = jax.ShapeDtypeStruct((program.arguments + 1, piece), np.float64)
        key = None if program.calls_the_user else repr((program, order))
        with own_settings():
            self._by_order[order] = compile_for(outputs, shape, key=key, optimised=self.optimised), piece


_kernels = lru_cache(maxsize=512)(_Kernels)


def _kernels_for(program: Program, cells: int) -> _Kernels:
    return _kernels(program, cells * program.width >= _WORTH_OPTIMISING)


def _jets(program: Program, arguments: list[Array], order: int) -> Array:
    """Trace outputs × cells: the value, the gradient by reverse mode, and the Hessian by forward over reverse mode.

    A scaled program is f = m exp(l). What is differentiated is m/m₀ + l, with m₀ the mantissa held constant. That has
    the gradient of ln f, and its Hessian m″/m + l″ lacks only products of first derivatives, which are added last.
    """
    slots, others, in_sum = arguments[: program.slots], arguments[program.slots : -1], arguments[-1] > 0

    def parts(*at: Array) -> list[Array]:
        return [jnp.broadcast_to(part, in_sum.shape) for part in run(program, [*at, *others], np.float64)]

    def gradient(*at: Array) -> tuple[Array, Array, Array]:
        (mantissa, log), pull_back = jax.vjp(parts, *at)
        one = jnp.ones_like(log)
        return mantissa, log, pull_back([1 / jax.lax.stop_gradient(mantissa) if program.is_scaled else one, one])

    def along(*steps: Array) -> Any:
        return jax.jvp(gradient, slots, list(steps))

    if order == 0:
        mantissa, log = parts(*slots)
        return (log + jnp.log(mantissa) if program.is_scaled else mantissa)[None]
    if order == 1:
        mantissa, log, first = gradient(*slots)
        derivatives = [jnp.stack(first)]
    else:
        axes = [jnp.broadcast_to(axis[:, None], (len(slots), len(in_sum))) for axis in np.eye(len(slots))]
        (mantissa, log, first), (_, of_log, rows) = jax.vmap(along, out_axes=(None, 0))(*axes)
        derivatives = [first := jnp.stack(first)]
        for s, row in enumerate(rows):
            own, later, second = slice(s, s + 1), slice(s, None), row[s:]
            if program.is_scaled and program.steps[program.mantissa].operation != "literal":
                of_mantissa = first[own] - of_log[own]
                of_f = of_mantissa * of_log[later] + of_log[own] * first[later]
                second += jnp.where(in_sum[None], of_f, of_mantissa * (of_log[later] - first[later]))
            elif program.is_scaled:
                second += jnp.where(in_sum[None], first[own] * first[later], 0.0)
            derivatives.append(second)
    if not program.is_scaled:
        return jnp.concatenate([mantissa[None], *derivatives])
    value = (log + jnp.log(mantissa))[None]
    return jnp.concatenate([value, *(jnp.where(value == -jnp.inf, 0.0, block) for block in derivatives)])
