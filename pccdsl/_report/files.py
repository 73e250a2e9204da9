"""Writing files: whole or not at all, and with the user's text kept as text."""

from __future__ import annotations

import io
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._data.table import Table
from pccdsl._errors import Error, caution, listing
from pccdsl._expand.printing import latex_text
from pccdsl._paths import PathLike, check_target, reason
from pccdsl._report.text import one_line, printable, section_of

_LONGEST_NAME = 32
_LONGEST_LABEL = 80
_LARGEST_DOUBLE = 8e307
_LARGEST_EXACT_INTEGER = 2**53
_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_NOT_IN_A_NAME = re.compile(r"[^\w]|[\x80-\xbf]")
_STATA_EPOCH = np.datetime64("1960")
_STATA_UNITS = {"%tc": "ms", "%td": "D", "%tm": "M", "%tq": "3M", "%th": "6M"}
"""What a date counts from the epoch, by its format. Stata's weeks, leap seconds and business days have no such unit."""


def as_stata(table: pd.DataFrame, labels_from: Table | None = None) -> bytes:
    """A column that comes from `labels_from` keeps its labels and date format. Any other is labelled by its heading."""
    headings = [str(heading) for heading in table.columns]
    known_values = labels_from.value_labels if labels_from is not None else {}
    known_variables = labels_from.variable_labels if labels_from is not None else {}
    known_formats = labels_from.date_formats if labels_from is not None else {}
    columns, variable_labels, value_labels, formats = {}, {}, {}, []
    for position, (heading, name) in enumerate(zip(headings, _legal_names(headings), strict=True)):
        labels = known_values.get(heading, {})
        column, date_format = _as_stata_dates(_as_codes(table.iloc[:, position].reset_index(drop=True), labels))
        columns[name] = _storable(column)
        formats.append(date_format or (known_formats.get(heading) if columns[name].dtype.kind in "iuf" else None))
        variable_labels[name] = one_line(known_variables.get(heading) or heading)[:_LONGEST_LABEL]
        if columns[name].dtype.kind in "iuf" and (kept := _for_whole_numbers(labels, heading)):
            value_labels[name] = kept
    buffer = io.BytesIO()
    writer = pd.io.stata.StataWriterUTF8(
        buffer,
        pd.DataFrame(columns),
        write_index=False,
        version=118,
        variable_labels=variable_labels,
        value_labels=value_labels,
    )
    writer.fmtlist = [own or usual for own, usual in zip(formats, writer.fmtlist, strict=True)]
    writer.write_file()
    return buffer.getvalue()


def _as_stata_dates(column: pd.Series) -> tuple[pd.Series, str | None]:
    """Convert dates or times to Stata's numbers, and give their format. Any other column stays, and has no format."""
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind == "time":
        return pd.to_timedelta(column.map(str, na_action="ignore")) / pd.Timedelta(milliseconds=1), "%tcHH:MM:SS"
    if kind not in ("date", "datetime", "datetime64"):
        return column, None
    # Stata has no time zones, so the time on the clock is kept.
    moments = [None if pd.isna(cell) else pd.Timestamp(cell).tz_localize(None) for cell in column]
    elapsed = np.array(moments, "datetime64[ms]") - _STATA_EPOCH
    days = elapsed / np.timedelta64(1, "D")
    return (pd.Series(elapsed / np.timedelta64(1, "ms")), "%tc") if (days % 1 > 0).any() else (pd.Series(days), "%td")


def _with_dates(table: pd.DataFrame, formats: Mapping[str, str]) -> pd.DataFrame:
    """Convert Stata's dates from numbers, for a file that has no display formats. A period becomes its first day."""
    table = table.copy(deep=False)
    for heading, shown in formats.items():
        unit = _STATA_UNITS.get(shown.replace("%-", "%").replace("%d", "%td")[:3])
        if unit and list(table.columns).count(heading) == 1 and table[heading].dtype.kind in "iuf":
            steps = np.floor(table[heading].to_numpy(float, na_value=np.nan))
            with np.errstate(invalid="ignore"):
                dates = _STATA_EPOCH + steps.astype(f"timedelta64[{unit}]")
            cells = dates.astype("datetime64[ms]" if unit == "ms" else "datetime64[D]").astype(object)
            table[heading] = pd.Series(cells, table.index, object)
    return table


def _legal_name(heading: str) -> str:
    name = _NOT_IN_A_NAME.sub("_", heading)
    needs_prefix = not name or name[0].isdigit() or name in pd.io.stata.StataParser().RESERVED_WORDS
    return ("_" * needs_prefix + name)[:_LONGEST_NAME]


def _legal_names(headings: Sequence[str]) -> list[str]:
    """Distinct names. pandas would rename the columns likewise, but with a warning, and it would drop their labels."""
    unchanged = {heading for heading in headings if _legal_name(heading) == heading}
    names: dict[str, None] = {}
    for heading in headings:
        name = stem = _legal_name(heading)
        number = 0
        while name in names or (name != heading and name in unchanged):
            name, number = f"_{number}{stem}"[:_LONGEST_NAME], number + 1
        names[name] = None
    return list(names)


def _as_codes(column: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """An imputed outcome is written in the model's labels. Where the source has codes for them, it gets those back."""
    codes = {label: code for code, label in labels.items()}
    is_labelled_text = column.dtype.kind not in "iufb" and len(codes) == len(labels) > 0
    return column.map(codes) if is_labelled_text and column.dropna().isin(list(codes)).all() else column


def _storable(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        numbers = column.astype(np.float64)
        return numbers.where(numbers.abs() < _LARGEST_DOUBLE)
    # Stata has no 64-bit integers, and as doubles two long identifiers could become one.
    if column.dtype.kind == "b" or (
        column.dtype.kind in "iu" and not (column.astype(np.float64).abs() >= _LARGEST_EXACT_INTEGER).any()
    ):
        return column
    cells = column.astype(object).where(column.notna(), "")
    # A NUL would end the text there.
    return cells.map(lambda cell: str(cell).replace("\0", " ").encode("utf-8", "replace").decode()).astype(object)


def _for_whole_numbers(labels: Mapping[Any, str], heading: str) -> dict[int, str]:
    """SPSS can label any number, and Stata only whole numbers of 32 bits."""
    kept = {int(code): one_line(label) for code, label in labels.items() if code % 1 == 0 and abs(code) < 2**31}
    if lost := [code for code in labels if code not in kept]:
        caution(f"Stata labels only whole numbers, so the values {listing(lost)} of {heading} lose their labels")
    return kept


def write_whole(path: PathLike, content: str | bytes) -> None:
    target = check_target(path)
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # A pipe or a device cannot be replaced.
            return
        target = target.resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            draft.write_bytes(data)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Error(f"{path} cannot be written: {reason(error)}") from None


def _inert(cell: Any) -> Any:
    """A spreadsheet that opens a CSV file would run text that starts like a formula."""
    if not isinstance(cell, str):
        return cell
    is_formula = re.match(r"[=+\-@\t\r]", cell) and not re.fullmatch(r"[-+]?[\d.]+", cell)
    # Only a line feed gets a cell its quotes, so a lone carriage return would split the row. With a NUL, readers take
    # the file for binary.
    text = re.sub(r"\r(?!\n)", "\n", cell).replace("\0", " ")
    return f"'{text}" if is_formula else text


def _csv(table: pd.DataFrame) -> bytes:
    safe = table.apply(lambda column: column if column.dtype.kind in "iufb" else column.map(_inert)).rename(
        columns=_inert
    )
    text = safe.to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel takes UTF-8 for the system's code page.
    return str(text).encode("utf-8" if text.isascii() else "utf-8-sig", "replace")


def _xlsx(table: pd.DataFrame) -> bytes:
    if len(table) >= _EXCEL_ROWS or len(table.columns) > _EXCEL_COLUMNS:
        raise ValueError(f"a sheet has at most {_EXCEL_ROWS:,} rows and {_EXCEL_COLUMNS:,} columns")

    def legal(cell: Any) -> Any:
        if isinstance(cell, pd.Timestamp):
            return cell.tz_localize(None)  # Excel has no time zones.
        return printable(cell, keep="\n\t") if isinstance(cell, str) else cell

    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        table.map(legal).rename(columns=legal).to_excel(writer, index=False, sheet_name="pccdsl")
        for row in writer.sheets["pccdsl"].iter_rows():
            for cell in row:
                if isinstance(cell.value, str):
                    cell.data_type = "s"
    return buffer.getvalue()


def _tex(table: pd.DataFrame) -> str:
    section = section_of(table)
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in (section.header, *section.rows))
    rows = ["{}" + row if row.startswith("*") else row for row in rows]
    alignment = "l" * section.text_columns + "r" * (len(section.header) - section.text_columns)
    notes = [f"\n{latex_text(one_line(note))}" for note in section.notes]
    body = [r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", *notes, ""])


def _markdown(table: pd.DataFrame) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", " ".join(one_line(text).split()))

    section = section_of(table)
    header, *rows = ("| " + " | ".join(map(escaped, row)) + " |" for row in (section.header, *section.rows))
    rule = "|" + "---|" * section.text_columns + "--:|" * (len(section.header) - section.text_columns)
    return "\n".join([header, rule, *rows, *(f"\n{escaped(note)}" for note in section.notes), ""])


TABLE_WRITERS: dict[str, Callable[[pd.DataFrame], str | bytes]] = {
    ".csv": _csv,
    ".xlsx": _xlsx,
    ".dta": as_stata,
    ".tex": _tex,
    ".md": _markdown,
}
PICTURE_ENDINGS = (".png", ".svg", ".pdf")


def write_table(path: PathLike, table: pd.DataFrame, labels_from: Table | None = None) -> None:
    """`labels_from` are the data whose columns the table repeats, with their labels and date formats."""
    writer = TABLE_WRITERS[check_target(path, TABLE_WRITERS).suffix.lower()]
    try:
        formats = {} if labels_from is None else labels_from.date_formats
        content = as_stata(table, labels_from) if writer is as_stata else writer(_with_dates(table, formats))
    except OSError as error:  # A workbook is put together in temporary files.
        raise Error(f"{path} cannot be written: {reason(error)}") from None
    except ValueError as error:
        raise Error(f"{path}: this table does not fit the format ({error}); write a .csv file") from None
    write_whole(path, content)


def picture_bytes(figure: Any, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def write_picture(path: PathLike, figure: Any) -> None:
    write_whole(path, picture_bytes(figure, check_target(path, PICTURE_ENDINGS).suffix[1:].lower()))
