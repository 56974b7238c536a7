"""Terms in --kernel, and the options that go with them, against the library."""

import io
import json
import os
from argparse import Namespace
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mralp
from mralp import Exponential, Matern, RandomEffect, Smooth
from mralp.cli.kernels import KernelOptions
from mralp.cli.options import parser
from tests.terms.cases import KERNELS, XY, case_of

SURVEY = "matern32(x,y)+exponential(x,y,by=year)+smooth(depth,size=8)+random(vessel)"
OPTIONS = vars(parser().parse_args(["fit", "FILE"]))
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "0"))


def kernel_of(text):
    terms = KernelOptions(Namespace(**OPTIONS | {"kernel": text}))
    return terms.kernel(lambda word: word.text, None)


def table_of(printed):
    return pd.read_csv(io.StringIO(printed.out))


@pytest.fixture
def tows(run):
    case = case_of(KERNELS["survey"], 200)
    case.X.assign(v=case.y, catch=np.where(case.y > 1.5, np.exp(case.y / 2), 0)).to_csv("tows.csv")
    case.targets.to_csv("at.csv", index=False)
    return case


@pytest.mark.parametrize(
    ("text", "kernel"),
    [
        ("matern32 + Exponential()", Matern() + Exponential()),
        (
            " exponential(x, y) * matern( day , nu=0.8 )",
            Exponential(active_dims=XY) * Matern(0.8, active_dims=["day"]),
        ),
        ("smooth(sea depth, period=12.5)", Smooth("sea depth", period=12.5)),
        ("random('a (b), c=d', by=\"it's\")", RandomEffect("a (b), c=d", by="it's")),
        ("matern52(length_scale=3 4, angle=10)", Matern(2.5, length_scale=(3, 4), angle=10)),
    ],
)
def test_expressions(text, kernel):
    assert kernel_of(text) == kernel


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("matern32(x,y) + ^smoth(depth)", "Did you mean smooth"),
        ("matern32(x,y^", "closing bracket at the end"),
        ("matern32 ^smooth(depth)", r"\+ or \*"),
        ("matern32 +^", "expected a term"),
        ("smooth(depth, size=^many)", "whole number"),
        ("smooth(depth, size=^2)", "size"),
        ("smooth(depth, ^by=year)", "no setting of smooth"),
        ("^smooth(a, b)", "one column"),
        ("matern32 * ^random(a)", "factor of a product"),
        ("random(a, by=b, ^by=c)", "twice"),
        ("__import__('os')^.system('exit')", "between terms"),
    ],
)
def test_a_mistake_is_pointed_at(marked, message):
    with pytest.raises(ValueError, match=message) as caught:
        kernel_of(marked.replace("^", ""))
    assert str(caught.value).splitlines()[-1] == "  " + " " * marked.index("^") + "^"


WORDS = (
    "matern matern32 smooth random x by size nu period variance length_scale angle dip anisotropy"
)
TOKENS = [*WORDS.split(), *"()+*,='\" \n\0-", "1", "1e999", "nan", "axes", "²", "9" * 5000]


@settings(max_examples=EXAMPLES or 500, derandomize=not EXAMPLES, deadline=None, database=None)
@given(
    st.sampled_from(["", "matern(x,", "smooth(x,", "matern32+random("]),
    st.lists(st.sampled_from(TOKENS) | st.text(max_size=3), max_size=12),
    st.sampled_from(["", ")"]),
)
def test_any_text_gives_a_kernel_or_a_pointer(first, tokens, last):
    try:
        assert isinstance(kernel_of(first + "".join(tokens) + last), mralp.kernels.Kernel)
    except ValueError as error:
        lines = str(error).split("\n")
        is_pointed = lines[0].startswith("--kernel: ") and lines[-1].strip() == "^"
        if not is_pointed:
            raise


def test_a_fit_and_its_terms_are_the_librarys(run, tows):
    fit = json.loads(run(f"fit tows.csv --value v --kernel {SURVEY} --json -o model").out)
    kernel = Matern() + Exponential(by="year") + Smooth("depth", size=8) + RandomEffect("vessel")
    model = mralp.GaussianProcess(kernel).fit(tows.X, tows.y)
    assert fit["log_likelihood"] == pytest.approx(model.log_likelihood_, abs=1e-4)
    printed = run("predict model --at at.csv --terms")
    assert "term_3 is Smooth(depth)" in printed.err
    found = table_of(printed)
    assert_allclose(found[["mean", "std"]].T, model.predict(tows.targets, True), atol=1e-3)
    assert_allclose(found.iloc[:, -5:], model.predict_terms(tows.targets), atol=1e-3)
    held = "--hold depth=90 --hold year=b --hold vessel=none"
    assert_allclose(table_of(run(f"predict model --grid 3x2 --terms {held}")).term_4, 0, atol=1e-9)
    run(f"predict model --grid 30x20 --terms {held} -o map.tif")


def test_a_column_that_is_not_there_is_pointed_at(run, tows):
    error = run("fit tows.csv --value v --kernel matern32(x,y)+smooth(dept)", 2).err
    assert error.splitlines()[-1].index("^") == error.splitlines()[-2].index("dept")


def test_numbered_years_are_classes_unless_they_are_covariates(run, tows):
    table = pd.read_csv("tows.csv")
    table.assign(year=2001 + pd.factorize(table.year)[0]).to_csv("tows.csv")
    line = "fit tows.csv --value v --json --kernel exponential(x,y,by=year)"
    assert [*json.loads(run(line).out)["trend"]] == ["intercept", "year[2002]", "year[2003]"]
    assert [*json.loads(run(f"{line} --covariates year").out)["trend"]] == ["intercept", "year"]


def test_groups(run, tows):
    run(f"fit tows.csv --value v --kernel {SURVEY} -o model")
    expected = mralp.load("model").validate(groups=tows.X.vessel).blocked
    for source in ("model", f"tows.csv --value v --kernel {SURVEY}"):
        found = json.loads(run(f"validate {source} --groups vessel --json").out)
        assert found["blocked"] == pytest.approx(expected)


def test_no_field_needs_no_coordinates(run, tows):
    run("fit tows.csv --value v --kernel smooth(depth)+random(vessel) -o model")
    assert len(table_of(run("predict model --at at.csv"))) == 30
    run("validate model")
    assert "coordinates" in run("predict model --grid 3x3", 2).err


@pytest.mark.parametrize("family", ["delta_gamma", "tweedie"])
def test_totals_over_polygons(run, tows, family):
    place = "--coords x y --crs EPSG:32633"
    run(f"fit tows.csv {place} --value catch --family {family} -o model")
    boxes = [shapely.box(0, 0, 4, 5), shapely.box(5, 2, 7, 9)]
    zones = geopandas.GeoDataFrame(geometry=boxes, crs=32633)
    zones.to_file("zones.gpkg")
    average, total = (
        table_of(run(f"predict model --at zones.gpkg --quantiles 0.9 {flag}"))
        for flag in ("", "--total")
    )
    assert_allclose(total.area, [20, 14])
    results = ["mean", "std", "q0.9"]
    assert_allclose(total[results], average[results].mul([20, 14], axis=0), rtol=1e-6)
    assert_allclose(mralp.load("model").predict_average(zones, total=True), total[results[:2]].T)
    assert "polygons" in run("predict model --at at.csv --total", 2).err
    run("validate model")
    assert Path("mralp-validate.png").exists()


def test_totals_on_the_globe_are_for_square_kilometres(run):
    lon, lat = np.random.default_rng(0).uniform([10, 58], [14, 62], (60, 2)).T
    pd.DataFrame({"lon": lon, "lat": lat, "v": 2 + np.sin(lon) / 1e4}).to_csv("rows.csv")
    run("fit rows.csv --coords lon lat --lonlat --value v -o model")
    geopandas.GeoDataFrame(geometry=[shapely.box(11, 59, 13, 61)], crs=4326).to_file("box.gpkg")
    area = 6371**2 * np.radians(2) * np.ptp(np.sin(np.radians([59, 61])))
    total = table_of(run("predict model --at box.gpkg --total"))
    assert total["mean"][0] == pytest.approx(2 * area, rel=0.01)
