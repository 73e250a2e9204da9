"""Recognising rows that are alike: to compute each only once, and to tell whether two samples are the same."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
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


# Checksums of rows.


def fingerprint(columns: Iterable[Any]) -> str:
    """A checksum that ignores the order of the rows."""
    return f"{int(row_keys(columns).sum(dtype=np.uint64)):016x}"


def row_keys(columns: Iterable[Any]) -> np.typing.NDArray[np.uint64]:
    """A hash of each row that ignores noise beyond single precision (splitmix64's mixing)."""
    state = np.zeros(1, np.uint64)
    for column in columns:
        with np.errstate(over="ignore"):
            bits = np.nan_to_num(np.asarray(column, np.float32) + np.float32(0), nan=-3.25e33).view(np.uint32)
        state = state + bits + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state
