"""The manual's examples run as they are printed."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp.cli import main
from mralp.predictor import Predictor
from tests.support import ROOT, blocks, public_data, wavy

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
METHODS = {
    name: method
    for name, method in (vars(Predictor) | vars(mralp.GaussianProcess)).items()
    if inspect.isfunction(method) and name[0] != "_"
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run(page):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    return names


@pytest.mark.slow
def test_readme():
    assert run("README.md")["gp"].best_estimator_.nugget_ == pytest.approx(0.25, rel=0.05)
    assert Path("example.png").exists()


@pytest.mark.slow
def test_map():
    names = run("docs/map.md")
    assert names["gp"].best_estimator_.transform == "log"
    assert names["model"].coef_[1] == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_raster():
    names = run("docs/raster.md")
    clouds = names["clouds"]
    errors = (names["filled"] - names["height"])[clouds]
    assert errors.std() < names["height"].std() / 3
    assert (abs(errors) < 2 * names["std"][clouds]).mean() > 0.85


@pytest.mark.slow
def test_emulator():
    names = run("docs/emulator.md")
    inputs = np.random.default_rng(1).random((1000, 5))
    mean, std = names["gp"].predict(inputs, return_std=True)
    assert (abs(mean - names["simulator"](inputs)) < 2 * std).mean() > 0.9
    assert std.mean() < 0.05


@pytest.mark.slow
def test_metropolis():
    names = {}
    exec(blocks("docs/embedding.md", "python")[0], names)
    chain = np.exp(names["chain"])
    assert len(np.unique(chain[:, 0])) > 100
    assert (abs(chain.mean(axis=0) - [4, 12, 0.25]) < 3 * chain.std(axis=0)).all()


def test_other_packages():
    names = run("docs/other-packages.md")
    assert_allclose(names["pykrige_mean"], names["mean"], atol=1e-8)
    assert_allclose(names["pykrige_variance"], names["std"] ** 2, atol=1e-8)
    without_trend = mralp.GaussianProcess(mralp.Exponential(), trend=None)
    without_trend.fit(names["X"], names["y"])
    moments = without_trend.predict(names["targets"], True, include_nugget=True)
    assert_allclose(moments, [names["sklearn_mean"], names["sklearn_std"]], atol=5e-3)


def test_paper():
    assert run("docs/paper.md")["gp"].nugget_ == pytest.approx(0.5, rel=0.15)


@pytest.mark.slow
def test_argo():
    floats = public_data("argo2016")
    scores = mralp.scores(floats.temp100, *run("docs/argo.md")["gp"].loo())
    assert scores["rmse"] < floats.temp100.std() / 5


def test_families():
    assert run("docs/families.md")["soil"].nugget_ == pytest.approx(0.09, rel=0.15)


@pytest.mark.slow
def test_prevalence():
    public_data("loaloa").to_csv("loaloa.csv", index=False)
    names = run("docs/prevalence.md")
    villages, chance = names["villages"], names["gp"].predict_exceedance(names["X"], 0.2)
    assert ((chance > 0.5) == (villages.npos > 0.2 * villages.ntot)).mean() > 0.85
    lines = "".join(blocks("docs/prevalence.md", "sh")).splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0, 0]


def test_terms():
    names = run("docs/terms.md")
    assert names["gp"].nugget_ == pytest.approx(0.25, rel=0.1)
    assert names["parts"].shape == (1500, 4)


@pytest.mark.slow
def test_survey():
    tows = public_data("pcod")
    tonnes = run("docs/survey.md")["tonnes"]
    area = 4 * len(public_data("pcod_grid"))
    by_design = tows.groupby("year").density.agg(["mean", "sem"]) * area / 1000
    # Both come from the same tows, so they differ by no more than the error of the cruder one.
    assert (abs(tonnes["mean"] - by_design["mean"]) < 2 * by_design["sem"]).all()
    assert (tonnes["std"] < by_design["sem"]).all()


@pytest.mark.slow
def test_network():
    public_data("de_pm10")
    names = run("docs/network.md")
    rows = names["table"][names["hidden"]]
    assert 0.9 < names["gp"].evaluate(rows[names["X"].columns], rows.pm10)["coverage"] <= 1
    assert names["std"].shape == (2, 100)
    assert names["network"].nugget_ == pytest.approx(0.25, rel=0.03)


@pytest.mark.slow
def test_cokriging():
    soil = public_data("jura")
    names = run("docs/cokriging.md")
    truth = soil.Cd[names["lacking"]]
    assert abs(names["median"] - truth).mean() == pytest.approx(0.399, abs=1e-3)
    names["X"].join(names["Y"]).to_csv("soil.csv", index=False)
    lines = "".join(blocks("docs/cokriging.md", "sh")).splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0, 0]
    assert mralp.load("soil.mralp").log_likelihood_ == pytest.approx(names["gp"].log_likelihood_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_command_line():
    X, y = wavy(200)
    survey = {"east": 5e5 + 900 * X[:, 0], "north": 4e6 + 900 * X[:, 1], "zinc": 300 * np.exp(y)}
    pd.DataFrame(survey).to_csv("survey.csv", index=False)
    lines = "".join(blocks("docs/command-line.md", "sh")).splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 6


def test_the_citation_is_of_this_version():
    assert f"\nversion: {mralp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_links_lead_somewhere_and_every_public_name_is_in_the_reference():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    methods = [name for name in METHODS if name[:4] not in ("get_", "set_")]
    assert [
        name for name in mralp.__all__ + mralp.plot.__all__ + methods if name not in reference
    ] == []


PUBLIC = {
    name: getattr(mralp, name) for name in mralp.__all__ if name not in ("plot", "ModelWarning")
}
PUBLIC |= {f"plot.{name}": getattr(mralp.plot, name) for name in mralp.plot.__all__}
PUBLIC |= METHODS | {"GaussianProcessCV.fit": mralp.GaussianProcessCV.fit}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_describe_every_argument_and_their_examples_run(name):
    thing = PUBLIC[name]
    text, signature = inspect.cleandoc(thing.__doc__), inspect.signature(thing)
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    assert set(re.findall(r"^\**(\w+)", section, re.MULTILINE)) == {*signature.parameters} - {
        "self"
    }
    assert "Returns\n-------" in text or signature.return_annotation is None
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0
