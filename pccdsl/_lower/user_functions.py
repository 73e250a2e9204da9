"""The user's own functions, as they are at the moment when a model is fitted or bound.

A Python function can read variables that change later. So it is copied with their values where that is possible, and
is traced once. The trace stands in for it: a fit keeps the values that it was made with, and a compiled kernel is
reused only for a function that still does the same.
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
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from pccdsl._arrays import Array
from pccdsl._errors import ModelError
from pccdsl._lower.external import External, calls_traced
from pccdsl._lower.modes_of_differentiation import InAnyMode
from pccdsl._lower.program import Program, Step
from pccdsl._lower.xla import double_precision_on_cpu, own_settings

_tracing_anew = jax.make_user_context()
"""JAX remembers the trace of a loop or of a function under jit, with its old values. But it does not reuse one that
was made under another value of this context.
"""
_tracings = itertools.count()
_IN_ONE_MODE = {"custom_vjp_call", "custom_vjp_call_jaxpr"}
"""These have only reverse mode. A Hessian by forward over reverse mode may work, and would not show that."""
_PROBES = np.array([0.31, 0.87, 0.55, 1.0, 2.0, 0.12, 5.0])
"""Arguments that most functions accept. A negative one might keep a loop from ever ending."""


class Snapshot:
    """Two are equal if they are of one function, or of copies of one `origin`, and it computed the same both times.

    `differenced` has the function's name once any derivative of it has been taken from differences.
    """

    def __init__(self, name: str, function: Callable[..., Any], arguments: int, origin: object = None) -> None:
        self.name, self.function = name, function
        self._origin = function if origin is None else origin  # Kept alive, so that no other object can take its id.
        external_calls = calls_traced.get()
        try:
            if isinstance(function, External):
                function.check(arguments)
            traces: dict[Any, ClosedJaxpr] = {np.dtype(np.float64): _trace(function, arguments, np.float64)}
        except ModelError:
            raise  # It is the derivative of a function that has none.
        except Exception as error:
            raise failure_of(name, error, isinstance(function, External)) from error
        # `bind` follows the caller's precision, which is not known yet.
        with suppress(Exception):
            traces[np.dtype(np.float32)] = _trace(function, arguments, np.float32)
        operations = _operations_in(trace := traces[np.dtype(np.float64)])
        self.has_loops = bool(operations & {"while", "scan"})
        has_own_rule = any(operation.startswith("custom_") for operation in operations)
        self.may_have_wrong_derivatives = self.has_loops or has_own_rule or "stop_gradient" in operations
        self.differenced = {name} if calls_traced.get() > external_calls else set()
        code = None if operations & _IN_ONE_MODE else _code_with_derivatives(trace)
        self._functions: dict[Any, Callable[..., Array]] = {
            dtype: InAnyMode(name, own, self.differenced) if code is None else partial(_value, own)
            for dtype, own in traces.items()
        }
        if code is None and not has_own_rule:
            with own_settings():
                code = jax.jit(partial(_value, trace)).lower(*[1.0] * arguments).as_text()
        # What Python does in a callback, or in a rule that was not traced, cannot be compared.
        is_known = code is not None and "pure_callback" not in operations
        self._identity = id(self._origin), _fingerprint(code or "", trace) if is_known else object()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, arguments: Sequence[Array], dtype: Any) -> Array:
        # One cell at a time, so that a function that sums or stacks cannot mix rows.
        cells = jnp.broadcast_arrays(*(argument.astype(dtype) for argument in arguments))
        return jnp.vectorize(self._functions.get(np.dtype(dtype), self.function))(*cells).astype(dtype)


def failure_of(name: str, error: Exception, is_external: bool = False) -> ModelError:
    if is_external:
        return ModelError(f"your function {name} failed: {error}")
    return ModelError(
        f"your function {name} failed: {str(error).partition(chr(10))[0]}\n"
        "It must take numbers and return one number, using jax.numpy, and jnp.where in place of if. "
        f"If it is written in NumPy or SciPy, give it as pccdsl.external({name})."
    )


class Frozen:
    """A user's function as one fit has it, wherever that fit calls it, and however much later."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        import cloudpickle

        self.name, self.origin, self.__wrapped__ = name, function, function
        with suppress(Exception):
            self.__wrapped__ = cloudpickle.loads(cloudpickle.dumps(function))
        self.snapshots: dict[int, Snapshot] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.name, self.__wrapped__)

    def snapshot(self, arguments: int) -> Snapshot:
        if arguments not in self.snapshots:
            self.snapshots[arguments] = Snapshot(self.name, self.__wrapped__, arguments, self.origin)
        return self.snapshots[arguments]

    def __call__(self, *arguments: Any) -> Array:
        return self.snapshot(len(arguments))(list(map(jnp.asarray, arguments)), jnp.result_type(float, *arguments))

    def probes(self, arguments: int) -> list[float | None]:
        """Compute a few values, by which a saved fit can tell this function from another. None is no number."""
        cells = [np.roll(_PROBES, -place) * 0.9 ** (place // len(_PROBES)) for place in range(arguments)]
        snapshot = self.snapshot(arguments)
        try:
            with double_precision_on_cpu():
                values = np.asarray(jax.jit(lambda *at: snapshot(at, np.float64))(*cells))
        except (jax.errors.JaxRuntimeError, ValueError):
            return [None] * len(_PROBES)
        return [float(value) if np.isfinite(value) else None for value in values]


def _trace(function: Callable[..., Any], arguments: int, dtype: Any) -> ClosedJaxpr:
    """Trace the function at one cell. Its loops stay loops."""
    cell = [jax.ShapeDtypeStruct((), dtype)] * arguments
    with own_settings(dtype is np.float64):
        trace, converted = _trace_once(function, cell, dtype)
        # For as long as a cached trace holds JAX's conversion of a NumPy array, every other trace gets that one, in
        # whatever precision. So ours may have got the user's, and the user's next would get ours.
        if any(array() is not None for array in converted):
            jax.clear_caches()
            trace, _ = _trace_once(function, cell, dtype)
            jax.clear_caches()
        return trace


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


def _operations_in(part: Any) -> set[str]:
    """Name the primitives of a trace."""
    found = set()
    for equation in getattr(part, "jaxpr", part).eqns:
        found.add(equation.primitive.name)
        for inner in jax.tree.leaves(list(equation.params.values())):
            found |= _operations_in(inner) if isinstance(inner, ClosedJaxpr | Jaxpr) else set()
    return found


def _code_with_derivatives(trace: ClosedJaxpr) -> str | None:
    """Return None unless JAX can differentiate it as it is. A custom rule can read variables too, so it is included."""

    def value(cell: Array) -> Array:
        return _value(trace, *cell)

    def with_derivatives(cell: Array) -> tuple[Array, ...]:
        return value(cell), jax.hessian(value)(cell)

    try:
        with own_settings():
            cell = jax.ShapeDtypeStruct((len(trace.in_avals),), np.float64)
            return jax.jit(with_derivatives).lower(cell).as_text()
    except Exception:
        return None


def _fingerprint(code: str, trace: ClosedJaxpr) -> bytes:
    digest = hashlib.sha256(code.encode())

    def added(constant: Any) -> Any:
        digest.update(np.asarray(constant).tobytes())
        return constant

    _with_constants(added, trace)
    return digest.digest()


Snapshots = dict[tuple[str, int], Snapshot]
"""By a function's name and its number of arguments."""


def with_snapshots(programs: Sequence[Program], snapshots: Snapshots) -> list[Program]:
    """The programs as `run` needs them. A function that `snapshots` lacks is traced now, and added there."""

    def with_snapshot(step: Step) -> Step:
        if step.operation == "integral":
            (inner,) = with_snapshots([step.detail.program], snapshots)
            return step._replace(detail=step.detail._replace(program=inner))
        if step.operation != "user":
            return step
        name, entry = step.detail
        key = name, len(step.operands)
        if key not in snapshots:
            function, count = entry.user_callable, len(step.operands)
            snapshots[key] = (
                function.snapshot(count) if isinstance(function, Frozen) else Snapshot(name, function, count)
            )
        return step._replace(detail=snapshots[key])

    return [replace(program, steps=tuple(map(with_snapshot, program.steps))) for program in programs]
