"""Tables out, a chunk at a time. Text is never written so that a spreadsheet would run it."""

import csv
import gzip
import re
from collections.abc import Callable, Iterable
from datetime import date, time, timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from mralp._extras import require
from mralp._io.table import cell_text
from mralp._io.vectors import DRIVERS

_WHOLE = r"-?(?:0|[1-9]\d{0,14})"
_SIGNED_NUMBER = r"\s*[-+][\d.,]*(?:[eE][-+]?\d+)?\s*"
_SHEET_ROWS = 1_048_575
_SHEET_WHOLE = 10**15  # a sheet rounds whole numbers from this size on
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")  # XML loses these, the carriage return too


def _is_text(column: Any) -> bool:
    return bool(column.dtype.kind in "OUT")


def _guarded(column: Any) -> Any:
    """An apostrophe, the spreadsheets' mark for text, before what they would take for a formula."""
    if not _is_text(column):
        return column
    text = column.astype(object).map(cell_text)
    text = text.astype(str).where(column.notna(), "")
    risky = text.str.match(r"\s*[=+\-@]") & ~text.str.fullmatch(_SIGNED_NUMBER)
    return text.where(~risky, "'" + text)


def as_numbers(column: Any) -> Any:
    """Numbers, if all cells are such in their shortest form, or all with the same decimals."""
    decimals = len(next((cell for cell in column if cell), "").partition(".")[2])
    forms = _WHOLE + r"(?:\.(?:0|\d{0,19}[1-9]))?", _WHOLE + rf"\.\d{{{decimals or 1}}}"
    if not any(column.str.fullmatch(f"(?:{form})?").all() for form in forms):
        return column
    for cell in column[column.str.len() > 16]:
        if f"{float(cell):.{len(cell.partition('.')[2])}f}" != cell:  # it would lose digits
            return column
    numbers = column.where(column != "").astype(np.float64)
    if column.str.contains(".", regex=False).any() or numbers.isna().all():
        return numbers
    return numbers.astype("Int64" if numbers.isna().any() else np.int64)


def write_text(stream: IO[str], chunks: Iterable[Any], separator: str = ",") -> None:
    for number, chunk in enumerate(chunks):
        header = number == 0 and list(_guarded(pd.Series(chunk.columns, dtype=object)))
        guarded = pd.DataFrame({name: _guarded(column) for name, column in chunk.items()})
        texts = [header or [], *(column for _, column in guarded.items() if _is_text(column))]
        # csv may leave a lone carriage return unquoted, and that would end the row.
        has_return = any("\r" in "".join(cells) for cells in texts)
        guarded.to_csv(
            stream,
            sep=separator,
            header=header,
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
        )


def _text_writer(separator: str, opener: Any = open) -> Callable[[Path, Iterable[Any]], None]:
    def write(path: Path, chunks: Iterable[Any]) -> None:
        with opener(path, "wt", encoding="utf-8", newline="") as stream:
            write_text(stream, chunks, separator)

    return write


def _write_parquet(path: Path, chunks: Iterable[Any]) -> None:
    import pyarrow
    from pyarrow import parquet

    tables = (pyarrow.table(dict(chunk.items())) for chunk in chunks)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_workbook(path: Path, chunks: Iterable[Any]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("predictions")

    def cell(value: Any) -> Any:
        if isinstance(value, int | np.integer) and abs(int(value)) >= _SHEET_WHOLE:
            value = str(value)
        if isinstance(value, int | float | np.number | np.bool_):
            return None if value != value else value
        if (
            isinstance(value, date | time | timedelta)
            and value is not pd.NaT
            and not getattr(value, "tzinfo", None)
        ):
            return value
        if value is None or value is pd.NA or value is pd.NaT or value == "":
            return None
        escaped = _CONTROL.sub(lambda control: f"_x{ord(control[0]):04X}_", cell_text(value))
        text = WriteOnlyCell(sheet, escaped)
        text.data_type = "s"
        return text

    for number, chunk in enumerate(chunks):
        if number == 0:
            sheet.append([cell(name) for name in chunk.columns])
        for row in zip(*(column for _, column in chunk.items()), strict=True):
            sheet.append([cell(value) for value in row])
    book.save(path)


WRITERS = {
    ".csv": _text_writer(","),
    ".tsv": _text_writer("\t"),
    ".gz": _text_writer(",", gzip.open),
    ".tsv.gz": _text_writer("\t", gzip.open),
    ".parquet": _write_parquet,
    ".xlsx": _write_workbook,
}


def prepare(suffix: str, rows: int) -> None:
    """Fail now, and not after the prediction."""
    if suffix == ".parquet":
        require("pyarrow.parquet", "tables", "Writing Parquet")
    if suffix in DRIVERS:
        require("pyogrio", "geo", f"Writing {suffix}")
    if suffix == ".xlsx":
        require("openpyxl", "tables", "Writing xlsx")
        if rows > _SHEET_ROWS:
            raise ValueError(f"A sheet cannot hold {rows:,} rows. Write .csv or .parquet instead.")
