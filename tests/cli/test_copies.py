"""What `predict` only copies from its targets comes out as it went in."""

import csv
import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyogrio.raw
import pytest
import shapely

from tests.cli.files import UTM

IDS = [617700169958293503, None, -(2**63) + 1]
POINTS = shapely.points([500_100, 500_200, 500_300], 4_000_100)
PLACE = {"east": [500_100] * 3, "north": [4_000_100] * 3}


pytestmark = pytest.mark.usefixtures("model")


def cells(path, name):
    with open(path, newline="", encoding="utf-8") as file:
        return [row[name] for row in csv.DictReader(file)]


def write_features(path, properties, coordinates=(15.002, 36.146)):
    geometry = {"type": "Point", "coordinates": coordinates}
    features = [{"type": "Feature", "properties": one, "geometry": geometry} for one in properties]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def features_of(path):
    return json.loads(Path(path).read_text("utf-8"))["features"]


@pytest.mark.parametrize("source", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
@pytest.mark.parametrize("output", ["b.csv", "b.gpkg", "b.shp", "b.geojson", "b.parquet", "b.xlsx"])
def test_long_ids_beside_a_gap(run, source, output):
    ids = pd.array(IDS, "Int64")
    if source == "a.parquet":
        pd.DataFrame(PLACE | {"cell": ids}).to_parquet(source)
    else:
        fields = [ids.to_numpy(np.int64, na_value=0)]
        settings = {"field_mask": [ids.isna()], "geometry_type": "Point", "crs": UTM}
        pyogrio.raw.write(source, shapely.to_wkb(POINTS), fields, ["cell"], **settings)
    run(f"predict model --at {source} -o {output}")
    if output == "b.xlsx":
        written = pd.read_excel(output, dtype=object).cell.fillna("").tolist()
    else:
        if output != "b.csv":
            run(f"predict model --at {output} -o b.csv")
        written = cells("b.csv", "cell")
    assert written == [str(each or "") for each in IDS]


def test_the_properties_of_geojson(run):
    properties = [
        {"band": "[0.1, 0.5]", "plot": "2020/01/02", "at": "12:30:00", "tags": ["a"], "mix": 1},
        {"band": '{"a": 1}', "plot": "2020/01/03", "at": None, "tags": {"b": 2}, "mix": "1"},
    ]
    properties[0] |= {"seen": "2020-01-02T03:04:05+02:00", "id64": 2**64 - 1, "wet": True}
    properties[1] |= {"seen": "2020-01-02T03:04:05-07:00", "id64": 1, "wet": None}
    write_features("a.geojson", properties, (15.002, 36.146, -7.5))
    for name in ("b.geojson", "b.csv", "b.parquet", "b.gpkg"):
        run(f"predict model --at a.geojson -o {name}")
    for feature, given in zip(features_of("b.geojson"), properties, strict=True):
        assert json.dumps({key: feature["properties"][key] for key in given}) == json.dumps(given)
        assert feature["geometry"]["coordinates"] == [15.002, 36.146, -7.5]
    assert cells("b.csv", "tags") == ['["a"]', '{"b": 2}']
    assert cells("b.csv", "id64") == [str(2**64 - 1), "1"]
    assert cells("b.csv", "z") == ["-7.5"] * 2
    for table in (pd.read_parquet("b.parquet"), pyogrio.read_dataframe("b.gpkg")):
        assert table["plot"].tolist() == ["2020/01/02", "2020/01/03"]


def test_no_feature_is_lost_in_silence(run):
    write_features("a.geojson", [{"id": 1}, {"id": 2}])
    Path("a.geojson").write_text(Path("a.geojson").read_text().replace('"Feature"', '"feature"', 1))
    assert "Only 1 of the 2 features" in run("predict model --at a.geojson", status=2).err


def test_dates_flags_and_heights_in_a_geopackage(run):
    fields = [np.array(["2020-01-02", "NaT", "1965-03-04"], "M8[D]"), np.array([True, True, False])]
    gaps = [np.array([False, True, False])] * 2
    shapes = shapely.to_wkb(shapely.force_3d(POINTS, 12.5))
    pyogrio.raw.write(
        "a.gpkg", shapes, fields, ["day", "wet"], gaps, geometry_type="Point Z", crs=UTM
    )
    for name in ("b.gpkg", "b.geojson", "b.parquet"):
        run(f"predict model --at a.gpkg -o {name}")
    assert list(pyogrio.read_info("b.gpkg")["dtypes"][:2]) == ["datetime64[D]", "bool"]
    assert pd.read_parquet("b.parquet").day[2] == datetime.date(1965, 3, 4)
    last = features_of("b.geojson")[2]
    assert (last["properties"]["day"], last["properties"]["wet"]) == ("1965-03-04", False)
    assert last["geometry"]["coordinates"][2] == 12.5


@pytest.mark.parametrize("through", ["b.csv", "b.tsv", "b.xlsx", "b.parquet", "b.gpkg"])
def test_line_ends_in_a_cell(run, through):
    notes = ["dry\r=1+1", "one\r\ntwo", "three\nfour"]
    pd.DataFrame(PLACE | {"note": notes}).to_csv("a.csv", index=False, quoting=csv.QUOTE_ALL)
    run(f"predict model --at a.csv -o {through}")
    run(f"predict model --at {through} -o c.csv")
    assert cells("c.csv", "note") == notes


def test_text_becomes_numbers_only_if_no_digit_is_lost(run):
    columns = {"fine": ["0.30000000000000004"] * 3, "long": ["123456789012345.123456"] * 3}
    pd.DataFrame(PLACE | columns | {"plot": ["7", "", "9"]}).to_csv("a.csv", index=False)
    run("predict model --at a.csv -o b.geojson")
    run("predict model --at a.csv -o b.xlsx")
    first = features_of("b.geojson")[0]["properties"]
    assert (first["fine"], first["long"]) == (0.1 + 0.2, "123456789012345.123456")
    assert repr(first["plot"]) == "7"
    assert [cell.value for cell in openpyxl.load_workbook("b.xlsx").active["E"][1:]] == [7, None, 9]
