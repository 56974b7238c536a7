"""The files in version1/ were pickled by the first release. Never write them again."""

import copy
import gzip
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mralp
from tests.support import cauchy, every_approximation, given, wavy

FOR_GOOD = Path(__file__).parent / "version1"
EXPECTED = json.loads((FOR_GOOD / "expected_of_pickles.json").read_text())
X, y = wavy(300)


def unpickle(name):
    if name.endswith(".joblib"):
        return joblib.load(FOR_GOOD / name)
    return pickle.loads(gzip.decompress((FOR_GOOD / name).read_bytes()))


@pytest.mark.parametrize("name", EXPECTED)
def test_pickles_of_the_first_release_open_whole(name, tmp_path):
    expected, old = EXPECTED[name], unpickle(name)
    old.save(tmp_path / "model")
    saved = mralp.load(tmp_path / "model", correlations={"cauchy": cauchy})
    for model in (old, pickle.loads(pickle.dumps(old)), saved):
        assert_allclose(model.predict(expected["at"], True), expected["predicted"], rtol=1e-7)
        assert model.log_likelihood() == pytest.approx(expected["log_likelihood"], abs=1e-5)
        assert model.summary().estimates == pytest.approx(expected["estimates"])


def test_an_old_pickle_keeps_its_summary_and_its_settings():
    model, report = unpickle("globe.pickle.gz"), unpickle("summary.pickle.gz")
    assert model.summary() == report
    assert model.summary().standard_errors == pytest.approx(report.standard_errors)
    assert (model.n_threads, model.method, model.feature_names_in_[-1]) == (1, "reml", "depth")
    assert model._state.metadata.modelled == "log(zinc)"


@pytest.mark.parametrize("name", ["summary.pickle.gz", "globe.pickle.gz"])
def test_an_old_pickle_opens_before_mralp_is_imported(name):
    code = f"import gzip, pickle; print(pickle.load(gzip.open({str(FOR_GOOD / name)!r})))"
    assert b"reml" in subprocess.check_output([sys.executable, "-c", code]).lower()


@every_approximation
def test_a_new_pickle_names_no_private_module(approximation):
    kernel = mralp.CustomKernel(cauchy, variance=1, length_scale=0.2)
    model = given(X, y, kernel, approximation=approximation)
    content = pickle.dumps([model, model.summary()], protocol=2)
    named = [name for code, name, _ in pickletools.genops(content) if code.name == "GLOBAL"]
    assert "mralp.model GaussianProcess" in named
    assert [name for name in named if name.startswith("mralp._")] == []
    found = pickle.loads(content)[0]
    assert_allclose(found.predict(X, True), model.predict(X, True), atol=1e-10)
    assert_array_equal(found.coef_, model.coef_)


class Labelled(mralp.GaussianProcess):
    pass


class Rough(mralp.Exponential):
    pass


def test_subclasses_and_their_attributes_survive():
    model = Labelled(Rough(), random_state=np.random.RandomState(3)).fit(X, y)
    model.label = "zinc"
    for found in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert (type(found), type(found.kernel_), found.label) == (Labelled, Rough, "zinc")
        assert found.summary() == model.summary()


def test_a_pickle_of_a_newer_release_is_refused():
    attributes = given(X, y).__getstate__()
    attributes["_stored"]["header"]["version"] += 1
    with pytest.raises(ValueError, match="Upgrade mralp"):
        mralp.GaussianProcess().__setstate__(attributes)
