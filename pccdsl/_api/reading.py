"""Reading a data file from Python, with the command line's flags as keywords."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable

import pandas as pd

from pccdsl._data import cells
from pccdsl._data.files import read_table
from pccdsl._data.frames import frame_of
from pccdsl._data.layout import Overrides
from pccdsl._errors import DataError

__all__ = ["read"]


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
) -> pd.DataFrame:
    """Read a data file as a DataFrame that fits as the file itself does.

    A fit can read a file by itself. Use this to look at the data, to change them, or to override a guess of the reader.
    A column becomes numbers unless that would lose something, as with long identifiers, or with 1.1 beside 1.10.

    Parameters
    ----------
    path : str or Path
        A text, Excel, Stata, SPSS or Parquet file, which may be compressed.
    sheet : str, optional
        The name of a workbook's sheet.
    header : int, optional
        The line that holds the column names, counted from 1.
    delimiter : str, optional
        What separates the columns: one character, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        A text file's encoding, such as ``"cp1250"``.
    missing : str, float or list, optional
        Further codes for a missing value in any column, as ``[-99, "n.a."]``.

    Returns
    -------
    DataFrame
        The file's columns. Its name and any value labels go along in ``attrs``.

    Examples
    --------
    >>> pccdsl.read("relapse_simulated.csv").head(2)
       hospital  treated  months  relapsed
    0         1        1   25.19         0
    1         2        1    3.38         1
    """
    if not all(argument is None or isinstance(argument, str) for argument in (sheet, delimiter, decimal, encoding)):
        raise DataError("sheet=, delimiter=, decimal= and encoding= are text")
    if header is not None and (not isinstance(header, numbers.Integral) or header < 1):
        raise DataError("header= is the number of a line, counted from 1")
    table = read_table(path, Overrides(encoding, delimiter, decimal, header, sheet, cells.listed_codes(missing)))
    frame = frame_of(table)
    for name in sorted(table.lost_orders):
        table.category_type(name)  # It warns, since the frame will not show that there was an order.
    labels = {
        column: [(code if isinstance(code, str) else float(code), label) for code, label in labels.items()]
        for column, labels in table.value_labels.items()
    }
    frame.attrs["pccdsl"] = {"file": table.name, "value_labels": labels}
    return frame
