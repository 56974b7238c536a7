"""Each argument that a warning advises is accepted, and gives a model that predicts better."""

import warnings

import numpy as np
import pytest

import mralp
from mralp._messages import AUTOMATIC_CHOICE, Argument, Text
from tests.model.families.cases import case
from tests.support import dense_tracks, uneven, wavy

X, Z = wavy(500, noise=0.4)
SPIKES = 9.0 * (np.arange(500) % 125 == 3)
FAULTS = {
    "wild": (X, Z + SPIKES, {}),
    "wild after a logarithm": (X, np.exp(Z + SPIKES), {"transform": "log"}),
    "wild beside least squares": (X, Z + SPIKES, {"method": "ols"}),
    "skewed": (X, np.exp(1.5 * Z), {}),
    "skewed fields": (X, np.exp(np.c_[Z, wavy(500, noise=0.4)[1][::-1] / 4 + Z]), {}),
    "uneven": (*uneven(800)[:2], {}),
    "overdispersed": (*case("negative_binomial", 600)[1:3], {"family": "poisson"}),
}


def problems(model, *rows):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*rows)
    return [each.message.args[0] for each in caught if each.category is mralp.ModelWarning]


@pytest.mark.parametrize("name", FAULTS)
def test_following_the_advice_helps(name):
    *rows, settings = FAULTS[name]
    model = mralp.GaussianProcess(**settings)
    raised = problems(model, *rows)
    assert raised
    advised = {each for problem in raised for each in Text(problem.remedy).mentions()}
    before = model.validate().leave_one_out["log_score"]
    for option in (each for each in advised if isinstance(each, Argument)):
        other = mralp.GaussianProcess(**settings | {option.name: option.value})
        problems(other, *rows)
        assert other.validate().leave_one_out["log_score"] < before, option
    assert (AUTOMATIC_CHOICE in advised) <= (np.ndim(rows[1]) == 1)


def test_lasting_offsets_of_stations_and_the_kernel_that_is_advised():
    rng = np.random.default_rng(0)
    panel = np.c_[rng.uniform(0, 300, (30, 2)).repeat(30, axis=0), np.tile(np.arange(30), 30)]
    truth = mralp.Exponential(variance=25, length_scale=(400, 400, 3))
    weather = mralp.simulate(panel, truth, nugget=2, random_state=0)
    offsets = rng.normal(0, 3, 30).repeat(30)
    kernel = mralp.Exponential(anisotropy="axes")
    lasting = mralp.Exponential(length_scale=(1, 1, 1e4))

    def warns(y, kernel, **settings):
        raised = problems(mralp.GaussianProcess(kernel, **settings), panel, y)
        return any("correlated within a place" in each for each in raised)

    assert not warns(weather, kernel)
    assert warns(weather + offsets, kernel)
    assert not warns(weather + offsets, truth + lasting, fixed=["length_scale"])
    field = mralp.Exponential(variance=0.01, length_scale=5, active_dims=[0, 1])
    assert not warns(weather + offsets, field + truth)
    assert warns(weather + offsets, field + truth, fixed=["variance_1"])


def test_the_kernel_in_hand_is_not_advised():
    points, values = dense_tracks()[0]
    raised = " ".join(problems(mralp.GaussianProcess(mralp.Exponential()), points, values))
    assert "the same kernel, fitted to thinned rows" in raised
    assert "rougher" not in raised
