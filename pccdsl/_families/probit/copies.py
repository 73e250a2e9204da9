"""A table's rows with drawn responses written into them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pccdsl._arrays import Flags, Floats
from pccdsl._errors import caution, counted
from pccdsl._families.probit.expansion import Response
from pccdsl._results.copies import Copies
from pccdsl._results.new_rows import NewRows

if TYPE_CHECKING:
    from pccdsl._families.probit.predictive import ProbitPredictive


class ResponseCopies(Copies):
    def __init__(self, predictive: ProbitPredictive, new: NewRows) -> None:
        super().__init__(predictive.model.expansion.spec, new)
        self.predictive = predictive

    def frame(self, drawn: Floats, blank: Flags, is_unknown: Flags | None = None) -> pd.DataFrame:
        """`drawn` is responses × `rows`. Given `is_unknown`, of that shape, all other cells stay as they were."""
        table, marginals = self.new.whole, self.predictive.marginals
        is_wanted = True if is_unknown is None else is_unknown
        if (bad := (np.isnan(drawn) & is_wanted).any(axis=0)).any():
            place, count = self.new.table.place(int(self.among_complete[bad.argmax()])), int(bad.sum())
            caution(f"{place}: no result for {counted(count, 'row')} in which {self.predictive.why_invalid}")
        firsts = np.cumsum([0, *(len(marginal.labels) for marginal in marginals[:-1])])
        is_blank = np.logical_or.reduceat(blank, firsts, axis=1)[self.among_complete].T
        values = np.full((len(drawn), len(self.source)), np.nan)
        replaced = np.full(values.shape, is_unknown is None)
        values[:, self.is_complete], replaced[:, self.is_complete] = np.where(is_blank, np.nan, drawn), is_wanted
        if is_unknown is not None:
            replaced &= ~np.isnan(values)
        frame = self.repeated_frame()
        for response, cells, where in zip(self.predictive.model.expansion.responses, values, replaced, strict=True):
            for name in self.predictive.columns_of(response.name, table) or [response.name]:
                frame[name] = _merged(frame.get(name), _as_codes(response, cells), where)
        return frame


def _as_codes(response: Response, values: Floats) -> Any:
    """A stage is written as the first of its codes."""
    if not response.stages:
        return values
    codes = pd.Series([*(stage[0] for stage in response.stages), np.nan]).to_numpy()
    return codes[np.nan_to_num(values, nan=-1).astype(int)]


def _merged(old: pd.Series | None, new: Any, where: Flags) -> Any:
    """A column that was text only because of its ranges comes out as numbers."""
    if old is None:
        return new
    cells = pd.Series(np.where(where, new, old.to_numpy(object)))
    if isinstance(old.dtype, pd.CategoricalDtype) and cells.dropna().isin(old.cat.categories).all():
        return pd.Categorical(cells, dtype=old.dtype)
    if where.all():
        return new
    numbers = pd.to_numeric(cells, errors="coerce")
    if not numbers.isna().equals(cells.isna()):
        return cells.to_numpy()
    return numbers.to_numpy(int if old.dtype.kind != "f" and (numbers % 1 == 0).all() else float)
