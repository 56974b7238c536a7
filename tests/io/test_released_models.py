"""Files and pickles that released commits wrote, with the answers that those commits gave.

Never write them again: they stand for the models that users have stored.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp

HERE = Path(__file__).parent
ANSWERS = {
    f"{path.parent.name}/{name}": answers
    for path in sorted(HERE.glob("version*/answers.json"))
    for name, answers in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.parametrize("suffix", [".mralp", ".pickle.gz"])
def test_a_released_model_gives_the_same_answers(name, suffix):
    expected, path = ANSWERS[name], HERE / (name + suffix)
    if suffix == ".mralp":
        model = mralp.load(path)
    else:
        model = pickle.loads(gzip.decompress(path.read_bytes()))
        assert type(model).__name__ == expected["class"]
        assert len(getattr(model, "cv_results_", ())) == expected["candidates"]
    best = getattr(model, "best_estimator_", model)
    if expected["latent"]:  # a hurdle has two such scales
        latent = model.predict(expected["at"], True, latent=True)
        assert_allclose(latent, expected["latent"], rtol=1e-7)
    assert_allclose(
        model.predict(expected["at"], True, include_nugget=True), expected["new"], rtol=1e-7
    )
    assert_allclose(np.array(model.loo())[:, :3], expected["loo"], rtol=1e-6)
    assert best.log_likelihood() == pytest.approx(expected["log_likelihood"], abs=1e-5)
    assert model.summary().splitlines() == expected["summary"]
