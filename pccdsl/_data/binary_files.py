"""Stata, SPSS and Parquet files."""

from __future__ import annotations

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._data.columns import FrameColumns
from pccdsl._data.table import Table
from pccdsl._errors import DataError, Error, missing_extra


def binary_table(content: bytes, name: str, missing: tuple[str, ...]) -> Table | None:
    """None for another kind of file."""
    for pattern, kind, reader in _READERS:
        if re.match(pattern, content):
            try:
                frame, value_labels, variable_labels = reader(content, name)
                columns = FrameColumns(with_typed_digits(frame))
            except Error:
                raise
            except Exception as error:  # The libraries raise whatever a damaged file happens to cause.
                raise DataError(f"{name}: this cannot be read as a {kind} file ({error})") from None
            return Table(columns, name, missing=missing, value_labels=value_labels, variable_labels=variable_labels)
    return None


Labelled = tuple[pd.DataFrame, dict[str, dict[Any, str]], dict[str, str | None]]
"""A frame, its value labels and its variable labels."""


def _stata(content: bytes, name: str) -> Labelled:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        label_sets, variable_labels = reader.value_labels(), reader.variable_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", frame.columns)
    value_labels = {
        column: label_sets[set_name]
        for column, set_name in zip(frame.columns, used, strict=True)
        if set_name in label_sets
    }
    return frame, value_labels, variable_labels


def _parquet(content: bytes, name: str) -> Labelled:
    try:
        import pyarrow.parquet
    except ImportError:
        raise missing_extra(f"Reading {name}", "parquet") from None
    return frame_of_arrow(pyarrow.parquet.ParquetFile(io.BytesIO(content)).read()), {}, {}


def frame_of_arrow(table: Any) -> pd.DataFrame:
    import pyarrow

    # As floats, which a missing value would make them, long identifiers would lose their last digits.
    whole = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    has_gaps = any(column.null_count and column.type in whole for column in table.columns)
    frame = table.to_pandas(types_mapper=whole.get if has_gaps else None)
    return frame.reset_index(drop=frame.index.names == [None])


def _spss(content: bytes, name: str) -> Labelled:
    try:
        import pyreadstat
    except ImportError:
        raise missing_extra(f"Reading {name}", "spss") from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.sav"
        path.write_bytes(content)
        frame, details = pyreadstat.read_sav(str(path))
    return frame, details.variable_value_labels, details.column_names_to_labels


_READERS = (
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "Stata", _stata),
    (rb"PAR1[\x00-\x1f]", "Parquet", _parquet),
    (rb"\$FL[23]", "SPSS", _spss),
)


def with_typed_digits(frame: pd.DataFrame) -> pd.DataFrame:
    """Single precision stores 0.33 as 0.33000001; its shortest decimal form is what was typed."""
    for column in frame.select_dtypes(np.float32):
        distinct, positions = np.unique(frame[column].to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        frame[column] = distinct.astype(str).astype(float)[positions]
    return frame
