"""The user's own functions, as they are at the moment when a model is fitted or bound.

A Python function can read variables that change later. So it is traced once, and the trace stands in for it: a fit
keeps the values that it was made with, and a compiled kernel is reused only for a function that still does the same.
"""

from __future__ import annotations

import hashlib
import itertools
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from pccdsl._arrays import Array
from pccdsl._errors import ModelError
from pccdsl._lower.program import Program, Step

_tracing_anew = jax.make_user_context()
"""JAX remembers the trace of a loop or of a function under jit, with its old values. But it does not reuse one that
was made under another value of this context.
"""
_tracings = itertools.count()


class Snapshot:
    """Two are equal if they are of one function, and it computed the same both times."""

    def __init__(self, name: str, function: Callable[..., Any], arguments: int) -> None:
        self.name = name
        self.function = function  # Kept alive, so that no other object can take its id.
        try:
            self._traces: dict[Any, ClosedJaxpr] = {np.dtype(np.float64): _trace(function, arguments, np.float64)}
        except Exception as error:
            raise ModelError(
                f"your function {name} failed: {str(error).partition(chr(10))[0]}\n"
                "It must take numbers and return one number, using jax.numpy, and jnp.where in place of if."
            ) from error
        # `bind` follows the caller's precision, which is not known yet.
        with suppress(Exception):
            self._traces[np.dtype(np.float32)] = _trace(function, arguments, np.float32)
        self._identity = id(function), _fingerprint(self._traces[np.dtype(np.float64)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, arguments: Sequence[Array], dtype: Any) -> Array:
        trace = self._traces.get(np.dtype(dtype))
        function = self.function if trace is None else partial(_value, trace)
        # One cell at a time, so that a function that sums or stacks cannot mix rows.
        cells = jnp.broadcast_arrays(*(argument.astype(dtype) for argument in arguments))
        return jnp.vectorize(function)(*cells).astype(dtype)


def _trace(function: Callable[..., Any], arguments: int, dtype: Any) -> ClosedJaxpr:
    """Trace the function at one cell. Its loops stay loops."""
    cell = [jax.ShapeDtypeStruct((), dtype)] * arguments
    with jax.enable_x64(dtype is np.float64):
        trace, converted = _trace_once(function, cell, dtype)
        # For as long as a cached trace holds JAX's conversion of a NumPy array, every other trace gets that one, in
        # whatever precision. So ours may have got the user's, and the user's next would get ours.
        if any(array() is not None for array in converted):
            jax.clear_caches()
            trace, _ = _trace_once(function, cell, dtype)
            jax.clear_caches()
        if not _has_while_loop(trace.jaxpr):
            return trace
        return jax.make_jaxpr(_in_forward_mode(partial(_value, trace)))(*cell)


def _trace_once(
    function: Callable[..., Any], cell: Sequence[Any], dtype: Any
) -> tuple[ClosedJaxpr, list[weakref.ref[Any]]]:
    """Return a trace that has its own constants, and references to JAX's conversions of the NumPy arrays in it."""

    def one_number(*at: Array) -> Array:
        result = jnp.asarray(function(*at), dtype)
        if result.shape:
            raise ValueError(f"it returned an array of shape {result.shape}")
        return result

    def copied(constant: Any) -> Any:
        """The user could change an array in place."""
        if isinstance(constant, np.ndarray) and type(constant) is not np.ndarray:
            converted.append(weakref.ref(constant))
        return np.array(constant)

    converted: list[weakref.ref[Any]] = []
    with _tracing_anew(next(_tracings)):
        try:
            trace = jax.make_jaxpr(one_number)(*cell)
        except (TypeError, IndexError):
            # A loop whose body needs its counter as a Python number can be traced only if it is written out.
            with jax.disable_jit():
                trace = jax.make_jaxpr(one_number)(*cell)
    return _with_constants(copied, trace), converted


def _value(trace: ClosedJaxpr, *cell: Array) -> Array:
    return jaxpr_as_fun(trace)(*cell)[0]


def _with_constants(change: Callable[[Any], Any], part: Any) -> Any:
    """Apply `change` to the arrays that a trace reads, at any depth."""
    if type(part) is tuple:
        return tuple(_with_constants(change, each) for each in part)
    if not isinstance(part, ClosedJaxpr):
        return part
    equations = [
        equation.replace(params={name: _with_constants(change, value) for name, value in equation.params.items()})
        for equation in part.jaxpr.eqns
    ]
    return ClosedJaxpr(part.jaxpr.replace(eqns=equations), list(map(change, part.consts)))


def _has_while_loop(jaxpr: Any) -> bool:
    """One within a function that has its own rule of differentiation does not count."""
    for equation in jaxpr.eqns:
        inner = [each for each in jax.tree.leaves(list(equation.params.values())) if isinstance(each, ClosedJaxpr)]
        name = equation.primitive.name
        if name == "while" or (not name.startswith("custom_") and any(_has_while_loop(each.jaxpr) for each in inner)):
            return True
    return False


def _in_forward_mode(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give a function of numbers a derivative that reverse mode can use. JAX cannot run a while loop backwards."""
    wrapped = jax.custom_jvp(function)

    def rule(at: Sequence[Array], moves: Sequence[Array]) -> tuple[Array, Array]:
        moving = tuple(place for place, move in enumerate(moves) if not isinstance(move, SymbolicZero))
        slopes = _in_forward_mode(lambda *cell: jnp.stack(jax.jacfwd(function, moving)(*cell), axis=-1))(*at)
        return wrapped(*at), slopes @ jnp.stack([moves[place] for place in moving])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _fingerprint(trace: ClosedJaxpr) -> object:
    """Of the code for the value and its derivatives, since a custom derivative rule can read variables too."""

    def value(cell: Array) -> Array:
        return _value(trace, *cell)

    def with_derivatives(cell: Array) -> tuple[Array, ...]:
        return value(cell), jax.grad(value)(cell), jax.hessian(value)(cell)

    try:
        with jax.enable_x64(True):
            cell = jax.ShapeDtypeStruct((len(trace.in_avals),), np.float64)
            code = jax.jit(with_derivatives).lower(cell).as_text()
    except Exception:
        return object()  # A function of the data alone need have no derivative. It is then compiled anew each time.
    return hashlib.sha256(b"".join([code.encode(), *(constant.tobytes() for constant in trace.consts)])).digest()


Snapshots = dict[tuple[str, int], Snapshot]
"""By a function's name and its number of arguments."""


def with_snapshots(programs: Sequence[Program], snapshots: Snapshots) -> list[Program]:
    """The programs as `run` needs them. A function that `snapshots` lacks is traced now, and added there."""

    def with_snapshot(step: Step) -> Step:
        if step.operation != "user":
            return step
        name, entry = step.detail
        key = name, len(step.operands)
        if key not in snapshots:
            snapshots[key] = Snapshot(name, entry.user_callable, len(step.operands))
        return step._replace(detail=snapshots[key])

    return [replace(program, steps=tuple(map(with_snapshot, program.steps))) for program in programs]
