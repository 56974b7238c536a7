"""Delimited text as people save it, and GeoEAS."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from mralp._io.table import HEADER_WITHIN, Row, Table, header_position, looks_numeric

_SEPARATORS = "\t;,| "  # in order of preference; a space stands for any run of white space
_COMMENT = re.compile(r"\s*(#|%|//)+\s*")
_SAMPLE = 100


def parse(source: str, text: str, wanted: Sequence[str], everything: bool) -> Table:
    head = list(islice(_lines(text), HEADER_WITHIN + _SAMPLE))
    if not text.strip():
        raise ValueError(f"{source} is empty.")
    names, first, separator = _geoeas(head) or _sniff(head, wanted)
    table = Table(source, names)
    rows = _rows(table, islice(_lines(text), first, None), first, separator)
    return table.fill(rows, table.keep(wanted, everything))


def _lines(text: str) -> Iterator[str]:
    """With their ends as they are, since one inside quotation marks belongs to its cell."""
    start = 0
    while start < len(text):  # in pieces, so that no list of all lines is made
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline="")
        start = stop


def _reader(lines: Iterable[str], separator: str) -> "csv._reader":  # type: ignore[name-defined]
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator))]
    except csv.Error:
        return [line]


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _geoeas(head: list[str]) -> tuple[list[str], int, str] | None:
    """A title, the number of columns (perhaps with a grid's size), then one name on each line."""
    size = re.fullmatch(r"\s*(\d{1,3})(\s+[-+.\deE]+)*[\s,;]*", head[1]) if len(head) > 3 else None
    count = int(size[1]) if size else 0
    names = head[2 : 2 + count]
    data = [line.split() for line in head[2 + count :] if line.strip()]
    if not (count and data) or any(all(map(looks_numeric, name.split())) for name in names):
        return None
    return ([name.strip() for name in names], 2 + count, " ") if len(data[0]) == count else None


def _sniff(head: list[str], wanted: Sequence[str]) -> tuple[list[str], int, str]:
    """The names, the first line of data and the separator, which need not be the header's."""
    bare = [_COMMENT.sub("", line, 1) if _COMMENT.match(line) else line for line in head]
    options = []
    for rank, splitter in enumerate(_SEPARATORS):
        rows = [_cells(line, splitter) for line in bare[:HEADER_WITHIN]]
        header, score = header_position(rows, wanted)
        first = 0 if header is None else header + 1
        sample = [line for line in head[first:] if line.strip() and not _COMMENT.match(line)]
        for separator in _SEPARATORS:
            data = [_cells(line, separator) for line in sample[:_SAMPLE]]
            if header is None:
                names = [str(i + 1) for i in range(len(_trimmed(data[0])) if data else 0)]
            else:
                names = _trimmed(rows[header])
                if len(whole := _trimmed(_cells(head[header], splitter))) == len(names) + 1:
                    # "# x y" has a comment mark, and "#,x,y" a column called "#".
                    names = whole if splitter != " " else names
            if (
                header is not None
                and data
                and _COMMENT.match(head[header])
                and not score
                and len(names) != len(data[0])
            ):
                names = [str(i + 1) for i in range(len(_trimmed(data[0])))]  # only a comment
            elif (
                separator == " " == splitter
                and data
                and all(line.startswith('"') for line in sample[:_SAMPLE])
                and {*map(len, data)} == {len(names) + 1}
            ):
                names = ["", *names]  # R writes no name over its rows' names
            fits = sum(len(_trimmed(cells)) <= len(names) <= len(cells) for cells in data)
            agreement = round(fits / len(data), 1) if data and len(names) > 1 else 0
            numbers = round(
                np.mean([looks_numeric(cell) for cells in data for cell in cells] or [False]), 1
            )
            preference = (
                score,
                agreement,
                0 if score else numbers,
                separator == splitter,
                len(names) > 1,
                -rank,
            )
            options.append((preference, names, first, separator))
    return max(options, key=lambda option: option[0])[1:]


def _rows(table: Table, lines: Iterable[str], skipped: int, separator: str) -> Iterator[Row]:
    reader = _reader(lines, separator)
    width = len(table.names)
    number = skipped + 1
    remarks = 0
    try:
        for cells in reader:
            start = number
            number = skipped + reader.line_num + 1
            if number - start > 1 and _holds_rows(cells, separator):
                raise ValueError(
                    f"{table.source}, line {start}, opens a quotation that swallows the next rows. "
                    "Close it, or remove the quotation mark."
                )
            if len(cells) != width or not cells[0].strip() or cells[0][0] in "#%":
                filled = len(_trimmed([cell.strip() for cell in cells]))
                is_remark = filled and _COMMENT.match(cells[0]) and _is_remark(cells, width)
                remarks += bool(
                    is_remark and filled == width and sum(map(looks_numeric, cells)) > 1
                )
                if not filled or is_remark:
                    continue
                if filled > width or (separator == " " and filled < width):
                    raise ValueError(
                        f"{table.source}, line {start}, has {filled} cells, and the header names "
                        f"{width}. Write NA for a missing value, and put quotation marks around a "
                        "cell that holds the separator, such as a number with a decimal comma."
                    )
                cells = (cells + [""] * width)[:width]
            yield start, cells
    except csv.Error as error:
        raise ValueError(f"{table.source}, line {number}: {error}. Check its quotes.") from None
    if remarks:
        message = f"{remarks:,} line(s) of {table.source} look like rows, but start with a comment "
        message += "mark and were skipped."
        warnings.warn(message, stacklevel=1)


def _holds_rows(cells: list[str], separator: str) -> bool:
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(sum(map(looks_numeric, line.split(separator))) >= 2 for line in lines)


def _is_remark(cells: list[str], width: int) -> bool:
    """A row that starts with a comment mark is data only if it is like "#1 Well,3.5,7"."""
    is_label = not re.match(r"\s*(#|%|//)+(\s|$)", cells[0])
    return not (is_label and len(cells) == width and any(map(looks_numeric, cells[1:])))
