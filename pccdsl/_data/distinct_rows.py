"""Finding the rows that are alike, so that each is computed only once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Indices

_GLANCE = 4000


def distinct_rows(columns: Sequence[Any], count: int) -> tuple[Indices, Indices] | None:
    """The first row of each kind and each row's kind; None where too few rows repeat for merging to pay."""
    if count > 4 * _GLANCE:
        glance = np.random.default_rng(0).choice(count, _GLANCE, replace=False)
        if _kinds([column[glance] for column in columns], _GLANCE).max() + 1 > _GLANCE - 0.5 * _GLANCE**2 / count:
            return None
    kinds = _kinds(columns, count)
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
    return None if len(firsts) == count else (firsts, kinds)


def _kinds(columns: Sequence[Any], count: int) -> Indices:
    """Numbered in order of first appearance."""
    kinds = np.zeros(count, np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kinds, distinct = pd.factorize(kinds * len(values) + codes)
        if len(distinct) == count:
            break
    return kinds
