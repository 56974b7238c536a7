import base64
import io
import pickle

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

import mralp
from mralp import Exponential, GaussianProcess, GaussianProcessCV, Matern, RandomEffect, Smooth
from tests.report.pages import NAMES, Page, awkward_table, page_of
from tests.support import given, panel, wavy

SECTIONS = [
    "In short",
    "The data",
    "The prediction",
    "The terms",
    "The variogram",
    "Validation",
    "Warnings",
    "The estimates",
    "To repeat the fit",
]
RNG = np.random.default_rng(5)
X, Y = wavy(300)
OTHER = Y + wavy(300, seed=1)[1]
EFFORT = RNG.integers(1, 9, 300)
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "depth": RNG.uniform(10, 90, 300)})
TABLE["vessel"] = RNG.integers(8, size=300)
TABLE["soil"] = RNG.choice(["clay", "loam", "sand"], 300, p=[0.2, 0.6, 0.2])
DATES = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=300)})
COUNTS = RNG.poisson(EFFORT * np.exp(Y))
GAPS = pd.DataFrame({"Cd": np.where(np.arange(300) % 3, np.nan, Y), "Zn": OTHER})
STRAIGHT = {"coords": ["x", "y"]}
KINDS = {
    "local": ({"stationary": False, "transform": "log"}, X, np.exp(Y), {"noise_variance": 1e-3}),
    "counts": ({"family": "poisson"}, X, COUNTS, {"exposure": EFFORT}),
    "presences": ({"family": "binomial"}, X, Y > 0, {}),
    "censored": ({}, X, np.maximum(Y, -0.3), {"censored": -1 * (Y < -0.3)}),
    "hurdle": ({"family": "delta_gamma"}, X, np.exp(OTHER) * (Y > 0), {}),
    "fields": ({}, X, np.c_[Y, OTHER], {}),
    "responses": ({"multivariate": True}, X, GAPS, {}),
    "covariates": (STRAIGHT, TABLE, Y, {}),
    "terms": (
        {"kernel": Matern() + Smooth("depth") + RandomEffect("vessel")},
        TABLE,
        Y + np.sin(TABLE.depth / 9) + TABLE.vessel % 2,
        {},
    ),
    "no places": ({"kernel": Smooth("depth")}, TABLE[["depth"]], np.sin(TABLE.depth / 9) + Y, {}),
    "dates": ({}, DATES, np.sin(np.arange(300) / 20) + Y / 3, {}),
    "globe": ({"lonlat": True}, X * [40, 30] + [160, -10], Y, {}),
    "volume": ({"approximation": "neighbours"}, *wavy(300, 3), {}),
    "paper": ({"approximation": mralp.MRALP((4,), 30, rank=10)}, X, Y, {}),
    "transect": ({}, np.c_[X[:, 0], np.ones(300)], np.sin(7 * X[:, 0]) + Y / 5, {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_every_section_and_code_that_repeats_it(kind, tmp_path):
    settings, rows, y, per_row = KINDS[kind]
    model = GaussianProcess(**settings).fit(rows, y, **per_row)
    page = page_of(model, tmp_path)
    assert list(page.sections)[1:] == SECTIONS
    assert "could not be made" not in page.text
    assert "nan" not in page.text.lower().split()
    assert "Calibration" in page.pictures
    assert kind == "no places" or any(title.startswith("Predicted") for title in page.pictures)
    names = {"X": rows, "y": y} | per_row
    exec(page.sections["To repeat the fit"].partition("\nX is")[0], names)
    assert names["model"].log_likelihood_ == pytest.approx(model.log_likelihood_)


def test_the_errors_that_it_promises_are_those_of_new_measurements(tmp_path):
    points = np.random.default_rng(0).random((4000, 2))
    truth = Exponential(variance=4, length_scale=0.1)
    y = mralp.simulate(points, truth, nugget=0.1, random_state=0)
    model = GaussianProcess(Exponential()).fit(points[:1500], y[:1500])
    page = page_of(model, tmp_path, name="zinc")
    real = model.evaluate(points[1500:], y[1500:])
    assert page.number_after("hidden measurement by") == pytest.approx(real["mae"], rel=0.1)
    assert page.number_after("intervals held") == pytest.approx(95, abs=2)
    scores = model.validate()
    shown = map(float, page.cells("Root mean square error (RMSE)"))
    assert [*shown] == pytest.approx([scores.blocked["rmse"], scores.leave_one_out["rmse"]], 1e-3)
    assert "too narrow" not in page.sections["In short"]
    assert page.sections["Warnings"] == "The checks raised none.\n"
    assert "Predicted zinc" in page.pictures


def test_the_map_has_north_at_the_top_and_stops_at_the_hull(tmp_path):
    corner = X.sum(axis=1) < 1.2
    page = page_of(given(X[corner], X[corner] @ [0.1, 1], nugget=1e-4), tmp_path)
    image = next(x for x in page.pictures["Predicted value"].iter() if x.tag.endswith("image"))
    content = next(text for name, text in image.items() if name.endswith("href"))
    pixels = imread(io.BytesIO(base64.b64decode(content.partition(",")[2])))
    pixels = pixels[::-1] if "scale(1 -1)" in image.get("transform") else pixels
    assert pixels[25, 50, 1] > 0.8 > 0.2 > pixels[-25, 50, 1]  # the green of viridis
    assert pixels[10, -10, 3] == 0


def test_it_says_what_to_beware_of(tmp_path):
    timid = given(X, Y, Matern(variance=0.01, length_scale=0.2), nugget=0.002)
    assert "too narrow" in page_of(timid, tmp_path).sections["In short"]
    noise = GaussianProcess().fit(X, np.random.default_rng(1).standard_normal(300))
    assert "hardly better than its average" in page_of(noise, tmp_path).sections["In short"]
    page = page_of(GaussianProcess().fit(X, np.where(np.arange(300) == 17, 40, Y)), tmp_path)
    assert "row 17" in page.sections["Warnings"]
    assert "student_t" in page.sections["Warnings"]
    assert "with their remedies" in page.sections["In short"]


def test_the_columns_are_described_and_held_at_typical_values(tmp_path):
    kernel = Matern() + RandomEffect("vessel")
    page = page_of(GaussianProcess(kernel, **STRAIGHT).fit(TABLE, Y), tmp_path)
    expected = np.quantile(TABLE.depth, [0, 0.5, 1], method="lower")
    assert [*map(float, page.cells("depth")[1:])] == pytest.approx(expected, abs=0.006)
    assert page.number_after("depth is held at") == pytest.approx(expected[1], abs=0.006)
    assert "vessel is a new one and soil is held at loam" in page.text


@pytest.mark.parametrize(
    ("settings", "y"),
    [
        ({"blend": True}, Y),
        ({"family": "delta_lognormal", "blend": True}, np.exp(OTHER) * (Y > 0)),
        ({"multivariate": True}, GAPS),
    ],
    ids=["blend", "hurdle", "responses"],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_search_is_told_alike_after_saving_and_pickling(settings, y, tmp_path):
    model = GaussianProcessCV(**settings).fit(X, y, targets=X[:50] + 0.01)
    page = page_of(model, tmp_path)
    first = page.rows.index(["Candidate", "CRPS", "RMSE", "Outcome"])
    assert len(page.rows[first + 1 :]) == len(model.cv_results_)
    assert sum(row[-1] == "chosen" for row in page.rows) == model.cv_results_.best.sum()
    assert "model.fit(X, y, targets=targets)" in page.text
    assert "could not be made" not in page.text
    model.save(tmp_path / "model")
    for twin in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        again = page_of(twin, tmp_path).sections
        for section in ("In short", "The candidates", "To repeat the fit"):
            assert again[section] == page.sections[section]


def test_names_stay_text(tmp_path):
    table = awkward_table()
    model = GaussianProcess(Matern() + RandomEffect(NAMES[2])).fit(
        table[NAMES[:3]], table[NAMES[3]]
    )
    with mpl.rc_context({"text.usetex": True}):
        page = page_of(model, tmp_path, name=NAMES[2])
    assert page.tags.isdisjoint({"script", "a", "link"})
    assert page.attributes.isdisjoint({"onerror", "href"})
    assert all(name in page.text for name in NAMES[:3])
    assert "could not be made" not in page.text
    drawn = [text for picture in page.pictures.values() for text in picture.itertext()]
    assert {NAMES[1], NAMES[2]} <= {*drawn}
    assert not any(x.tag.endswith("script") for p in page.pictures.values() for x in p.iter())


def test_a_section_that_cannot_be_made_says_why_and_the_rest_are_kept(tmp_path):
    page = page_of(given(np.ones((20, 2)), Y[:20]), tmp_path)
    assert "All rows are at one location" in page.sections["Validation"]
    assert "That is not known" in page.sections["In short"]
    assert page.cells("nugget") == ["0.05", "fixed"]


@pytest.mark.slow
def test_ten_rough_responses_fit_in_three_megabytes(tmp_path):
    rng = np.random.default_rng(0)
    points = rng.random((1500, 2))
    kernel = Exponential(variance=1, length_scale=0.01)
    settings = {"nugget": np.full(10, 0.1), "coregionalization": [np.eye(10) + 0.3]}
    model = GaussianProcess(kernel, multivariate=True, optimize=False, **settings)
    page = page_of(model.fit(points, rng.standard_normal((1500, 10))), tmp_path)
    assert page.size < 3_000_000
    assert sum(title.startswith("Predicted") for title in page.pictures) == 10


def test_bad_calls(tmp_path):
    with pytest.raises(NotFittedError):
        GaussianProcess().report(tmp_path / "report.html")
    with pytest.raises(OSError, match="does not exist"):
        given(X, Y).report(tmp_path / "nowhere" / "report.html")
    with pytest.raises(ValueError, match="name must be text"):
        given(X, Y).report(tmp_path / "report.html", name=3)


def test_a_notebook_shows_the_summary_of_a_fitted_model(tmp_path):
    table = awkward_table()
    model = GaussianProcess()
    assert "sk-estimator" in model._repr_mimebundle_()["text/html"]
    assert "sk-estimator" in model._repr_html_()
    model.fit(table[NAMES[:3]], table[NAMES[3]])
    assert model._repr_html_() == model._repr_mimebundle_(include=None)["text/html"]
    (tmp_path / "cell.html").write_text(model._repr_html_(), "utf-8")
    page = Page(tmp_path / "cell.html")
    summary = model.summary()
    expected = summary.estimates["nugget"], summary.standard_errors["nugget"]
    assert [*map(float, page.cells("nugget"))] == pytest.approx(expected, rel=0.01)
    assert page.tags.isdisjoint({"script", "img"})
    assert "sk-estimator" in estimator_html_repr(model)  # as a step of a pipeline


def test_a_network_shows_its_stations_and_their_offsets(tmp_path):
    rng = np.random.default_rng(0)
    rows = panel(25, 20, side=3)
    offsets = rng.standard_normal(25)
    y = np.sin(3 * rows[:, 2]) + offsets.repeat(20) + rng.normal(0, 0.1, 500)
    lasting = Exponential(variance=1, length_scale=1e-5, active_dims=[0, 1])
    model = given(rows, y, Matern(variance=1, length_scale=(50, 50, 0.5)) + lasting, nugget=0.01)
    titles = page_of(model, tmp_path).pictures
    assert "Measured value\naveraged at each place" in titles
    assert "Variogram of value\nat the same x2" in titles
    dots = mralp.plot.terms(model, Figure().subplots(2))[1].collections[0]
    shown = dots.get_array()[np.argsort(dots.get_offsets()[:, 0])]
    assert np.corrcoef(shown, offsets[np.argsort(rows[::20, 0])])[0, 1] > 0.99


def test_a_remark_on_the_table_of_estimates_is_no_warning(tmp_path):
    page = page_of(given(X, np.c_[Y, OTHER, -Y, -OTHER]), tmp_path)
    assert "other fields" in page.sections["The estimates"]
    assert "other fields" not in page.sections["Warnings"] + page.sections["In short"]
