"""counts(): a row holds how many people were in each category. It is read as a row with a frequency for each."""

from __future__ import annotations

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import DataError
from pccdsl._expand.exact import is_nearly_whole
from pccdsl._families.categorical.outcomes import Outcomes
from pccdsl._likelihood.outcome import Observed
from pccdsl._syntax.model import ModelSpec


def read_counts(table: Table, spec: ModelSpec) -> Floats:
    """Rows × categories, with NaN in a row that is wholly empty."""
    names = [node.word for node in spec.counts or ()]
    counts = np.stack([table.numbers(name) for name in names], axis=1)
    is_empty = np.isnan(counts)
    with np.errstate(invalid="ignore"):
        faults = [
            (
                is_empty & ~is_empty.all(axis=1, keepdims=True),
                "the cell is empty, while others in its row are not; write 0 if that is meant",
            ),
            (
                ~is_empty & ~(is_nearly_whole(counts) & (counts > -0.5)),
                "{:.10g} is not a count: it must be a whole number, 0 or more",
            ),
        ]
    for faulty, problem in faults:
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise table.refuse(np.asarray(faulty.any(axis=1)), names[column], problem.format(counts[row, column]))
    return np.round(counts)


def observations_in(counts: Floats, spec: ModelSpec) -> Observed:
    row, category = np.nonzero(counts > 0)
    frequencies = counts[row, category]
    if not spec.random:
        return Observed(row, Outcomes.exactly(category, counts.shape[1]), frequencies)
    # Under random() a weight counts whole groups, so each person needs a row. The integrator merges them again.
    if frequencies.sum() > _limits.REPEATED_ROWS:
        raise DataError(f"with random(), counts() is over the limit of {_limits.REPEATED_ROWS:,} people")
    row, category = (np.repeat(values, frequencies.astype(int)) for values in (row, category))
    return Observed(row, Outcomes.exactly(category, counts.shape[1]))
