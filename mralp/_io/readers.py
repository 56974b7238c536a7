"""Tables from files, whose kind is told by their first bytes and not by their names."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._extras import MissingExtraError, require
from mralp._io import delimited
from mralp._io.decoding import read_text
from mralp._io.table import HEADER_WITHIN, Reading, Row, Table, header_position, plain

_SIGNATURES = {
    (b"PK\x03\x04",): "xlsx",
    (b"\xd0\xcf\x11\xe0",): "xls",
    (b"PAR1",): "Parquet",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "GeoTIFF",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"): "NetCDF",
}
RASTERS = ("GeoTIFF", "NetCDF")


def kind_of(path: Path) -> str:
    if not path.exists() or path.is_dir():
        raise ValueError(f"{path} is {'a folder' if path.exists() else 'not there'}. Give a file.")
    if not path.is_file():  # a pipe can be read only once
        return "text"
    with path.open("rb") as file:
        start = file.read(4)
    return next((kind for starts, kind in _SIGNATURES.items() if start in starts), "text")


@contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """A library fails on a damaged file in many ways; the user needs only one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (MissingExtraError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}). Copy or export it again; a zip archive "
            "has to be unpacked first."
        ) from None


def read_table(
    path: Path, wanted: Sequence[str], reading: Reading, everything: bool = False
) -> Table:
    """The wanted columns, or all. An error lists the columns if a wanted one is not there."""
    kind = kind_of(path)
    if kind == "xls":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if kind == "xlsx":
        return _read_workbook(path, wanted, reading.sheet, everything)
    if kind == "Parquet":
        return _read_parquet(path, wanted, everything)
    return delimited.parse(str(path), read_text(path, reading.encoding, wanted), wanted, everything)


def _read_parquet(path: Path, wanted: Sequence[str], everything: bool) -> Table:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with reading_as(path, "Parquet"):
        file = parquet.ParquetFile(path)
    with file:
        table = Table(str(path), file.schema_arrow.names, unit="row")
        kept = table.keep(wanted, everything)
        with reading_as(path, "Parquet"):
            for i in kept:
                column = file.read([table.names[i]]).column(0)
                table.columns[i] = pd.Series(column, dtype=pd.ArrowDtype(column.type))
        table.lines = 1 + np.arange(file.metadata.num_rows)
    return table


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    texts = ((n, ["" if cell is None else str(cell) for cell in cells]) for n, cells in rows)
    return [(number, cells) for number, cells in texts if any(map(str.strip, cells))]


def _read_workbook(path: Path, wanted: Sequence[str], name: str | None, everything: bool) -> Table:
    openpyxl = require("openpyxl", "tables", "Reading xlsx")
    with path.open("rb") as file, reading_as(path, "xlsx"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        titles = book.sheetnames
        chosen = (s for s in book.worksheets if name is None or plain(s.title) == plain(name))
        sheets = {sheet.title: rows for sheet in chosen if (rows := _sheet_rows(sheet))}
    if not sheets:
        raise ValueError(f"{path} has no data on {name or 'any sheet'}. Its sheets are {titles}.")
    headers = {
        title: header_position([cells for _, cells in rows[:HEADER_WITHIN]], wanted)
        for title, rows in sheets.items()
    }
    best = max(score for _, score in headers.values())
    title, *others = (title for title, (_, score) in headers.items() if score == best)
    if others and best:
        raise ValueError(f"{path} has such columns on {[title, *others]}. Choose one with --sheet.")
    rows, header = sheets[title], headers[title][0]
    width = max(len(cells) for _, cells in rows[header:])
    padded = ((n, [*islice(chain(cells, [""] * width), width)]) for n, cells in rows[header:])
    names = [str(i + 1) for i in range(width)] if header is None else next(padded)[1]
    table = Table(f"{path} (sheet {title})", [each.strip() for each in names], unit="row")
    return table.fill(padded, table.keep(wanted, everything))
