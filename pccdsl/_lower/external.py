"""Functions that JAX cannot trace, such as SciPy's. JAX calls back to them, and to their derivatives by differences."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pccdsl._arrays import Array, Floats
from pccdsl._errors import ModelError

__all__ = ["external"]

Orders = tuple[int, ...]
"""How often a function is differentiated in each of its arguments."""
_FIRST_STEP, _STEPS = 0.125, 19
"""The first step, as a share of an argument's size, and how many may be tried. The last is 4e-8 of that size."""
_RATIO = 2.3
"""Each step is so many times shorter than the last. With 2, several in a row could be multiples of one period."""
_EXTRAPOLATIONS = 4
"""Each removes one more even power of the step from the error. More gain little, and magnify any noise."""
_GOOD_ENOUGH, _PAST_THE_BEST = 1e-9, 1e-5
"""The search ends at the first relative error, or at the second if the last step did not lower it."""
calls_traced = ContextVar("calls_traced", default=0)
"""It rises with each call, which shows whether a function that is being traced holds an external one."""


def external(function: Callable[..., float], gradient: Callable[..., object] | None = None) -> Callable[..., jax.Array]:
    """Make a NumPy or SciPy function fit for ``functions=``.

    Its derivatives come from central differences, extrapolated by Ridders' (1982) method. A fit that uses them says how
    good its standard errors are.

    Parameters
    ----------
    function : callable
        It takes numbers and returns one. If it works on each element of arrays too, it is called that way, which is far
        quicker. Where it raises a ValueError or an ArithmeticError, its value is NaN.
    gradient : callable, optional
        It takes the same numbers, and returns the derivative in each. Only higher derivatives then need differences.

    Returns
    -------
    callable
        The same function, in a form that JAX can compile and differentiate.

    Examples
    --------
    >>> from scipy import special
    >>> von_mises = "params(c:, positive) loglik({c}*cos(angle) - ln(2*_pi*bessel({c})))"
    >>> model = pccdsl.compile(von_mises, functions={"bessel": pccdsl.external(special.i0)})
    >>> model.fit({"angle": [0.1, -0.4, 0.9, 0.2, -1.1]}).params.round(3)
    c:_cons    2.803
    dtype: float64
    """
    if not callable(function) or not (gradient is None or callable(gradient)):
        raise ModelError("external takes a function, and as gradient= another one")
    return External(function, gradient)


class External:
    def __init__(self, function: Callable[..., Any], gradient: Callable[..., Any] | None) -> None:
        self.__wrapped__, self._gradient = function, gradient

    def __call__(self, *arguments: Any) -> jax.Array:
        calls_traced.set(calls_traced.get() + 1)
        dtype = jnp.result_type(float, *arguments)
        cells = jnp.broadcast_arrays(*(jnp.asarray(argument, dtype) for argument in arguments))
        result: jax.Array = self._derivative((0,) * len(cells))(*cells)
        return result

    def check(self, arguments: int) -> None:
        """Call it once in plain Python, so that a slip such as a wrong number of arguments is an error, and not NaN."""
        with np.errstate(all="ignore"):
            _at_one_cell(self.__wrapped__, [0.5] * arguments, 1, must_work=True)
            if self._gradient is not None:
                _at_one_cell(self._gradient, [0.5] * arguments, arguments, must_work=True)

    def _derivative(self, orders: Orders) -> Callable[..., Array]:
        """Make the JAX function for one partial derivative. Its own derivatives are those of the next order."""

        @jax.custom_jvp
        def derivative(*cells: Array) -> Array:
            # A callback may run in a thread without JAX's 64 bits, which would round it. So it passes only the bits.
            bits = jax.lax.bitcast_convert_type(jnp.stack(cells, axis=-1)[..., None], np.uint32)
            bits = bits.reshape(*cells[0].shape, len(cells), -1)
            shape = jax.ShapeDtypeStruct((*cells[0].shape, bits.shape[-1]), np.uint32)
            found = jax.pure_callback(functools.partial(self._of_bits, orders), shape, bits, vmap_method="expand_dims")
            return jax.lax.bitcast_convert_type(found, cells[0].dtype).reshape(cells[0].shape)

        def rule(cells: Sequence[Array], moves: Sequence[Array]) -> tuple[Array, Array]:
            terms = [
                self._derivative((*orders[:place], orders[place] + 1, *orders[place + 1 :]))(*cells) * move
                for place, move in enumerate(moves)
                if not isinstance(move, SymbolicZero)
            ]
            return derivative(*cells), sum(terms)

        derivative.defjvp(rule, symbolic_zeros=True)
        return derivative

    def _of_bits(self, orders: Orders, bits: Any) -> Any:
        bits = np.ascontiguousarray(bits)
        dtype = np.float64 if bits.shape[-1] == 2 else np.float32
        cells, back = np.unique(bits.view(dtype).reshape(-1, len(orders)), axis=0, return_inverse=True)
        with np.errstate(all="ignore"):
            values = self._partial(orders, cells.T.astype(float))[back.ravel()].astype(dtype)
        return values.view(np.uint32).reshape(*bits.shape[:-2], -1)

    def _partial(self, orders: Orders, cells: Floats) -> Floats:
        """Compute a partial derivative at arguments × cells."""
        function, results, chosen = self.__wrapped__, 1, 0
        if self._gradient is not None and any(orders):
            function, results, chosen = self._gradient, len(orders), int(np.argmax(orders))
            orders = tuple(order - (place == chosen) for place, order in enumerate(orders))

        def values(at: Floats) -> Floats:
            return np.asarray(_at_cells(function, at, results)[chosen])

        return by_differences(values, cells, orders) if any(orders) else values(cells)


def _at_one_cell(function: Callable[..., Any], cell: Sequence[float], results: int, must_work: bool = False) -> Floats:
    try:
        found = function(*cell) if not any(map(math.isnan, cell)) else np.full(results, np.nan)
    except (ValueError, ArithmeticError):
        return np.full(results, np.nan)
    except Exception:
        if must_work:
            raise
        return np.full(results, np.nan)
    if found is None or np.size(found) != results:
        raise ValueError(f"it must return {results} number{'s' * (results > 1)}")
    values = np.ravel(found)
    return np.where(np.imag(values) == 0, np.real(values), np.nan).astype(float)


def _at_cells(function: Callable[..., Any], cells: Floats, results: int) -> Floats:
    """Return results × cells. One call for all the cells is trusted if it agrees with single calls at three."""
    checked = sorted({0, cells.shape[1] // 2, cells.shape[1] - 1})
    try:
        found = np.asarray(function(*cells.copy()))
        together = found.astype(float, casting="same_kind").reshape(results, cells.shape[1])
        singly = np.transpose([_at_one_cell(function, cells[:, cell].tolist(), results) for cell in checked])
        if np.allclose(together[:, checked], singly, rtol=1e-12, atol=0, equal_nan=True) and np.isfinite(singly).any():
            return together
    except Exception:
        pass  # It takes only single numbers.
    return np.transpose([_at_one_cell(function, cell, results) for cell in cells.T.tolist()])


def by_differences(values: Callable[[Floats], Floats], cells: Floats, orders: Orders) -> Floats:
    """Differentiate a function of arguments × cells, with steps in proportion to the arguments.

    An argument may be small because its unit is, or because it happens to lie near 0. So where one is small, steps
    in proportion to 1 are tried too, and the estimate with the smaller error is taken.
    """
    centres, sizes = values(cells), np.where(cells == 0, 1, np.abs(cells))
    estimates, errors = _extrapolated(values, cells, centres, sizes, orders)
    is_small = (sizes[np.flatnonzero(orders)] < 0.1).any(axis=0) & ~(errors <= _GOOD_ENOUGH * np.abs(estimates))
    if len(small := np.flatnonzero(is_small)):
        others, of_others = _extrapolated(
            values, cells[:, small], centres[small], np.maximum(sizes[:, small], 1), orders
        )
        # Long steps may pass over a pole at 0 and seem exact. So they count only if the short ones allow their result.
        is_refuted = np.abs(others - estimates[small]) > 10 * errors[small]
        estimates[small] = np.where((of_others < errors[small]) & ~is_refuted, others, estimates[small])
    return estimates


def _extrapolated(
    values: Callable[[Floats], Floats], cells: Floats, centres: Floats, sizes: Floats, orders: Orders
) -> tuple[Floats, Floats]:
    """Shorten the steps, extrapolate to a step of 0, and return the best estimates with their errors.

    The mean of the values around a cell is extrapolated too. If that misses the value at the cell itself, the steps
    have passed over something, however well the differences agree.
    """
    terms = list(itertools.product(*(range(order + 1) for order in orders)))
    offsets = (np.array(orders) / 2 - np.array(terms)).T
    weights = np.array([math.prod(map(math.comb, orders, term)) * (-1) ** sum(term) for term in terms], float)
    best, errors = np.full(len(centres), np.nan), np.full(len(centres), np.inf)
    open_cells = np.flatnonzero(np.isfinite(centres))
    table = np.full((_EXTRAPOLATIONS + 1, 2, len(centres)), np.nan)
    for number in range(_STEPS):
        if not len(open_cells):
            break
        steps = sizes[:, open_cells] * _FIRST_STEP / _RATIO**number
        points = cells[:, None, open_cells] + offsets[:, :, None] * steps[:, None]
        found = values(points.reshape(len(cells), -1)).reshape(len(terms), -1)
        divisor = np.prod(steps ** np.array(orders)[:, None], axis=0)
        rounding = np.finfo(float).eps * (np.abs(weights) @ np.abs(found)) / divisor
        last, before = table[:, :, open_cells], errors[open_cells]
        row = [np.array([weights @ found / divisor, found.mean(axis=0)])]
        for level in range(1, _EXTRAPOLATIONS + 1):
            row.append(row[-1] + (row[-1] - last[level - 1]) / (_RATIO ** (2 * level) - 1))
            (estimate, mean), coarser = row[-1], last[level - 1, 0]
            error = np.abs(estimate - coarser) + np.abs(mean - centres[open_cells]) / divisor + rounding
            is_better = error < errors[open_cells]
            best[open_cells[is_better]], errors[open_cells[is_better]] = estimate[is_better], error[is_better]
        table[:, :, open_cells] = row
        now, size = errors[open_cells], np.abs(best[open_cells])
        is_past = (now == before) & ((now <= _PAST_THE_BEST * size) | (rounding > now))
        open_cells = open_cells[~(is_past | (now <= _GOOD_ENOUGH * size))]
    return best, errors
