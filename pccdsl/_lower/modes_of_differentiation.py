"""Derivatives of any order and in any mode, for a user's function that JAX can differentiate in only some.

JAX cannot run a while loop backwards, nor a solver with its own adjoint forwards. A function of a few numbers has a
small Jacobian, though. That is computed in whichever mode works, and multiplying by it works in every mode. The
function with its Jacobian is again such a function, which gives the next order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from pccdsl._arrays import Array
from pccdsl._errors import ModelError
from pccdsl._lower.xla import own_settings

Moving = tuple[int, ...]
"""The positions of the arguments in which a derivative is taken."""


class InAnyMode:
    """A traced function from numbers to an array. `order` says how often the user's function has been differentiated.

    `differenced` is shared by all orders. It gets the function's name if any of them has to take differences.
    """

    def __init__(self, name: str, trace: ClosedJaxpr, differenced: set[str], order: int = 0) -> None:
        self.name, self.differenced, self._trace, self._order = name, differenced, trace, order
        self._with_slopes: dict[Moving, InAnyMode] = {}
        self._wrapped = jax.custom_jvp(self._value)
        self._wrapped.defjvp(self._rule, symbolic_zeros=True)

    def __call__(self, *cell: Array) -> Array:
        return self._wrapped(*cell)

    def _value(self, *cell: Array) -> Array:
        return jaxpr_as_fun(self._trace)(*cell)[0]

    def _rule(self, cell: Sequence[Array], moves: Sequence[Array]) -> tuple[Array, Array]:
        moving = tuple(place for place, move in enumerate(moves) if not isinstance(move, SymbolicZero))
        if moving not in self._with_slopes:
            self._with_slopes[moving] = InAnyMode(self.name, self._traced(moving), self.differenced, self._order + 1)
        value, *slopes = self._with_slopes[moving](*cell)
        return value, sum(slope * moves[place] for slope, place in zip(slopes, moving, strict=True))

    def _traced(self, moving: Moving) -> ClosedJaxpr:
        """Trace the value stacked on its slopes. Differences serve only for the derivative of an exact derivative."""
        cell = [jax.ShapeDtypeStruct((), each.dtype) for each in self._trace.in_avals]

        def by(mode: Callable[..., Any]) -> ClosedJaxpr:
            def stacked(*at: Array) -> Array:
                slopes, value = mode(lambda *own: (self._value(*own),) * 2, moving, has_aux=True)(*at)
                return jnp.stack([value, *slopes])

            with own_settings(cell[0].dtype == np.float64):
                return jax.make_jaxpr(stacked)(*cell)

        for mode in (jax.jacfwd, jax.jacrev):
            try:
                return by(mode)
            except Exception as error:
                failure = error
        if not self._order:
            raise ModelError(
                f"JAX cannot differentiate your function {self.name}: {str(failure).partition(chr(10))[0]}\n"
                f"Give it as pccdsl.external({self.name}), which takes its derivatives from differences."
            ) from failure
        self.differenced.add(self.name)
        return by(_by_differences)


def _by_differences(function: Callable[..., Any], moving: Moving, has_aux: bool) -> Callable[..., Any]:
    """Stand in for `jax.jacfwd` with central differences. The fit checks the standard errors that they lead to."""

    def with_slopes(*cell: Array) -> tuple[list[Array], Array]:
        centre = jnp.stack(cell)
        # The cube root of the precision balances rounding against truncation. A thousandth stands in for a size of 0.
        steps = np.finfo(centre.dtype).eps ** (1 / 3) * jnp.where(jnp.abs(centre) > 1e-6, jnp.abs(centre), 1e-3)
        moves = jnp.diag(steps)[np.array(moving)]
        values = jax.vmap(lambda at: function(*at)[0])(centre + jnp.vstack([moves, -moves, 0 * moves[:1]]))
        slopes = [(values[n] - values[n + len(moving)]) / (2 * steps[place]) for n, place in enumerate(moving)]
        return slopes, values[-1]

    return with_slopes
