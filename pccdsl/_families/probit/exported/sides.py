"""One value from the left and the right side of a skeleton. `to_jax()` copies from this file."""

from __future__ import annotations

from typing import Any

import numpy as np


def combine_sides(sides: Any, rule: str) -> Any:
    """Combine the sides by the named rule, after a missing side has taken the other's value.

    `sides` is one array or two, with NaN for what is missing.
    """
    left, right = np.where(np.isnan(sides), sides[::-1], sides)[[0, -1]]
    rules = {
        "left": left,
        "right": right,
        "mean": (left + right) / 2,
        "lowest": np.minimum(left, right),
        "highest": np.maximum(left, right),
    }
    return rules[rule]
