"""Round classes for the values of a number, to count them in."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pccdsl._arrays import Floats

_CLASSES = 10
_MOST_SINGLE_VALUES = 15


def classes_of_values(values: Floats, are_counts: bool = False) -> tuple[Floats, list[str]]:
    """The upper ends of all classes but the last, and the labels of all."""
    if are_counts and np.quantile(values, 0.99) - values.min() <= _MOST_SINGLE_VALUES:
        edges = np.arange(
            math.floor(values.min()),
            max(math.floor(values.min()) + 1, math.floor(np.quantile(values, 0.99))),
            dtype=float,
        )
    elif len(edges := np.unique(values)) > _MOST_SINGLE_VALUES:
        quantiles = np.unique(np.quantile(values, np.arange(1, _CLASSES) / _CLASSES))
        gaps = np.gradient(quantiles) if len(quantiles) > 1 else [float(np.ptp(values)) or 1.0]
        rounded = [
            round(value, 1 - math.floor(math.log10(2 * gap))) for value, gap in zip(quantiles, gaps, strict=True)
        ]
        edges = np.unique(np.floor(quantiles) if are_counts else rounded)
    if not are_counts:
        inner = [f"{low:.10g} to {high:.10g}" for low, high in itertools.pairwise(edges)]
        return edges, [f"up to {edges[0]:.10g}", *inner, f"over {edges[-1]:.10g}"]
    runs = [
        f"{high:.0f}" if high == low + 1 else f"{low + 1:.0f} to {high:.0f}"
        for low, high in itertools.pairwise([-1, *edges])
    ]
    return edges, [*runs, f"{edges[-1] + 1:.0f} or more"]
