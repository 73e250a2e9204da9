"""The types of public arguments that can be given in several forms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pccdsl._arguments import Over
from pccdsl._paths import PathLike


class OtherFrame(Protocol):
    """A table of polars, Arrow or Dask."""

    @property
    def columns(self) -> object: ...


class Executor(Protocol):
    """One from `concurrent.futures`, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> object: ...


class FrozenDistribution(Protocol):
    """Of SciPy, such as `scipy.stats.gamma(2, scale=5)`."""

    def pdf(self, x: Any, /) -> ArrayLike: ...

    def ppf(self, q: Any, /) -> ArrayLike: ...


Data: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike | Iterable[object]] | NDArray[np.void] | PathLike
"""A table, or its file."""
Counts: TypeAlias = Data | ArrayLike
"""A table of numbers, which needs no column names."""
Numlist: TypeAlias = str | float | Iterable[float]
"""Numbers, or a text such as "0(5)60"."""
At: TypeAlias = str | Mapping[str, float | str] | pd.Series | None
"""A value for each of some covariates."""
AtByRow: TypeAlias = str | Mapping[str, ArrayLike] | pd.DataFrame | None
"""The same, or a value for each row."""
Subsets: TypeAlias = str | int | Iterable[str | int | Iterable[int]]
"""Sets of categories."""
AddedRows: TypeAlias = str | Sequence[str] | Mapping[int, float] | Mapping[float, float] | Mapping[str, float] | None
StartingValues: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike | None
GivenCoefficients: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike | str
Functions: TypeAlias = Mapping[str, Callable[..., object]]
AgePrior: TypeAlias = Data | FrozenDistribution
AgeClassTable: TypeAlias = PathLike | pd.DataFrame | Mapping[str, str | Sequence[float | None]]


class PlotOptions(TypedDict, total=False):
    """The keywords of `prob`, `profile`, `residuals` and `gof`."""

    at: At
    level: float | None
    trans: str | None
    normaltrans: str | Sequence[str] | None
    add: AddedRows
    numlabel: str | None
    post: bool | str
    exact: bool
    over: Over
    among: str | None
    response: str | None
    data: Data | None
    seed: int | None
    reps: int
