"""The types of the arrays that all parts of the package pass around."""

from __future__ import annotations

from typing import Any, NewType

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Array = Any
"""An array of JAX, or of either JAX or NumPy in code that serves both."""

# A model's coefficients are held in three systems of coordinates. At run time all are plain arrays, but mypy refuses
# one in the place of another. Arithmetic gives plain `Floats`, so a new point is marked: `Unconstrained(u + step)`.
UserCoefficients = NewType("UserCoefficients", Floats)
"""As the user's text declares them, and as a fit reports them."""
ScaledCoefficients = NewType("ScaledCoefficients", Floats)
"""The coefficients of the centred and whitened regressors, on which a `Problem` computes. `Scaling` is the map."""
Unconstrained = NewType("Unconstrained", Floats)
"""Numbers without limits, called `u`, in which the search moves. `Transform` maps them to scaled coefficients."""
