import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mralp
from mralp.cli import main
from tests.report.pages import NAMES, Page
from tests.support import wavy

FILE = "<b>it's & $HOME.csv"
FIT = ["fit", FILE, "--coords", "east", "north", "--value", NAMES[0]]


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = wavy(300)
    table = pd.DataFrame({"east": 900 * X[:, 0], "north": 900 * X[:, 1], NAMES[0]: 50 * np.exp(y)})
    table["Ni"] = 20 * np.exp(y + wavy(300, seed=1)[1])
    table.loc[:6, NAMES[0]] = np.nan
    table.to_csv(FILE, index=False)
    return table


def test_a_saved_model_gives_the_report_of_its_fit():
    line = [*FIT, "--auto", "-o", "model", "--report", "fit.html"]
    assert main(line) == 0
    assert main(["report", "model", "-o", "saved.html"]) == 0
    page = Page(Path("fit.html"))
    assert page.sections == Page(Path("saved.html")).sections
    assert "dropped 7 of 300 rows for missing values" in page.sections["The data"]
    assert "Some rows were dropped" in page.sections["In short"]
    assert "chosen" in page.sections["The candidates"]
    assert shlex.split(page.sections["To repeat the fit"].splitlines()[0]) == ["mralp", *line]
    assert page.tags.isdisjoint({"script", "b"})


@pytest.mark.parametrize("more", [[], ["--cokrige", "Ni"]])
def test_the_maps_of_logarithms_are_converted_back(more):
    assert main([*FIT, "--log", *more, "--report", "fit.html"]) == 0
    page = Page(Path("fit.html"))
    picture = next(x for title, x in page.pictures.items() if title.startswith("Predicted"))
    assert "120" in [*picture.itertext()]  # on the scale of colours
    factor = np.exp(page.number_after("hidden measurement by"))
    assert page.number_after("a factor of") == pytest.approx(factor, rel=0.02)


def test_warnings_name_flags_and_lines(survey):
    survey.loc[20, NAMES[0]] = -9999
    survey.to_csv(FILE, index=False)
    assert main([*FIT, "--report", "fit.html"]) == 0
    text = Page(Path("fit.html")).sections["Warnings"]
    assert "--missing" in text
    assert "--family student_t" in text
    assert "line 22" in text


def test_a_model_from_python_shows_its_code():
    mralp.GaussianProcess(trend="linear").fit(*wavy(100)).save("model")
    assert main(["report", "model"]) == 0
    assert "mralp.GaussianProcess(trend='linear')" in Page(Path("mralp-report.html")).text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ([*FIT, "-o", "model", "--report", "report.pdf"], "must end in .html"),
        ([*FIT, "-o", "model", "--report", "nowhere/report.html"], "does not exist"),
        ([*FIT, "-o", "a.html", "--report", "./a.html"], "named twice"),
        (["report", FILE], "is not an mralp model"),
    ],
)
def test_mistakes_are_found_before_any_work(line, cause, capsys):
    assert main(line) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == [FILE]
