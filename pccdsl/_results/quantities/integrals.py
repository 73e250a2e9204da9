"""Integrals of expressions that hold a statistic, such as {cdf({t})}, by adaptive Gauss–Lobatto quadrature.

No kernel can compute a statistic, so this is the NumPy counterpart of `_lower/numerics/quadrature.py`, in the
same variable. Values are jets, as `derivatives.py` describes them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pccdsl._arrays import Flags, Floats, Indices
from pccdsl._lower.numerics.quadrature import PANEL_CHECK, PANEL_NODES, PANEL_WEIGHTS
from pccdsl._results.derivatives import Variables, product

Integrand = Callable[[Floats, Indices], Floats]
"""From the jets of some values of the variable, and the row of each, to the jets of the integrand."""
_FIRST_PANELS = 6
"""A piece starts as so many. Fewer would only be halved, in more rounds."""
_TOLERANCE = 1e-7
"""For a panel's last two Legendre coefficients, as a share of the integral. Its error is about the square of this."""
_MOST_PANELS = 600
"""An integral that needs more is given up. A jump takes about 45."""
_FAR, _NEAR = 140.0, 32.0
"""The nodes reach from exp(−140) to exp(140) of a unit, but only to exp(−32) of an end's size, near its rounding."""
_MOST_LEFT_OUT = 1e-7
"""An integrand that at the outermost nodes is still above this share of its integral may well diverge."""


def integrated(integrand: Integrand, edges: Floats, variables: Variables) -> tuple[Floats, Flags]:
    """Integrate in each row. Return the jets, and flags for the rows that have not converged and so have NaN.

    `edges` are the jets of the two ends and then of any break points, as points × rows × jets.
    """
    first, last = edges[:2, :, 0, 0]
    is_reversed = (first > last)[:, None, None]
    lower, upper = np.where(is_reversed, edges[1], edges[0]), np.where(is_reversed, edges[0], edges[1])
    inside = np.where(edges[2:, :, :1, :1] > lower[:, :1, :1], edges[2:], lower)
    inside = np.where(inside[:, :, :1, :1] < upper[:, :1, :1], inside, upper)
    ordered = [lower, *np.take_along_axis(inside, inside[:, :, :1, :1].argsort(axis=0), axis=0), upper]
    starts, ends = np.concatenate(ordered[:-1]), np.concatenate(ordered[1:])
    row = np.tile(np.arange(len(lower)), len(ordered) - 1)
    totals, has_failed = _over_pieces(integrand, starts[:, 0, 0], ends[:, 0, 0], row, variables)
    for sign, jets, other in ((-1, starts, ends), (1, ends, starts)):
        _add_moving_end(totals, integrand, sign, jets, other[:, 0, 0], row)
    totals[np.isnan(first) | np.isnan(last)] = np.nan
    return np.where(is_reversed, -totals, totals), has_failed


def _add_moving_end(totals: Floats, integrand: Integrand, sign: int, end: Floats, other: Floats, row: Indices) -> None:
    """Add Leibniz's term by the midpoint rule, which is exact in the first two derivatives."""
    move, at = end.copy(), end[:, 0, 0]
    move[:, 0, 0] = 0
    if len(piece := np.flatnonzero(move.any(axis=(1, 2)) & np.isfinite(at))):
        middle = move[piece] / 2
        # The integrand may jump at the end, so it is taken just inside.
        middle[:, 0, 0] = (at + np.sign(other - at) * np.exp(-_NEAR + 3) * np.abs(at))[piece]
        np.add.at(totals, row[piece], sign * product(move[piece], integrand(middle, row[piece])))


def _over_pieces(
    integrand: Integrand, lower: Floats, upper: Floats, row: Indices, variables: Variables
) -> tuple[Floats, Flags]:
    """Sum each row's pieces, of which none is endless both ways. Panels are halved until they are accurate."""
    count, is_endless = int(row.max()) + 1, np.isinf(lower) | np.isinf(upper)
    origin, length = np.where(np.isinf(lower), upper, lower), np.where(is_endless, 1, upper - lower)
    direction = np.where(np.isinf(lower), -1, 1)
    nearest = [np.fmax(np.log(np.abs(end) / length) - _NEAR, -_FAR).clip(max=-_NEAR / 2) for end in (origin, upper)]
    lowest, highest = np.arcsinh(nearest[0] / 2), np.arcsinh(np.where(is_endless, _FAR, -nearest[1]) / 2)
    totals, sizes, used = variables.constant(np.zeros(count)), np.zeros(count), np.zeros(count)
    at_the_ends: np.ndarray = np.zeros(count)
    piece = np.flatnonzero(lower < upper).repeat(_FIRST_PANELS)
    number, width = np.arange(len(piece)) % _FIRST_PANELS, (highest - lowest)[piece] / _FIRST_PANELS
    start, is_first_round = lowest[piece] + number * width, True
    while len(piece):
        u, own = start[:, None] + width[:, None] * (1 + PANEL_NODES) / 2, piece[:, None]
        z = 2 * np.sinh(u)
        from_upper = (z > 0) & ~is_endless[own]
        distance = np.exp(np.where(from_upper, -z, z))
        damping = np.where(is_endless[own], 1, 1 / (1 + distance))
        offsets = length[own] * distance * damping
        t = np.where(from_upper, upper[own] - offsets, origin[own] + direction[own] * offsets)
        factors = offsets * damping * np.cosh(u) * width[:, None]
        sums, heights = _panel_sums(integrand, t, factors, row[piece], variables)
        if is_first_round:
            outermost = np.abs(heights[:, 0]) * (number == 0) + np.abs(heights[:, -1]) * (number == _FIRST_PANELS - 1)
            at_the_ends, is_first_round = (
                np.bincount(row[piece], outermost / np.cosh(u).max(axis=1) / width, count),
                False,
            )
        own_sizes = np.abs(heights) @ PANEL_WEIGHTS
        scale = (sizes + np.bincount(row[piece], own_sizes, count))[row[piece]]
        is_rough = np.abs(heights @ PANEL_CHECK).sum(axis=1) > _TOLERANCE * scale
        np.add.at(totals, row[piece[~is_rough]], sums[~is_rough])
        sizes += np.bincount(row[piece[~is_rough]], own_sizes[~is_rough], count)
        used += np.bincount(row[piece], minlength=count)
        is_rough &= used[row[piece]] <= _MOST_PANELS
        piece, width = np.tile(piece[is_rough], 2), np.tile(width[is_rough] / 2, 2)
        start = np.concatenate([start[is_rough], start[is_rough] + width[: len(width) // 2]])
    has_failed = (used > _MOST_PANELS) | (at_the_ends > _MOST_LEFT_OUT * sizes)
    totals[has_failed] = np.nan
    return totals, has_failed


def _panel_sums(
    integrand: Integrand, t: Floats, factors: Floats, row: Indices, variables: Variables
) -> tuple[Floats, Floats]:
    """Apply the rule to panels × nodes, in bounded memory. Return the jets of the sums, and the weighted values."""
    sums, heights = [], []
    for span in variables.spans(len(t), 4 * len(PANEL_NODES)):
        jets = integrand(variables.constant(t[span].ravel()), row[span].repeat(len(PANEL_NODES)))
        jets = jets.reshape(*t[span].shape, *variables.shape) * factors[span, :, None, None]
        jets[(jets[:, :, :1, :1] == 0) & np.isnan(jets)] = 0
        sums.append(np.tensordot(PANEL_WEIGHTS, jets, (0, 1)))
        heights.append(jets[:, :, 0, 0])
    return np.concatenate(sums), np.concatenate(heights)
