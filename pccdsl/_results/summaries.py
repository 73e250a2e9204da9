"""What a saved fit keeps of its covariates: counts in bins, and never a single person's value."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._likelihood.sample import Sample

_MOST_BINS = 100
_FEWEST_IN_A_BIN = 5


def covariate_summaries(sample: Sample) -> dict[str, dict[str, Any]]:
    finite = {
        key.column: values[np.isfinite(values)] for key, values in sample.inputs.items() if key.reading == "value"
    }
    weights = {
        key.column: sample.weights[np.isfinite(values)]
        for key, values in sample.inputs.items()
        if key.reading == "value"
    }
    return {column: _binned(values, weights[column]) for column, values in finite.items() if len(values)}


def outer_edges(lowest: float, highest: float, count: int) -> tuple[float, float, int]:
    """Rounded outward, so that neither is a record; and the decimals of the edges between them."""
    spread = float(highest / 2 - lowest / 2) * 2 or abs(float(lowest)) or 1.0
    digits = 3 - math.floor(math.log10(min(spread, 1e300))) - (count < 200)
    unit = 10.0**-digits
    first, last = math.floor(lowest / (10 * unit)) * 10 * unit, (math.floor(highest / (10 * unit)) + 1) * 10 * unit
    return round(first, digits), round(last, digits), digits


def _binned(values: Floats, weights: Floats) -> dict[str, Any]:
    """Bins of about equal counts. A bin includes its lower edge, and edges are rounded so that none is a record."""
    first, last, digits = outer_edges(values.min(), values.max(), len(values))
    unit, bins = 10.0**-digits, max(1, min(_MOST_BINS, len(values) // (2 * _FEWEST_IN_A_BIN)))
    ordered, edges = np.sort(values), [first]
    for quantile in np.quantile(values, np.arange(1, bins) / bins):
        # Finer just above the lowest value, where the ages of infants crowd.
        places = digits + (quantile - first < 10 * unit)
        edge = round(math.floor(quantile * 10.0**places + 1) / 10.0**places, places)
        below = np.searchsorted(ordered, edge)
        if min(below - np.searchsorted(ordered, edges[-1]), len(ordered) - below) >= _FEWEST_IN_A_BIN:
            edges.append(float(edge))
    counts = np.bincount(np.searchsorted(edges[1:], values, side="right"), weights, len(edges))
    return {"edges": [*edges, last], "counts": counts.tolist()}
