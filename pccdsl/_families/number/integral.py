"""The area under a falling tail, ∫ P(beyond d) dd. The mean is the median, plus one such area and less another.

The variable of integration grows like ln d, and like −ln(reach − d) toward an end of the support. So a power of d
there, or a heavy tail, becomes an exponential. Panels are added until the integrand has died away, and halved where
the rule cannot follow it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._families.number.rules import PANEL_NODES, panel_rule

_EDGES = np.array([0.0, 1.2, 2.6, 5.0, 10.0, 18.0, 30.0, 50.0, 90.0, 160.0, 280.0, 450.0])
_FAR_OUT = 160.0
"""An integrand that has not begun to fall by then diverges."""
_WEIGHTS, _CHECK = panel_rule(PANEL_NODES, 2 * np.eye(len(PANEL_NODES))[0])
_ROUGHNESS = 2e-9
"""Of the last coefficients. For a smooth integrand the error is near its square."""
_MOST_PANELS = 400


@dataclass(frozen=True)
class Areas:
    """Each is Σ `weights` × tail(`distances`) over its own nodes: infinite if it diverges, and NaN if it may."""

    values: Floats
    owner: Indices
    distances: Floats
    weights: Floats


def areas_under(tail: Callable[[Indices, Floats], Floats], scale: Floats, reach: Floats) -> Areas:
    """Each tail falls to about a half within its `scale`, and is 0 beyond its `reach`, which may be infinite."""
    totals, used, ratio = np.zeros(len(scale)), np.zeros(len(scale)), scale / reach
    owner = np.flatnonzero((reach > 0) & (scale > 0))
    start, end = np.zeros(len(owner)), np.full(len(owner), _EDGES[1])
    is_outermost, nodes = np.ones(len(owner), bool), [(owner[:0], start[:0], start[:0])]
    while len(owner):
        half = (end - start)[:, None] / 2
        growth = np.exp(start[:, None] + half * (1 + PANEL_NODES))
        damping = 1 + ratio[owner, None] * growth
        distances = scale[owner, None] * (growth - 1) / damping
        slopes = (scale * (1 + ratio))[owner, None] * growth / damping**2
        cells = np.repeat(owner, len(PANEL_NODES))
        heights = tail(cells, distances.ravel()).reshape(growth.shape) * slopes
        sums = half[:, 0] * (heights @ _WEIGHTS)
        size = np.maximum(np.maximum(scale, totals)[owner], sums)
        is_rough = half[:, 0] * np.abs(heights @ _CHECK).sum(axis=1) > _ROUGHNESS * size
        kept = np.repeat(~is_rough, len(PANEL_NODES))
        nodes.append((cells[kept], distances.ravel()[kept], (half * slopes * _WEIGHTS).ravel()[kept]))
        totals += np.bincount(owner[~is_rough], sums[~is_rough], len(totals))
        used += np.bincount(owner, minlength=len(totals))
        goes_on = is_outermost & (heights[:, -1] > 1e-14 * size)
        is_large = goes_on & (heights[:, -1] > 1e-9 * size)
        totals[owner[is_large & (end == _EDGES[-1])]] = np.nan
        totals[owner[is_large & (end >= _FAR_OUT) & (heights[:, -1] > 0.999 * heights[:, 0])]] = np.inf
        # So far out, a tail that drops to 0 at once has only run out of digits.
        is_lost = (start >= _EDGES[5]) & (heights[:, -1] == 0) & (heights[:, 0] > 1e-8 * size) & np.isinf(reach[owner])
        totals[owner[is_lost | (used[owner] > _MOST_PANELS)]] = np.nan
        is_rough, goes_on = (flags & np.isfinite(totals[owner]) for flags in (is_rough, goes_on & (end < _EDGES[-1])))
        middle, further = ((start + end) / 2)[is_rough], _EDGES[np.searchsorted(_EDGES, end[goes_on]) + 1]
        owner = np.concatenate([owner[is_rough], owner[is_rough], owner[goes_on]])
        start, end = (
            np.concatenate([start[is_rough], middle, end[goes_on]]),
            np.concatenate([middle, end[is_rough], further]),
        )
        is_outermost = np.arange(len(owner)) >= 2 * len(middle)
    return Areas(totals, *map(np.concatenate, zip(*nodes, strict=True)))
