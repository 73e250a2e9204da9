"""Runs of neighbouring categories in a cumulative model. A run's probability is one difference, F(b) − F(a)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.structure import linear_form

Run = tuple[int, int]
"""The first and the last category, counted from 0."""
_ROWS_FOR_A_RUN = 200
"""Making a run's expression costs about what it saves on so many rows."""
_MOST_WEIGHTS = 5_000_000
"""The most patterns × categories and runs, which keeps their weights within 40 MB."""


def merged_into_runs(weights: Floats, rows: int) -> tuple[tuple[Run, ...], Floats]:
    """Find the runs with one weight in patterns × categories, if they are worth it for so many rows.

    The weights are returned with a further column for each run, and with 0 for the categories within one. A run of
    all categories stays as it is, since its probability is a constant.
    """
    count = weights.shape[1]
    if weights.size > _MOST_WEIGHTS:
        return (), weights
    changes = np.diff(weights, prepend=0, append=0) != 0
    (pattern, first), (_, last) = (np.nonzero(ends & (weights > 0)) for ends in (changes[:, :-1], changes[:, 1:]))
    is_run = (last > first) & (last - first < count - 1)
    codes, column = np.unique((first * count + last)[is_run], return_inverse=True)
    if not 0 < len(codes) <= min(rows / _ROWS_FOR_A_RUN, _MOST_WEIGHTS / len(weights)):
        return (), weights
    place = first.copy()
    place[is_run] = count + column
    is_whole = last - first == count - 1
    merged = np.zeros((len(weights), count + len(codes)))
    merged[pattern, place] = weights[pattern, first]
    merged[pattern[is_whole], :count] = weights[pattern[is_whole]]
    return tuple(divmod(code, count) for code in codes.tolist()), merged


def expression_of(run: Run, expressions: Sequence[Expr]) -> Expr:
    """Add up a run's expressions, whose inner terms cancel. The result has the form of one category's."""
    form = linear_form(build.add(expressions[run[0] : run[1] + 1]))
    terms = sorted(form.items(), key=lambda item: -item[1])
    return build.add([term if factor == 1 else build.multiply([build.number(factor), term]) for term, factor in terms])
