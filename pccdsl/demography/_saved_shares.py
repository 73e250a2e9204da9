"""The result of `estimate`, as the input of a life table: in memory, or from a file."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np
import pandas as pd

from pccdsl import Fit, load
from pccdsl._data.encoding import as_utf8, read_bytes
from pccdsl._data.files import read_table
from pccdsl._errors import DataError, ModelError
from pccdsl._paths import PathLike
from pccdsl._report.files import write_whole
from pccdsl.demography._ratios import DeathShares

_KEPT = ("method", "people", "ages", "covariance", "warnings")


def save_shares(path: PathLike, table: pd.DataFrame) -> None:
    document = {"rows": table[["label", "est"]].to_dict("records"), **{key: table.attrs[key] for key in _KEPT}}
    write_whole(path, json.dumps(document, indent=1) + "\n")


def fit_or_table(path: PathLike, data: Any = None) -> Fit | pd.DataFrame:
    """From a saved fit, or from what `estimate` wrote with --save, --json or --out."""
    name = os.fspath(path)
    if name.lower().endswith((".csv", ".xlsx", ".dta")):
        rows = read_table(path)
        return pd.DataFrame({"est": rows.numbers("est")} if rows.has("est") else {})
    # A pipe can be read only once, and then it is a fit.
    if os.path.isfile(name):
        try:
            document = json.loads(as_utf8(read_bytes(name), name, None))
        except (ValueError, DataError):
            document = None
        if isinstance(document, dict) and "format" not in document and isinstance(document.get("rows"), list):
            table = pd.DataFrame(document["rows"])
            table.attrs = {key: document[key] for key in _KEPT if key in document}
            return table
    return load(path, data=data)


def shares_of(table: pd.DataFrame) -> DeathShares:
    if "est" not in table:
        raise ModelError("a life table is made from a fit, or from the column 'est' of one method's estimate")
    values, covariance = pd.to_numeric(table["est"], errors="coerce").to_numpy(float), table.attrs.get("covariance")
    if not ((values > -1e-9).all() and abs(values.sum() - 1) < 0.01):
        raise DataError("the estimate is no distribution: a life table needs shares of 0 or more that sum to 1")
    if covariance is not None and np.shape(covariance) != (len(values),) * 2:
        raise DataError("the estimate has other rows than its covariance matrix; give the whole of it")
    return DeathShares(
        np.maximum(values, 0) / values.sum(), None if covariance is None else np.array(covariance, float)
    )
