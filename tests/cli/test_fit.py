import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import mralp
from tests.support import given

COLUMNS = "survey.csv --coords east north --value zinc"


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ("", {}),
        (
            "--kernel exponential --nugget 0 --fixed nugget",
            {"kernel": mralp.Exponential(), "nugget": 0, "fixed": ["nugget"]},
        ),
        (
            "--kernel matern --nu 2 --anisotropy axes --trend linear --method reml --threads 1",
            {"kernel": mralp.Matern(2, anisotropy="axes"), "trend": "linear", "method": "reml"},
        ),
        ("--kernel gaussian+spherical", {"kernel": mralp.Gaussian() + mralp.Spherical()}),
        (
            "--approximation mralp --splits 2 2 --knots all 20 --rank 9 --taper wendland:300",
            {"approximation": mralp.MRALP((2, 2), ("all", 20), 9, taper=mralp.WendlandTaper(300))},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_options_reach_the_library(options, settings, run):
    found = json.loads(run(f"fit {COLUMNS} {options} --json -o model").out)
    # Old releases of pandas miss the last digit with their own parser.
    table = pd.read_csv("survey.csv", converters=dict.fromkeys(["east", "north", "zinc"], float))
    model = mralp.GaussianProcess(**settings).fit(table[["east", "north"]], table.zinc)
    assert found["n"] == 120
    assert found["log_likelihood"] == pytest.approx(model.log_likelihood_)
    assert found["nugget"] == pytest.approx(model.nugget_)
    assert found["kernel"]["type"] == type(model.kernel_).__name__
    assert mralp.load("model").log_likelihood_ == pytest.approx(model.log_likelihood_)


def test_dropped_rows_are_counted_and_rows_can_be_chosen(run):
    table = pd.read_csv("survey.csv").assign(day=["4/18 am", "4/18 pm", "5/9"] * 40)
    table.loc[:2, "zinc"], table.loc[3, "soil"] = np.nan, -9999
    table.to_csv("survey.csv")
    printed = run(f"fit {COLUMNS} --covariates soil --missing -9999 --where day=4/18* --json")
    assert "dropped 3 of 80 rows" in printed.err
    assert json.loads(printed.out)["n"] == 77


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --coords a b --value c", "not there"),
        ("fit survey.csv", "has ['east', 'north'"),
        (f"fit {COLUMNS} --covariates zinc", "named twice"),
        (f"fit {COLUMNS} --lonlat", "projected"),
        (f"fit {COLUMNS} --crs EPSG:0", "no known CRS"),
        (f"fit {COLUMNS} --kernel cubic", "spherical, smooth"),
        (f"fit {COLUMNS} --rank 5", "does not go with"),
        (f"fit {COLUMNS} --approximation mra", "needs --splits"),
        (f"fit {COLUMNS} --approximation mlp --rank 5 --taper 5", "spherical:RANGE"),
        (f"fit {COLUMNS} --where soil=clay", "No row has"),
        ("predict survey.csv --grid 5x5", "not an mralp model"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(line, message, run):
    printed = run(line, status=2)
    assert message in printed.err
    assert printed.out == ""


def test_swapped_degrees_and_values_without_a_logarithm(run):
    Path("t.txt").write_text("lat lon t\n50 8 1\n51 9 0\n52 7 3\n")
    assert "Longitude comes first" in run("fit t.txt --coords lat lon --value t --lonlat", 2).err
    assert "line 3, column 't'" in run("fit t.txt --coords lon lat --value t --log", 2).err


@pytest.mark.parametrize("gaps", [0, 2])
@pytest.mark.parametrize("name", ["sum", "mean"])
def test_a_row_of_totals_is_no_measurement(name, gaps, run):
    table = pd.read_csv("survey.csv")
    table.loc[table.index[:gaps], "zinc"] = None
    table.loc["Total"] = table.agg(name)
    table.loc["Source: a survey"] = np.nan
    table.to_csv("survey.csv")
    assert f"line 122, is the {name}" in run(f"fit {COLUMNS}", status=2).err


@pytest.mark.parametrize(
    ("output", "message"),
    [("absent/model", "does not exist"), ("./survey.csv", "also an input"), (".", "folder")],
)
def test_an_unwritable_output_is_found_before_the_fit(output, message, run, monkeypatch):
    monkeypatch.delattr(mralp.GaussianProcess, "fit")
    before = Path("survey.csv").read_bytes()
    assert message in run(f"fit {COLUMNS} -o {output}", status=2).err
    assert Path("survey.csv").read_bytes() == before


def test_a_missing_extra_gives_the_line_that_installs_it(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert 'pip install ".[geo]"' in run(f"fit {COLUMNS} --crs EPSG:32633", status=2).err


def test_validate(run):
    found = json.loads(run(f"validate {COLUMNS} --blocks 10 --json").out)
    table, kernel = pd.read_csv("survey.csv"), found["kernel"]
    kernel = mralp.Matern(variance=kernel["variance"], length_scale=kernel["length_scale"])
    model = given(table[["east", "north"]], table.zinc, kernel, found["nugget"])
    assert found["leave_one_out"] == pytest.approx(mralp.scores(table.zinc, *model.loo()))
    assert found["leave_one_out"]["rmse"] < found["blocked"]["rmse"] < table.zinc.std()
    assert imread("mralp-validate.png").std() > 0.05


def test_validate_keeps_its_released_blocks_beside_the_gaps_of_a_map(run):
    found = json.loads(run(f"validate {COLUMNS} --json").out)
    released = {"rmse": 0.0266237, "crps": 0.0152686}  # from 187e12a
    assert {name: found["blocked"][name] for name in released} == pytest.approx(released, rel=1e-4)
    columns = [f"{found[key]['rmse']:.4g}" for key in ("leave_one_out", "blocked", "map_gaps")]
    assert ["rmse", *columns] in map(str.split, run(f"validate {COLUMNS}").out.splitlines())


DOSE = "survey.csv --coords east north --value dose"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--auto", mralp.GaussianProcessCV()),
        (
            "--transform power --non-stationary",
            mralp.GaussianProcess(transform="power", stationary=False),
        ),
    ],
)
def test_the_richer_models_and_their_validation_are_the_librarys(flags, model, run):
    table = pd.read_csv("survey.csv")
    model.fit(places := table[["east", "north"]], table.dose)
    found, expected = json.loads(run(f"validate {DOSE} {flags} --json").out), model.validate()
    assert found["leave_one_out"] == pytest.approx(expected.leave_one_out, rel=1e-3)
    assert found["map_gaps"] == pytest.approx(expected.blocked, rel=1e-3)
    assert ("Chosen from" in run(f"fit {DOSE} {flags} -o model").out) == (flags == "--auto")
    run("predict model --at survey.csv --threshold 20 -o out.csv")
    written = pd.read_csv("out.csv")
    assert np.allclose(written["mean"], model.predict(places), rtol=1e-3)
    assert np.allclose(written.upper, model.predict_quantiles(places, 0.975)[:, 0], rtol=1e-3)
    assert np.allclose(written.probability, model.predict_exceedance(places, 20), atol=0.01)


def test_log_gives_the_maps_of_the_transform_with_known_errors_in_the_users_units(run):
    table = pd.read_csv("survey.csv")
    table.assign(error=(0.02 * table.dose) ** 2).to_csv("survey.csv", index=False)
    maps = []
    for flag in ("--transform log", "--log"):
        run(f"fit {DOSE} {flag} --noise-variance error -o model")
        run("predict model --at survey.csv --threshold 20 -o out.csv")
        maps.append(pd.read_csv("out.csv"))
    pd.testing.assert_frame_equal(*maps, rtol=1e-4, atol=1e-4)
    assert np.allclose(maps[1]["median"], table.dose, rtol=0.1)
    assert np.allclose(mralp.load("model").predict(table[["east", "north"]]), table.zinc, atol=0.1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--auto --kernel matern32", "leave out --kernel"),
        ("--auto --nugget 0", "leave out --nugget"),
        ("--auto --non-stationary", "leave out --non-stationary"),
        ("--log --transform log", "not both"),
        ("--transform log", "1 are not, first 0 in survey.csv, line 5"),
    ],
)
def test_flags_that_do_not_go_together(flags, message, run):
    table = pd.read_csv("survey.csv")
    table.assign(dose=table.dose.mask(table.index == 3, 0)).to_csv("survey.csv", index=False)
    assert message in run(f"fit {DOSE} {flags}", status=2).err


@pytest.mark.filterwarnings("default::mralp.ModelWarning")
def test_warnings_speak_of_lines_and_flags(run):
    table = pd.read_csv("survey.csv")
    table.loc[2, "zinc"], table.loc[40, "zinc"] = np.nan, 9
    table.assign(dose=np.exp(4 * table.soil**3)).to_csv("survey.csv", index=False)
    printed = run(f"fit {COLUMNS} -o model")
    assert "wild, far from what their neighbours predict: survey.csv, line 42" in printed.err
    assert "line 42" in printed.out
    assert "--transform power" in run(f"fit {DOSE}").err
    assert run("predict model --grid 3x3 --bounds 0 0 9 9").err.count("far from all data") == 1


@pytest.mark.filterwarnings("default::mralp.ModelWarning")
def test_validate_scores_the_rest_when_a_class_lies_in_one_fold(run):
    table = pd.read_csv("survey.csv")
    corner = table.east + table.north
    table.assign(quarry=1 * (corner <= corner.nsmallest(2).max())).to_csv("survey.csv", index=False)
    printed = run(f"validate {COLUMNS} --covariates quarry --blocks 4 --json")
    assert "2 row(s)" in printed.err
    assert json.loads(printed.out)["blocked"]["rmse"] < table.zinc.std()


def test_a_saved_model_is_validated_as_it_is(run):
    rows = "survey.csv --coords east north --value zinc"
    run(f"fit {rows} -o saved")
    direct, saved = (json.loads(run(f"validate {each} --json").out) for each in (rows, "saved"))
    assert saved["map_gaps"] == pytest.approx(direct["map_gaps"])
    assert "leave out --kernel" in run("validate saved --kernel gaussian", status=2).err
    assert "is a fitted model" in run("fit saved", status=2).err
