"""Quadrature over one effect whose posterior has cliffs, as when its sd is huge and a group's rows all agree.

Gauss and Hermite's nodes cannot follow those. Here each group's range is cut into panels, and its roughest is halved.
"""

from __future__ import annotations

import math

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.effects.quadrature import GroupedLikelihood

USUAL_NODES = 400
_MOST_HALVINGS = 80
_ROUGHNESS = 1e-8
"""The difference from a rule with half the nodes. The error is far smaller."""


def _clenshaw_curtis(intervals: int) -> tuple[Floats, Floats]:
    """On 0 to 1. The ends are among the nodes, so no cliff can hide beside one."""
    nodes = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    integrals = np.eye(intervals + 1)[0]
    return (nodes + 1) / 2, np.linalg.solve(np.polynomial.legendre.legvander(nodes, intervals).T, integrals)


_NODES, _WEIGHTS = _clenshaw_curtis(16)
_CHECK = _WEIGHTS - np.insert(_clenshaw_curtis(8)[1], range(1, 9), 0)


class PanelLikelihood(GroupedLikelihood):
    def terms(self, coefficients: Floats) -> tuple[Floats, Floats]:
        mode, spread = (values.ravel() for values in self.modes(coefficients))
        every, reach = np.arange(len(mode)), 9 + np.abs(mode)
        inner = np.clip(mode + spread * np.array([-9, -3, 0, 3, 9])[:, None], 1e-3 - reach, reach - 1e-3)
        edges = np.vstack([-reach, inner, reach])
        starts, widths = edges[:-1], np.diff(edges, axis=0)

        def nodes_of(starts: Floats, widths: Floats) -> Floats:
            return np.asarray((starts[:, None] + widths[:, None] * _NODES[:, None]).reshape(-1, len(mode), 1))

        def logs_in(starts: Floats, widths: Floats) -> Floats:
            logs = self.log_joint(coefficients, nodes_of(starts, widths)).reshape(len(starts), len(_NODES), -1)
            return np.asarray(logs + np.log(widths)[:, None])

        logs = logs_in(starts, widths)
        for _ in range(_MOST_HALVINGS):
            heights = np.exp(logs - logs.max(axis=(0, 1)))
            roughness = np.abs(_CHECK @ heights) / (_WEIGHTS @ heights).sum(axis=0)
            if not (roughness > _ROUGHNESS).any():
                break
            worst = np.nan_to_num(roughness).argmax(axis=0)
            start, half = starts[worst, every], widths[worst, every] / 2
            first, second = logs_in(np.stack([start, start + half]), np.stack([half, half]))
            widths[worst, every], logs[worst, :, every] = half, first.T
            starts, widths = np.vstack([starts, start + half]), np.vstack([widths, half])
            logs = np.concatenate([logs, second[None]])
        logs += np.log(_WEIGHTS / math.sqrt(2 * math.pi))[:, None]
        return nodes_of(starts, widths), logs.reshape(-1, len(mode))
