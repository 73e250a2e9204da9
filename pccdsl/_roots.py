"""Roots of many functions at once, such as log-odds: bracketing, Chandrupatla's method, and then bisection.

SciPy's `find_root` has the same method. But it cannot place a jump exactly, and on a few hundred rows it takes longer
to import, and then to run, than a whole fit does.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pccdsl._arrays import Floats, Indices

FULL_PRECISION = 1e-14
"""As a tolerance for log-odds, this leaves only rounding error."""
_FARTHEST = 1e300
"""Bracketing gives up at this distance, just short of the largest floating-point number."""
_OVERFLOW_DISTANCE = 1e25
"""A jump beyond this many first steps is put down to overflow, not to an end of the support: the root is infinite."""
_INTERPOLATED_STEPS = 25
"""A smooth function needs about ten. After that there is likely a jump, which only bisection can place."""
_LEAST_GROWTH, _GROWTH_POWER = 4.0, 0.25
"""Bracketing multiplies its distance by the first, or by the distance in first steps to this power if that is more.

Near roots so get narrow brackets, and yet `_FARTHEST` is reached in some tens of steps.
"""
_LEFT_AT_A_ROOT = 1e-4
"""A function that stays further from 0 than this share of its change across the bracket has a jump there.

It is far above rounding error, since the function may itself be a numerical integral.
"""

Excess = Callable[[Floats, Indices], Floats]
"""A function from values of y, and the numbers of their equations, to how far each is above its target."""


def solve_rising(
    function: Callable[[Indices, Floats], Floats],
    unit: Indices,
    targets: Floats,
    start: Floats,
    step: float,
    tolerance: float,
) -> Floats:
    """Find where the function is within `tolerance` of each target, going outward from `start` in growing steps.

    The result is infinite where it never gets there. At a jump, it is the place of the jump, unless that is beyond
    `_OVERFLOW_DISTANCE`. `unit`, `targets` and `start` have an entry for each equation, and `unit` says which of the
    function's distributions it concerns.
    """

    def excess(y: Floats, number: Indices) -> Floats:
        """Compress the distance from the target by arcsinh, so that interpolation works also from far out."""
        return np.arcsinh(np.clip(function(unit[number], y) - targets[number], -1e9, 1e9))

    every = np.arange(len(unit))
    # `near` and `far` are the last two points tried, each as (y, excess) × equations.
    far = np.array([start, excess(start, every)])
    near, side = far.copy(), np.where(far[1] < 0, 1.0, -1.0)
    distance, unbracketed = step, every
    while len(unbracketed) and distance < _FARTHEST:
        y = (start + side * distance)[unbracketed]
        near[:, unbracketed], far[:, unbracketed] = far[:, unbracketed], (y, excess(y, unbracketed))
        unbracketed = unbracketed[side[unbracketed] * far[1, unbracketed] < 0]
        distance *= max(_LEAST_GROWTH, (distance / step) ** _GROWTH_POWER)
    roots = side * np.inf
    if len(number := np.setdiff1d(every, unbracketed, assume_unique=True)):
        roots[number] = _interpolated(excess, number, near[:, number], far[:, number], tolerance)
    if len(remote := np.flatnonzero(np.isfinite(roots) & (np.abs(roots - start) > _OVERFLOW_DISTANCE * step))):
        roots[remote] *= np.where(np.abs(excess(roots[remote], remote)) < max(1e-6, tolerance), 1, np.inf)
    return np.asarray(roots)


def _interpolated(excess: Excess, number: Indices, latest: Floats, opposite: Floats, tolerance: float) -> Floats:
    """Narrow the brackets by Chandrupatla's (1997) method: inverse quadratic interpolation where it is safe.

    `latest` and `opposite` are the two ends, each as the rows y and excess.
    """
    # `left` has the positions of the equations that are still unsolved. `latest` and `opposite` shrink with it.
    roots, left, share = np.empty(len(number)), np.arange(len(number)), np.full(len(number), 0.5)
    lowest, brackets = np.minimum(latest[0], opposite[0]), np.empty((2, len(number)))
    is_found = np.zeros(len(number), bool)
    for _ in range(_INTERPOLATED_STEPS):
        y = latest[0] + share * (opposite[0] - latest[0])
        trial = np.array([y, excess(y, number[left])])
        is_same_side = (trial[1] < 0) == (latest[1] < 0)
        dropped, opposite = np.where(is_same_side, latest, opposite), np.where(is_same_side, opposite, latest)
        roots[left], brackets[:, left], is_found[left] = y, (y, opposite[0]), np.abs(trial[1]) <= tolerance
        goes_on = ~is_found[left] & (np.abs(opposite[0] - y) > 4 * np.spacing(np.abs(y)))
        left, latest, opposite, dropped = left[goes_on], trial[:, goes_on], opposite[:, goes_on], dropped[:, goes_on]
        if not len(left):
            break
        share = _next_share(latest, opposite, dropped)
    if tolerance == FULL_PRECISION:
        # Where the function stays level at the target, as in a gap of the support, the lowest y is the one meant.
        is_level = is_found & (excess(roots - 1e-6 * (roots - lowest), number) >= 0)
        brackets[:, is_level], is_found[is_level] = (lowest[is_level], roots[is_level]), False
    roots[~is_found] = _bisected(excess, number[~is_found], *np.sort(brackets[:, ~is_found], axis=0))
    return roots


def _next_share(latest: Floats, opposite: Floats, dropped: Floats) -> Floats:
    """Return how far the next trial lies on the way from the `latest` point to the `opposite` end."""
    (y1, f1), (y2, f2), (y3, f3) = latest, opposite, dropped
    in_y, in_f = (y1 - y2) / (y3 - y2), (f1 - f2) / (f3 - f2)
    is_monotone = (in_f**2 < in_y) & ((1 - in_f) ** 2 < 1 - in_y)
    share = f1 / (f2 - f1) * f3 / (f2 - f3) + (y3 - y1) / (y2 - y1) * f1 / (f3 - f1) * f2 / (f3 - f2)
    # A step of at least the last bit lets the bracket close from both sides.
    least = np.fmin(np.spacing(np.abs(y1)) / np.abs(y2 - y1), 0.5)
    return np.where(is_monotone, np.clip(share, least, 1 - least), 0.5)


def _bisected(excess: Excess, number: Indices, low: Floats, high: Floats) -> Floats:
    """Halve the count of floating-point numbers between the ends, which takes at most 64 steps at any magnitude."""
    below, above = _rank(low), _rank(high)
    while len(apart := np.flatnonzero(below + 1 < above)):
        middle = below[apart] // 2 + above[apart] // 2 + (below[apart] & above[apart] & 1)
        is_short = excess(_of_rank(middle), number[apart]) < 0
        below[apart], above[apart] = np.where(is_short, middle, below[apart]), np.where(is_short, above[apart], middle)
    roots = _of_rank(above)
    # XLA takes the very smallest numbers for 0.
    return np.where(np.abs(roots) < 1e-300, 0.0, roots)


def _rank(values: Floats) -> np.typing.NDArray[np.int64]:
    """Map floating-point numbers to integers in the same order, so that neighbouring numbers differ by 1."""
    return np.where(values < 0, -1, 1) * np.abs(values).view(np.int64)


def _of_rank(ranks: np.typing.NDArray[np.int64]) -> Floats:
    return np.asarray(np.sign(ranks) * np.abs(ranks).view(np.float64))


def _places_to_try() -> Floats:
    """Spread points from 0 to 1: evenly, and toward each end in ratios of 2, since a range is often far too wide."""
    near_an_end = 2.0 ** -np.arange(7, 31)
    return np.unique(
        np.concatenate(
            [np.linspace(0, 1, 65), near_an_end, 1 - near_an_end, 0.5 + np.outer([-1, 1], near_an_end[::2]).ravel()]
        )
    )


def lowest_between(function: Excess, lower: Floats, upper: Floats) -> tuple[Floats, Indices]:
    """Find the lowest root of each function between its ends, or NaN. Also count its changes of sign.

    The signs are taken on a grid, so two roots that lie between the same two points are missed. Where the sign changes
    by a jump or at a pole there is no root.
    """
    grid = lower[:, None] + (upper - lower)[:, None] * _places_to_try()
    grid[:, -1] = upper
    values = function(grid.ravel(), np.repeat(np.arange(len(grid)), grid.shape[1])).reshape(grid.shape)
    is_zero = values == 0
    # A run of zeros at an end is a root only if it is that one point. A longer one is a tail that has underflowed.
    is_zero[:, 0] &= ~is_zero[:, 1]
    is_zero[:, -1] &= ~is_zero[:, -2]
    # Each point is compared with the last one before it that has a sign.
    has_sign = np.abs(values) > 0
    before = np.maximum.accumulate(np.where(has_sign, np.arange(grid.shape[1]), 0), axis=1)[:, :-1]
    number, place = np.nonzero(np.sign(np.take_along_axis(values, before, 1)) * np.sign(values[:, 1:]) < 0)
    sides = np.sign(values[number, place + 1])
    ends = [
        np.array([grid[number, at], np.arcsinh(sides * values[number, at])])
        for at in (before[number, place], place + 1)
    ]

    def rising(places: Floats, bracket: Indices) -> Floats:
        return np.arcsinh(np.clip(sides[bracket] * function(places, number[bracket]), -_FARTHEST, _FARTHEST))

    roots = np.where(is_zero[:, -1], upper, np.nan)
    if len(number):
        found = _interpolated(rising, np.arange(len(number)), ends[0], ends[1], 0.0)
        is_root = np.abs(rising(found, np.arange(len(number)))) <= _LEFT_AT_A_ROOT * np.minimum(
            ends[1][1] - ends[0][1], 1e3
        )
        np.fmin.at(roots, number[is_root], found[is_root])
    changes = np.bincount(number, minlength=len(grid)) + is_zero[:, 0] + is_zero[:, -1]
    return np.where(is_zero[:, 0], lower, roots), changes
