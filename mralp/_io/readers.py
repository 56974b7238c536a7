"""Tables from files of any kind."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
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
from mralp._io.numbers import as_text, is_number
from mralp._io.table import HEADER_WITHIN, Reading, Row, Table, header_position, plain
from mralp._io.vectors import parquet_shapes, read_vector, with_shapes

_ESCAPE = re.compile(r"_x(00(?!00)[01][0-9A-F])_")  # how a sheet holds a control character


def read_table(
    path: Path, wanted: Sequence[str], reading: Reading, everything: bool = False
) -> Table:
    """The wanted columns, or all. An error lists the columns if a wanted one is not there."""
    kind = kind_of(path)
    if kind == "xls":
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if kind == "xlsx":
        table = _read_workbook(path, wanted, reading.sheet, everything)
        return _without_units(table, wanted, reading)
    if kind in GDAL_RASTERS:
        raise ValueError(f"{path} is a raster, and this needs a table or a vector file.")
    if kind == "vector":
        return read_vector(path, reading.sheet)
    if kind == "NetCDF":
        return read_netcdf_table(path, list(wanted), reading, are_targets=everything)
    if kind == "Parquet":
        return _read_parquet(path, wanted, everything)
    text = read_text(path, reading.encoding, wanted)
    return _without_units(delimited.parse(str(path), text, wanted, everything), wanted, reading)


def _without_units(table: Table, wanted: Sequence[str], reading: Reading) -> Table:
    """A first row with words over all the wanted columns of numbers holds their units."""
    needed = table.keep(wanted, everything=False)
    heads = [as_text(table.columns[i][:20], table.names[i], reading) for i in needed]
    if len(table.lines) < 2 or any(re.match(r"[-+−<>.,]*\d", head[0]) for head in heads):
        return table
    units = []
    for first, *others in (head.tolist() for head in heads):
        if first and any(others) and all(map(is_number, filter(None, others))):
            units.append(first)
    if len(units) < 2 or any(map(is_number, units)):
        return table
    warnings.warn(
        f"{table.source}, {table.unit} {table.lines[0]}, is skipped as a row of units: "
        f"{', '.join(unit[:20] for unit in units[:5])}.",
        stacklevel=1,
    )
    typed = {i: column[1:].reset_index(drop=True) for i, column in table.typed.items()}
    return replace(table.subset(slice(1, None)), typed=typed)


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
                if str(column.type).endswith("_view"):  # which pandas cannot hold
                    column = column.cast(f"large_{column.type}".removesuffix("_view"))
                table.columns[i] = pd.Series(column, dtype=pd.ArrowDtype(column.type))
        table.lines = 1 + np.arange(file.metadata.num_rows)
    return table if shapes is None else with_shapes(table, shapes)


class _Cell(str):
    """The text of a cell that is not text, with what it was."""

    value: Any

    @staticmethod
    def of(value: Any) -> str:
        if value is None or isinstance(value, str):
            return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value or "")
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
