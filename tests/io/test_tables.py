"""Tables as people save them give the same numbers as a clean file, or a clear error."""

import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

from mralp._io.numbers import read_numbers
from mralp._io.readers import read_table
from mralp._io.table import Reading

NAMES = ["x", "y", "z"]
CLEAN = "x,y,z\n1.5,20.25,-3\n2.5,21,4e-2\n3,22.125,1250.5\n"
EXPECTED = [[1.5, 20.25, -3], [2.5, 21, 0.04], [3, 22.125, 1250.5]]
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "data"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, names, Reading(**options))
        return read_numbers(table, [table.find(name) for name in names], Reading(**options))

    return read


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "grouped": EUROPEAN.replace("1250,5", "1.250,5"),
    "grouped in English": CLEAN.replace("1250.5", '"1,250.5"'),
    "grouped by spaces": EUROPEAN.replace("1250", "1\u202f250").replace("-3", "−3"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16"), mtime=0),
    "title": "Survey of 2019, sheet 1; draft\nunits: m, m, ppm\n\n" + CLEAN,
    "title that names the columns": "# x, y, z\n# are in metres\n" + CLEAN,
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "# header": "# x, y, z\n" + BODY.replace(",", " "),
    "# header without a space": "#" + CLEAN,
    "a column called #": "#,x,y,z\n" + "".join(f"#{i},{s}\n" for i, s in enumerate(BODY.split())),
    "comments below": CLEAN.replace("\n2.5", "\n# moved, see log\n2.5") + "# end",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in the data": "x,y,z\n" + BODY.replace("\n", ",\n"),
    "case and padding": ' X ,"Y", z\n' + BODY.replace(",", " , "),
    "a note over two lines": "x,y,z,note\n"
    + BODY.replace("\n", ',"wet, cold,\nwindy, dark, late"\n'),
    "GeoEAS with old Mac line ends": "Holes\r3\rx\ry\rz\r"
    + BODY.replace(",", " ").replace("\n", "\r"),
    "GeoEAS": "Drill holes\n3\nx\ny\nz\n" + BODY.replace(",", "  "),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, read):
    assert_array_equal(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(("name", "encoding"), [("Höhe µm", "cp1252"), ("空間線量率", "cp932")])
def test_code_pages(name, encoding, read):
    content = CLEAN.replace("z", name).encode(encoding)
    assert_array_equal(read(content, ["x", "y", name]), EXPECTED)
    with pytest.warns(UserWarning, match="--encoding"), pytest.raises(ValueError, match=name):
        read(content)
    assert_array_equal(read(content, ["x", "y", "3"], encoding=encoding), EXPECTED)


def test_columns_by_number_without_a_header(read):
    assert_array_equal(read(BODY, ["1", "2", "3"]), EXPECTED)


def test_a_row_of_units_is_skipped(read):
    with pytest.warns(UserWarning, match="line 2, is skipped as a row of units"):
        assert_array_equal(read("x,y,z\nm,m,µg/m3\n" + BODY), EXPECTED)


def test_parquet(read, tmp_path):
    frame = pd.DataFrame(EXPECTED, columns=["X", "y", "z"]).astype({"y": str, "X": "f4"})
    frame.to_parquet(tmp_path / "data")
    assert_array_equal(read(None), EXPECTED)


def test_parquet_with_views_of_text(read, tmp_path):
    columns = [pyarrow.array(map(str, each), "string_view") for each in zip(*EXPECTED, strict=True)]
    parquet.write_table(pyarrow.table(columns, NAMES), tmp_path / "data")
    assert_array_equal(read(None), EXPECTED)


def test_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title in ("2019", "2020"):
        sheet = book.create_sheet(title)
        for row in (["Survey"], [], [None, *NAMES], *([None, *row] for row in EXPECTED)):
            sheet.append(row)
        book.save(tmp_path / "data")
        assert_array_equal(read(None, sheet=None if title == "2019" else title), EXPECTED)
    with pytest.raises(ValueError, match="--sheet"):
        read(None)


def test_missing_values(read):
    numbers = read("x,y,z\n1,2,\n1,NA,3\nNaN,2,3\n1,2,-9.00\n1,2,ND\n1,2\n", missing=["-9", "ND"])
    assert_array_equal(np.isnan(numbers).argmax(axis=1), [2, 1, 0, 2, 2, 2])
    assert_array_equal(np.isnan(read("x,y,z\nn/a,2,3\n1,N/A,3\n1,2,#N/A\n")), np.eye(3))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN + "\n4,5,ND\n", "line 8, column 'z': 'ND'.*--missing 'ND'"),
        (CLEAN + "4,5,<0.5\n", "line 5, column 'z': '<0.5'.*--missing"),
        (CLEAN + "4,5,1_0\n", "'1_0' is not a number"),
        (CLEAN + "4,5,inf\n", "line 5, column 'z' is infinite"),
        ("x;y;z\n1;2;1,234\n", "line 2, column 'z'.*two ways.*--decimal"),
        ("x;y;z\n1,5;2;1.234\n", "line 2, column 'z'.*two ways.*--decimal"),
        (EUROPEAN + "4;5;6.5\n", "line 5, column 'z'.*decimal mark"),
        (CLEAN + "4,5,6,5\n", "line 5, has 4 cells"),
        (CLEAN.replace(",", " ") + "4 5\n", "line 5, has 2 cells"),
        ('x,y,z,note\n1,2,3,"open\n4,5,6,a\n7,8,9,b\n', "line 2.*quotation"),
        (CLEAN.replace("z", "zinc"), "no column 'z'.*1 'x', 2 'y', 3 'zinc'"),
        ("Title\neast;north;zinc\n1,5;2;3\n", "no column 'x'.*1 'east', 2 'north', 3 'zinc'"),
        ("x,y,z,z\n1,2,3,4\n", "2 columns called 'z'.*3 or 4"),
        ("\n \n", "is empty"),
        (CLEAN + "4,5,(6.5)\n", "line 5, column 'z'.*negative, write -6.5"),
        (CLEAN + "4,5,6.5-\n", "line 5, column 'z'.*negative, write -6.5"),
        (CLEAN + BODY * 2 + "4,5,6\0\n", "line 11, has a NUL"),
        ("x,y,z\n1,ND,ND\n" + BODY, "line 2, column 'y'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04 and no more", "cannot be read as xlsx"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
    ],
)
def test_errors(content, message, read):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_a_number(mark, value, read):
    assert read("x;y;z\n1;2;1,234\n", decimal=mark)[0, 2] == value


@pytest.mark.parametrize("marker", [-9999, -999])
def test_markers_of_missing_values_are_pointed_out(marker, read):
    with pytest.warns(UserWarning, match=f"3 value.*--missing={marker}"):
        read(CLEAN + f"4,5,{marker}\n" * 3)
