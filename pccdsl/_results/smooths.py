"""The smooths of a fit: their table, and their curves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats, Indices
from pccdsl._errors import ModelError
from pccdsl._likelihood.smooths import Spline, splines_in, vector_names
from pccdsl._results.fitted import Fitted
from pccdsl._tables import table_of

_POINTS = 100
"""The points at which a spline's curve is tabulated, which are enough for it to look smooth in a picture."""


def splines_of(fitted: Fitted) -> list[Spline]:
    coefficients = fitted.model.coefficients
    return [spline for block in coefficients.blocks for spline in splines_in(block, coefficients)]


def spline_positions(fitted: Fitted) -> set[int]:
    """Collect the positions of the coefficients of each s(), which mean nothing one by one."""
    return {int(place) for spline in splines_of(fitted) for place in spline.block.positions[:, spline.columns].ravel()}


def smooth_table(fitted: Fitted) -> pd.DataFrame:
    smoothing = fitted.estimates.smoothing
    names, edf, sizes, weights = (
        (smoothing.names, smoothing.edf, smoothing.sizes, smoothing.weights) if smoothing else ([], [], [], [])
    )
    return table_of({"smooth": names, "edf": edf, "size": sizes, "weight": weights})


def _curves(fitted: Fitted) -> Iterator[tuple[str, str, Floats, Indices, Floats]]:
    """Yield each smooth's name, its argument's name and values, its coefficients' positions, and its basis.

    The basis is values × those coefficients.
    """
    for spline in splines_of(fitted):
        values = np.linspace(spline.knots[0], spline.knots[-1], _POINTS)
        basis = spline.basis_at(values)
        for equation, positions in zip(spline.block.parameter.equations, spline.block.positions, strict=True):
            yield f"{equation}:{spline.name}", spline.argument, values, positions[spline.columns], basis
    for block in fitted.model.coefficients.blocks:
        for name, positions in zip(vector_names(block), block.positions.T, strict=True):
            if block.parameter.smooth:
                yield name, "index", np.array(block.parameter.indices, float), positions, np.eye(len(positions))


def smooth_curves(fitted: Fitted, level: float | None) -> pd.DataFrame:
    """Tabulate each smooth's curve with pointwise intervals: `smooth`, `argument`, `value`, `est`, `lb` and `ub`."""
    if fitted.estimates.smoothing is None:
        raise ModelError("this model has no s() and no smooth vector")
    estimates, tables = fitted.estimates, []
    for name, argument, values, positions, basis in _curves(fitted):
        gradients = basis @ np.eye(len(estimates.values))[positions]
        curve, margin = gradients @ estimates.values, fitted.critical(level) * estimates.errors(gradients)
        columns = {"smooth": name, "argument": argument, "value": values, "est": curve}
        tables.append(pd.DataFrame(columns | {"lb": curve - margin, "ub": curve + margin}))
    return pd.concat(tables, ignore_index=True)
