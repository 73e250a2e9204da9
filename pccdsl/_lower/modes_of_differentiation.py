"""Derivatives of any order and in any mode, for a user's function that JAX can differentiate in only some.

JAX cannot run a while loop backwards, nor a solver with its own adjoint forwards. A function of a few numbers has a
small Jacobian, though. That is computed in whichever mode works, and multiplying by it works in every mode. The
function with its Jacobian is again such a function, which gives the next order.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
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
_MOST_STEPS_OF_ODEINT = 5000
"""By default odeint has no limit, and one stiff trial point of the search could take hours. diffrax allows 4,096."""
_STEP_OF_ODEINT = 4
"""The place of the step's length in the state of odeint's loop, after a counter, y, its slope and the time."""


class InAnyMode:
    """A traced function from numbers to an array. `order` says how often the user's function has been differentiated.

    `differenced` is shared by all orders. It gets the function's name if any of them has to take differences.
    """

    def __init__(self, name: str, trace: ClosedJaxpr, differenced: set[str], order: int = 0) -> None:
        self.name, self.differenced, self._order = name, differenced, order
        with own_settings(trace.in_avals[0].dtype == np.float64):
            self._trace = _with_steps_limited(trace)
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


def _with_steps_limited(part: Any, is_in_odeint: bool = False) -> Any:
    """Make every loop of JAX's odeint in a trace give NaN once it has taken too many steps.

    Its adjoint is taken off too, so that its own steps are differentiated forwards. A second derivative by the adjoint
    of the adjoint takes hundreds of times as long.
    """
    if type(part) is tuple:
        return tuple(_with_steps_limited(each, is_in_odeint) for each in part)
    if not isinstance(part, ClosedJaxpr):
        return part
    equations = []
    for equation in part.jaxpr.eqns:
        is_inside = is_in_odeint or equation.params.get("name") == "_odeint_wrapper"
        # A loop that the user has put under vmap has a test for each element, and is left as it is.
        if is_inside and equation.primitive.name == "while" and not equation.params["cond_jaxpr"].out_avals[0].shape:
            operands = (variable.aval for variable in equation.invars)
            (call,) = jax.make_jaxpr(jax.jit(partial(_limited_loop, equation.params)))(*operands).jaxpr.eqns
            equations.append(call.replace(invars=equation.invars, outvars=equation.outvars))
        elif is_inside and equation.primitive.name == "custom_vjp_call":
            inner = jaxpr_as_fun(_with_steps_limited(equation.params["call_jaxpr"], is_inside))
            (call,) = jax.make_jaxpr(jax.jit(inner))(*(variable.aval for variable in equation.invars)).jaxpr.eqns
            equations.append(call.replace(invars=equation.invars, outvars=equation.outvars))
        elif equation.params.get("name") == _limited_loop.__name__:
            equations.append(equation)
        else:
            params = {name: _with_steps_limited(value, is_inside) for name, value in equation.params.items()}
            equations.append(equation.replace(params=params))
    return ClosedJaxpr(part.jaxpr.replace(eqns=equations), part.consts)


def _limited_loop(loop: Mapping[str, Any], *operands: Array) -> list[Array]:
    """Run the while loop with these parameters. Its operands are the test's constants, the body's, and the state."""
    first, second = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    test = partial(jaxpr_as_fun(loop["cond_jaxpr"]), *operands[:first])
    body = partial(jaxpr_as_fun(loop["body_jaxpr"]), *operands[first:second])

    def held(state: Sequence[Array]) -> list[Array]:
        """The choice of a step's length has no useful derivative."""
        return [jax.lax.stop_gradient(each) if at == _STEP_OF_ODEINT else each for at, each in enumerate(state)]

    steps, state = jax.lax.while_loop(
        lambda now: (now[0] < _MOST_STEPS_OF_ODEINT) & test(*now[1])[0],
        lambda now: (now[0] + 1, held(body(*now[1]))),
        (0, held(operands[second:])),
    )
    is_spent = steps == _MOST_STEPS_OF_ODEINT
    return [jnp.where(is_spent, jnp.nan, each) if jnp.issubdtype(each.dtype, jnp.floating) else each for each in state]
