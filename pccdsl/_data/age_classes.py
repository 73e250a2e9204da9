"""Age classes from their limits."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._errors import DataError


@dataclass(frozen=True)
class AgeClasses:
    """`limits` has one more entry than there are classes. `notes` says so if the last had to be assumed."""

    limits: Floats
    notes: list[str]

    @property
    def labels(self) -> list[str]:
        labels = [f"{low:g} to <{high:g}" for low, high in itertools.pairwise(self.limits)]
        return [*labels[:-1], f"{self.limits[-2]:g}+"] if self.notes else labels


def age_classes(limits: Sequence[float], count: int) -> AgeClasses:
    if len(limits) not in (count, count + 1) or len(limits) < 2:
        raise DataError(
            f"there are {count} age classes and {len(limits)} ages; "
            f"give each class's lower limit, and one more to close the last"
        )
    if any(a >= b for a, b in itertools.pairwise(limits)) or limits[0] < 0:
        raise DataError("the ages must be 0 or more, and increase")
    if len(limits) > count:
        return AgeClasses(np.array(limits, dtype=float), [])
    end = 2 * limits[-1] - limits[-2]
    return AgeClasses(
        np.array([*limits, end], dtype=float),
        [f"The last class is open; it is taken to end at {end:g}, as wide as the one before."],
    )
