"""Tables from files of any kind."""

from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._extras import MissingExtraError, require
from mralp._io import delimited
from mralp._io.decoding import read_text
from mralp._io.kinds import GDAL_RASTERS, kind_of, reading_as
from mralp._io.netcdf import read_netcdf_table
from mralp._io.table import HEADER_WITHIN, Reading, Row, Table, header_position, plain
from mralp._io.vectors import parquet_shapes, read_vector, with_shapes


def read_table(
    path: Path, wanted: Sequence[str], reading: Reading, everything: bool = False
) -> Table:
    """The wanted columns, or all. An error lists the columns if a wanted one is not there."""
    kind = kind_of(path)
    if kind == "xls":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if kind == "xlsx":
        return _read_workbook(path, wanted, reading.sheet, everything)
    if kind in GDAL_RASTERS:
        raise ValueError(f"{path} is a raster, and this needs a table or a vector file.")
    if kind == "vector":
        return read_vector(path, reading.sheet)
    if kind == "NetCDF":
        return read_netcdf_table(path, list(wanted), reading.value)
    if kind == "Parquet":
        return _read_parquet(path, wanted, everything)
    return delimited.parse(str(path), read_text(path, reading.encoding, wanted), wanted, everything)


def _read_parquet(path: Path, wanted: Sequence[str], everything: bool) -> Table:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with reading_as(path, "Parquet"):
        file = parquet.ParquetFile(path)
    with file:
        table = Table(str(path), file.schema_arrow.names, unit="row")
        try:
            shapes = parquet_shapes(path, file)
        except (MissingExtraError, ValueError):
            if len(wanted) < 2 or not all(map(table.has, wanted)):
                raise
            shapes = None  # its plain columns will do
        table.names = [name for name in table.names if shapes is None or name != shapes.name]
        kept = table.keep([], True) if shapes else table.keep(wanted, everything)
        with reading_as(path, "Parquet"):
            for i in kept:
                column = file.read([table.names[i]]).column(0)
                table.columns[i] = pd.Series(column, dtype=pd.ArrowDtype(column.type))
        table.lines = 1 + np.arange(file.metadata.num_rows)
    return table if shapes is None else with_shapes(table, shapes)


class _Cell(str):
    """The text of a cell that is not text, with what it was."""

    value: Any

    @staticmethod
    def of(value: Any) -> str:
        if value is None or isinstance(value, str):
            return value or ""
        cell = _Cell(value)
        cell.value = value
        return cell


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    texts = ((n, [_Cell.of(cell) for cell in cells]) for n, cells in rows)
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
    rows = sheets[title]
    header = headers[title][0]
    width = max(len(cells) for _, cells in rows[header:])
    padded = ((n, [*islice(chain(cells, [""] * width), width)]) for n, cells in rows[header:])
    names = [str(i + 1) for i in range(width)] if header is None else next(padded)[1]
    table = Table(f"{path} (sheet {title})", [each.strip() for each in names], unit="row")
    filled = list(padded)
    for i in range(width) if everything else ():
        cells = [getattr(cells[i], "value", cells[i] or None) for _, cells in filled]
        table.typed[i] = pd.Series(cells, dtype=object)
    return table.fill(filled, table.keep(wanted, everything))
