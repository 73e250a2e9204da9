"""Two rules of adaptive quadrature in JAX, by which each cell chooses its own nodes.

The first is a double exponential rule (Takahasi and Mori), which settles a smooth integrand and a power at the lower
end. Where that fails its check even with four times the nodes, Gauss–Lobatto panels are halved until they pass theirs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pccdsl._arrays import Array

PANEL_NODES = np.concatenate([[-1.0], np.polynomial.legendre.Legendre.basis(19).deriv().roots().real, [1.0]])
"""Those of Lobatto's rule. They include the panel's ends, so that a step or a peak cannot hide between two panels."""
_FIRST_NODES = 40
"""With so many, the first rule passes its check for powers from −0.75 to 10, and for exp(bx) with b from −5 to 20."""
_FIRST_TOLERANCE = 1e-5
"""For the amplitude of the first rule's terms near their highest frequency. Its error is about the square of this."""
PANEL_ACCURACY = 1e-7
"""For a panel's last two Legendre coefficients, as a share of the integral. Its error is about the square of this."""
NEGLIGIBLE_PART = 1e-13
"""A part of the range with a smaller share of the integral is left out."""
_WAITING_PANELS = 16
"""So many panels can wait to be halved. Each jump keeps one waiting, and more places make every halving slower."""
_MOST_HALVINGS, _MOST_NESTED_HALVINGS = 300, 50
"""A peak takes some 30, and so does each jump. Within another integral the costs multiply, so fewer are allowed."""
HOPELESS_ERROR = 0.02
"""An integral whose estimated error is above this share of it is not a number."""


def panel_rule(nodes: Any, moments: Any) -> tuple[Any, Any]:
    """Return weights that reproduce the `moments` of Legendre's polynomials, and a nodes × 2 matrix for checking.

    The matrix maps a function's values to the last two Legendre coefficients of the polynomial through them. Those are
    negligible only if the polynomial is accurate over the whole panel.
    """
    to_coefficients = np.linalg.inv(np.polynomial.legendre.legvander(nodes, len(nodes) - 1))
    return moments @ to_coefficients, to_coefficients[-2:].T


PANEL_WEIGHTS, PANEL_CHECK = panel_rule(PANEL_NODES, 2 * np.eye(len(PANEL_NODES))[0])


class IntegralForm(NamedTuple):
    """What is known of an integral before its arguments are."""

    breaks: int
    """The number of its operands, after the two ends, that are points at which the integrand jumps or has a kink."""
    is_endless: bool
    """Whether an end is written as infinite. The first rule is then not tried."""
    has_hidden_jumps: bool
    """Whether the integrand may jump at other points too, as floor() does."""
    is_nested: bool
    """Whether it holds another integral, or stands within one."""
    has_loops: bool = False
    """Whether the integrand holds an integral, or a function of the user's, which may be a solver."""
    has_logarithms: bool = False
    """Whether it holds a logarithm of its variable, so that its tail may be no power."""
    subdivisions: int = 0
    """If not 0, the range starts as so many pairs of panels, which find what the first rule's nodes would miss."""


class Places(NamedTuple):
    """Nodes × cells, as signed distances from either end: shares of a finite piece, and lengths in an endless one."""

    from_upper: Array
    offsets: Array


Components = Callable[[Places], tuple[list[Array], Array]]
"""From places to the integrand and some of its derivatives, each of which stands for its values × exp(log)."""


def _highest(logs: Array, axis: int = 0) -> Array:
    top = jnp.max(jnp.where(jnp.isfinite(logs), logs, -jnp.inf), axis=axis)
    return jnp.maximum(top, np.finfo(logs.dtype).min)


def _first_rule() -> tuple[Any, Any, Any]:
    """Return the nodes in (0, 1) and their weights, as rounds × nodes, and the checks as rounds × 3 × 2 × nodes.

    It is the trapezoidal rule in u, where x = exp(−s) and s = exp(u − exp(−u))/4. The ends of u put x within 1e-12 of 1
    and 1e-43 of 0. The second round halves the step, and the last two halve it again. The check for each of those three
    steps is a Fourier coefficient, which unlike the difference of two rules is not 0 by chance.
    """
    steps = np.arange(_FIRST_NODES) + np.array([0, 0.5, 0.25, 0.75])[:, None]
    u = -3.1 + (step := 9.1 / (_FIRST_NODES - 1)) * steps
    s, phases = np.exp(u - np.exp(-u)) / 4, 0.9 * np.pi * steps[:, None] * np.array([1, 2, 4])[:, None]
    return np.exp(-s), step * s * (1 + np.exp(-u)) * np.exp(-s), np.stack([np.cos(phases), np.sin(phases)], axis=2)


class _Rounds(NamedTuple):
    """The state of the first rule in each cell. Sums, sizes and waves are relative to exp(top)."""

    sums: Array
    top: Array
    size: Array
    """The integral of the absolute value."""
    waves: Array
    """The Fourier coefficients of the three checks."""
    is_done: Array
    is_open: Array
    probes: Array
    probe_logs: Array
    number: Array


def by_first_rule(at: Components, components: int, margins: tuple[Array, Array], probes: Places) -> _Rounds:
    """Apply the double exponential rule, and halve its step up to twice. The probes are evaluated on the way."""
    zeros, width = jnp.zeros_like(margins[0]), 1 - margins[0] - margins[1]
    shares, weights, checks = (jnp.asarray(each, zeros.dtype) for each in _first_rule())
    from_upper = jnp.concatenate([probes.from_upper, jnp.zeros((_FIRST_NODES, len(zeros)), bool)])

    def next_round(state: _Rounds) -> _Rounds:
        number = state.number
        offsets = jnp.concatenate([probes.offsets, margins[0] + width * shares[number][:, None]])
        values, logs = at(Places(from_upper, offsets))
        top = jnp.maximum(state.top, _highest(logs[4:]))
        # The sums are kept as means over the rounds.
        factors = jnp.exp(logs[4:] - top) * weights[number][:, None] * (width / (number + 1))
        before, terms = jnp.exp(state.top - top) * (number / (number + 1)).astype(top.dtype), values[0][4:] * factors
        sums = state.sums * before + jnp.stack([(each[4:] * factors).sum(axis=0) for each in values])
        size, waves = state.size * before + jnp.abs(terms).sum(axis=0), state.waves * before + checks[number] @ terms
        is_rough = (jnp.abs(waves[jnp.minimum(number, 2)]).sum(axis=0) > _FIRST_TOLERANCE * size) | (number == 2)
        is_cut_short = jnp.abs(terms[-1]) > _FIRST_TOLERANCE**2 * size
        found = sums, top, size, waves, ~is_rough & ~is_cut_short, is_rough & ~is_cut_short
        kept = (jnp.where(state.is_open, *pair) for pair in zip(found, state, strict=False))
        return _Rounds._make([*kept, jnp.stack([each[:4] for each in values]), logs[:4], number + 1])

    def filled(*shape: int) -> Array:
        return jnp.zeros((*shape, len(zeros)), zeros.dtype)

    lowest = zeros + np.finfo(zeros.dtype).min
    start = _Rounds(
        filled(components),
        lowest,
        zeros,
        filled(3, 2),
        zeros != 0,
        zeros == 0,
        filled(components, 4),
        filled(4),
        jnp.asarray(0),
    )
    return lax.while_loop(lambda state: state.is_open.any() & (state.number < len(shares)), next_round, start)


class _Panel(NamedTuple):
    """The integrals of the components over a panel, that of the absolute value, and its error, over exp(top)."""

    sums: Array
    top: Array
    size: Array
    error: Array


class _Bisection(NamedTuple):
    """The state of the halving in each cell. Sums, sizes and errors are relative to exp(top)."""

    sums: Array
    top: Array
    size: Array
    """The integral of the absolute value over the panels that are done."""
    error: Array
    starts: Array
    widths: Array
    log_sizes: Array
    """These three are of the panels that wait, as panels × cells. A free place has the log −∞."""
    begun: Array
    """How many of the pairs of panels that the range starts as have been taken up."""
    steps: Array
    has_overflowed: Array


def by_panels(
    at: Components,
    components: int,
    margins: tuple[Array, Array],
    is_endless: Array,
    is_done: Array,
    form: IntegralForm,
) -> tuple[Array, Array, Array]:
    """Integrate by halving the largest of the panels that are not yet accurate. Return sums, their log, and errors.

    The variable is u, where 2 sinh u is the log of the distance from the end, or in a finite piece the logit of its
    share. So a power becomes an exponential, and any unit of t is a few halvings away. As sizes are compared through
    their logs, a single peak is found however narrow it is.
    """
    dtype = margins[0].dtype
    pairs = max(form.subdivisions, 1 + 7 * form.has_hidden_jumps)
    pairs = math.isqrt(4 * pairs - 3) if form.is_nested else pairs
    most = _MOST_NESTED_HALVINGS + 4 * pairs if form.is_nested else _MOST_HALVINGS + 40 * pairs
    lowest = jnp.log(margins[0]) - jnp.where(is_endless, 0.0, jnp.log1p(-margins[0]))
    highest = jnp.where(is_endless, jnp.log(margins[1]), jnp.log1p(-margins[1]) - jnp.log(margins[1]))
    lowest, highest = jnp.arcsinh(lowest / 2), jnp.arcsinh(highest / 2)
    slots, precision = np.arange(_WAITING_PANELS)[:, None], float(np.finfo(dtype).eps)

    def is_waiting(state: _Bisection) -> Array:
        return state.log_sizes > state.top + jnp.log(NEGLIGIBLE_PART * state.size)

    def has_work(state: _Bisection) -> Array:
        return ~is_done & (is_waiting(state).any(axis=0) | (state.begun < pairs)) & jnp.isfinite(state.size)

    def halved(state: _Bisection) -> _Bisection:
        # A new pair is taken up only while there is room for what it may leave waiting.
        is_new = (state.begun < pairs) & (is_waiting(state).sum(axis=0) < _WAITING_PANELS // 4)
        is_taken = (slots == state.log_sizes.argmax(axis=0)) & ~is_new
        start, width = (jnp.where(is_taken, each, 0.0).sum(axis=0) for each in (state.starts, state.widths))
        width = jnp.where(is_new, (highest - lowest) / pairs, width)
        start = jnp.where(is_new, lowest + state.begun * width, start)
        halves, has_overflowed = _two_panels(at, start, width, is_endless)
        is_last = (state.steps >= most) | (width < 100 * precision)
        following = state._replace(
            log_sizes=jnp.where(is_taken, -jnp.inf, state.log_sizes),
            begun=state.begun + is_new,
            steps=state.steps + 1,
            has_overflowed=state.has_overflowed | has_overflowed,
        )
        for half in range(2):
            panel = _Panel(*(each[half] for each in halves))
            following = _with_panel(following, panel, start + half * width / 2, width / 2, is_last)
        is_working = has_work(state)
        return _Bisection(*(jnp.where(is_working, *pair) for pair in zip(following, state, strict=True)))

    zeros = jnp.zeros_like(lowest)
    sums = jnp.zeros((components, len(zeros)), dtype)
    waiting = jnp.full((_WAITING_PANELS, len(zeros)), -jnp.inf, dtype)
    start = _Bisection(
        sums, zeros + np.finfo(dtype).min, zeros, zeros, waiting, waiting, waiting, zeros, zeros, zeros != 0
    )
    end = lax.while_loop(lambda state: has_work(state).any(), halved, start)
    # An integrand that is 0 or has no value at every node has not died away.
    return jnp.where(end.has_overflowed & (end.size == 0), jnp.nan, end.sums), end.top, end.error


def _two_panels(at: Components, start: Array, width: Array, is_endless: Array) -> tuple[_Panel, Array]:
    """Apply Lobatto's rule to both halves of a range of u, which are the first axis. Flag the cells with a NaN too."""
    dtype, count = start.dtype, len(PANEL_NODES)
    within = (np.concatenate([1 + PANEL_NODES, 3 + PANEL_NODES]) / 4).astype(dtype)[:, None]
    places, slopes = _mapped(start + width * within, is_endless)
    values, logs = at(places)
    logs, weights = logs.reshape(2, count, -1), PANEL_WEIGHTS.astype(dtype)[:, None]
    top = _highest(logs, axis=1)
    factors = jnp.exp(logs - top[:, None]) * slopes.reshape(logs.shape) * (width / 4)
    own = values[0].reshape(logs.shape) * factors
    # Far out a formula may overflow. That counts as 0 once the integrand has died away beside it.
    is_lacking = jnp.isnan(own) & is_endless
    heights = [each.reshape(logs.shape) * factors for each in values]
    heights = [jnp.where(is_lacking | ((own == 0) & jnp.isnan(each)), 0.0, each) for each in heights]
    sizes = (jnp.abs(heights[0]) * weights).sum(axis=1)
    errors = sum(jnp.abs((heights[0] * column[:, None]).sum(axis=1)) for column in PANEL_CHECK.T.astype(dtype))
    errors += jnp.where(is_lacking.any(axis=1), sizes / (PANEL_ACCURACY * width), 0.0)
    sums = jnp.stack([(each * weights).sum(axis=1) for each in heights], axis=1)
    return _Panel(sums, top, sizes, errors), is_lacking.any(axis=(0, 1))


def _with_panel(state: _Bisection, panel: _Panel, start: Array, width: Array, is_last: Array) -> _Bisection:
    """Add a panel to the sums if it is accurate or cannot be halved, and otherwise let it wait."""
    top, precision = jnp.maximum(state.top, panel.top), float(np.finfo(start.dtype).eps)
    before, own = jnp.exp(state.top - top), jnp.exp(panel.top - top)
    tolerance = jnp.minimum(PANEL_ACCURACY + precision * (30 + 10 * jnp.abs(top)), HOPELESS_ERROR / 10)
    log_size, others = panel.top + jnp.log(panel.size), state.log_sizes
    has_room = others.min(axis=0) <= jnp.maximum(others.max(axis=0), log_size) + math.log(NEGLIGIBLE_PART)
    waits = (panel.error * own > tolerance * (state.size * before + panel.size * own)) & has_room & ~is_last
    is_its_place = (np.arange(_WAITING_PANELS)[:, None] == others.argmin(axis=0)) & waits
    return state._replace(
        sums=jnp.where(waits, state.sums, state.sums * before + panel.sums * own),
        top=jnp.where(waits, state.top, top),
        size=jnp.where(waits, state.size, state.size * before + panel.size * own),
        error=jnp.where(waits, state.error, state.error * before + panel.error * own),
        starts=jnp.where(is_its_place, start, state.starts),
        widths=jnp.where(is_its_place, width, state.widths),
        log_sizes=jnp.where(is_its_place, log_size, others),
    )


def _mapped(u: Array, is_endless: Array) -> tuple[Places, Array]:
    """Map the variable of `by_panels` to places, and give the derivative of their offsets."""
    growth = jnp.exp(u)
    z, slope = growth - 1 / growth, growth + 1 / growth
    from_upper = (z > 0) & ~is_endless
    distance = jnp.exp(jnp.where(from_upper, -z, z))
    damping = jnp.where(is_endless, 1.0, 1 / (1 + distance))
    return Places(from_upper, jnp.where(from_upper, -distance, distance) * damping), slope * distance * damping**2
