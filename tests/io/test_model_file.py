import gzip
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.support import cauchy, every_approximation, given, wavy

X, y = wavy(300)
NEW = wavy(20, seed=1)[0]
FOR_GOOD, VERSION_2, VERSION_3, VERSION_4, VERSION_5 = (
    Path(__file__).parent / f"version{n}" for n in (1, 2, 3, 4, 5)
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


def stored(path):
    if path.suffix == ".mralp":
        return mralp.load(path)
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_same(loaded, model, at=NEW):
    assert_allclose(loaded.predict(at, True), model.predict(at, True), atol=1e-10)
    assert loaded.summary() == model.summary()
    assert loaded.kernel_ == model.kernel_
    assert repr(loaded) == repr(model)


@every_approximation
def test_round_trip(approximation, path):
    model = mralp.GaussianProcess(approximation=approximation, trend="linear").fit(X, y, y**2 / 50)
    model.save(path)
    assert_same(mralp.load(path), model)


def test_a_rich_model_in_a_new_process(path):
    frame = pd.DataFrame(np.c_[40 * X, X[::-1]], columns=["lon", "lat", "day", "=depth"])
    kernel = mralp.Matern(None, anisotropy="axes") + mralp.Gaussian(variance=0.1, length_scale=900)
    settings = {"coords": ("lon", "lat", "day"), "lonlat": True, "method": "reml"}
    model = given(frame, y, kernel, approximation=mralp.Adaptive(exact_up_to=0), **settings)
    model.save(path)
    assert_same(mralp.load(path), model, frame[:9])
    code = f"import mralp; print(mralp.load({str(path)!r}).predict([[9, 8, 0.5, 0.2]])[0])"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(model.predict([[9, 8, 0.5, 0.2]])[0], abs=1e-10)


def test_a_custom_kernel_needs_its_function_again(path):
    model = given(X, y, mralp.CustomKernel(cauchy, variance=1, length_scale=0.2))
    model.save(path)
    with pytest.raises(ValueError, match=r"correlations=\{'cauchy'"):
        mralp.load(path)
    with pytest.raises(ValueError, match="is the correlation function the same"):
        mralp.load(path, correlations={"cauchy": lambda h: np.exp(-h)})
    assert_same(mralp.load(path, correlations={"cauchy": cauchy}), model)


@pytest.mark.parametrize("name", ["adaptive", "tapered"])
def test_version_1_files_open_for_good(name):
    """Never write these files again: they stand for those that users have saved."""
    expected = json.loads((FOR_GOOD / "expected.json").read_text())[name]
    model = mralp.load(FOR_GOOD / f"{name}.mralp")
    assert_allclose(
        model.predict(expected["at"], return_std=True), expected["predicted"], rtol=1e-7
    )
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], abs=1e-5)
    assert model.summary().estimates == pytest.approx(expected["estimates"])


@pytest.mark.parametrize("name", ["local.mralp", "globe.mralp", "chosen.pickle.gz"])
def test_version_2_files_open_for_good(name):
    """Never write these again, either."""
    expected = json.loads((VERSION_2 / "expected.json").read_text())[name]
    model = stored(VERSION_2 / name)
    found = model.predict(expected["at"], return_std=True, include_nugget=True)
    assert_allclose(found, expected["predicted"], rtol=1e-7)
    assert model.summary().estimates == pytest.approx(expected["estimates"])
    assert "std of the field times" in model.summary()
    assert model.validate().blocked["coverage"] > 0.7


@pytest.mark.parametrize("name", ["tweedie.mralp", "censored.mralp", "student_t.pickle.gz"])
def test_version_3_files_open_for_good(name):
    """Nor these."""
    expected = json.loads((VERSION_3 / "expected.json").read_text())[name]
    model = stored(VERSION_3 / name)
    found = model.predict(expected["at"], return_std=True, include_nugget=True)
    assert_allclose(found, expected["predicted"], rtol=1e-7)
    assert model.summary().estimates == pytest.approx(expected["estimates"])
    assert model.log_likelihood() == pytest.approx(expected["log_likelihood"], abs=1e-5)


def test_version_1_has_the_new_settings_at_their_old_meaning(path):
    model = mralp.load(FOR_GOOD / "adaptive.mralp")
    added = {"stationary": True, "transform": None, "family": "gaussian", "family_parameters": None}
    assert added.items() <= model.get_params().items()
    model.save(path)
    assert_same(mralp.load(path), model, model.n_features_in_ * [0.5] * np.ones((1, 1)))


def members(name, folder=FOR_GOOD):
    with zipfile.ZipFile(folder / f"{name}.mralp") as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def rewrite(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            if isinstance(content, np.ndarray):
                np.save(buffer := io.BytesIO(), content)
                content = buffer.getvalue()
            archive.writestr(name, content)
    return path


def test_foreign_cut_off_and_newer_files(path):
    whole = (FOR_GOOD / "adaptive.mralp").read_bytes()
    for content in (b"", b"x,y,z\n", whole[:-100]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not an mralp model, or it was cut off"):
            mralp.load(path)
    path.write_bytes(whole[:9000] + b"flip" + whole[9004:])
    with pytest.raises(ValueError, match="damaged"):
        mralp.load(path)
    with pytest.raises(ValueError, match=r"version 7.*Upgrade"):
        mralp.load(rewrite(path, {"model.json": '{"format": "mralp-model", "version": 7}'}))


def test_pickles_are_refused(path):
    with pytest.raises(ValueError, match="damaged"):
        mralp.load(rewrite(path, members("adaptive") | {"points.npy": np.array([print], object)}))


@pytest.mark.parametrize("name", ["adaptive", "tapered"])
def test_no_bad_index_reaches_the_compiled_code(name, path):
    contents, checked = members(name), 0
    for member in contents:
        if (
            member.endswith(".npy")
            and (array := np.load(io.BytesIO(contents[member]))).dtype.kind == "i"
        ):
            for place, value in ((0, -5), (-1, 10**9), (len(array) // 2, 2**62)):
                spoilt = array.copy()
                spoilt[place] = value
                for bad in (spoilt, array[:-1]):
                    with pytest.raises(ValueError, match="damaged"):
                        mralp.load(rewrite(path, contents | {member: bad}))
            checked += 1
    assert checked == 12
