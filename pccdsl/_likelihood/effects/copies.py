"""The rows' likelihood at several values of their effects at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pccdsl._arrays import Indices
from pccdsl._likelihood.engine import RowLikelihood

ROWS_AT_ONCE = 131_072


class Copies:
    """Every row several times, each copy with other effects. These are set in place, so cells are built once."""

    def __init__(self, by_row: RowLikelihood, rows: Indices, count: int) -> None:
        taken, layout = np.tile(rows, count), by_row.model.effects
        self.effects = np.zeros((len(layout), len(taken)))
        repeated = replace(layout.placed(by_row.rows.take(taken), self.effects), will_change=True)
        self.likelihood = by_row.on(repeated, by_row.outcome.take(taken), np.ones(len(taken)))
