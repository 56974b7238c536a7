"""Large matrices are worked on by halves, so that Ctrl-C does not have to wait for them."""

import signal
import sys
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._core import gradient, upward
from mralp._solver import walk
from tests import dense
from tests.support import assert_gradient_matches, given, wavy

KERNEL = mralp.Exponential(variance=1, length_scale=0.2)
OTHER = mralp.Exponential(length_scale=0.3)


@pytest.fixture(autouse=True)
def short_calls(monkeypatch):
    monkeypatch.setattr(walk, "_LONGEST_CALL", 3e5)
    walk._install_tiles.cache_clear()
    yield
    walk._install_tiles.cache_clear()


@pytest.mark.parametrize("approximation", ["exact", mralp.MRA((2, 2), (301, 233))], ids=str)
def test_halves_agree_with_dense_algebra(approximation):
    (X, y), n = wavy(1000), 901
    model = given(X[:n], y[:n], KERNEL, trend=None, approximation=approximation)
    joint = dense.matern(0.5, 1, 0.2)(X, X) if approximation == "exact" else model.covariance(X)
    expected = dense.log_likelihood(joint[:n, :n] + 0.05 * np.eye(n), y[:n])
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-7)
    mean, covariance = dense.krige(joint, 0.05, y[:n])
    assert_allclose(model.predict(X[n:], True), [mean, np.diag(covariance) ** 0.5], atol=1e-8)
    assert_gradient_matches(model)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer that sends signals")
@pytest.mark.parametrize("step", [upward.ELIMINATE, gradient.DIFFERENTIATE], ids=["up", "down"])
def test_a_signal_stops_a_compiled_step_and_leaves_the_model_intact(step):
    model = given(*wavy(2000), KERNEL, approximation="exact")
    expected, calls = model.log_likelihood(OTHER, return_gradient=True), Counter()

    def handler(_, frame):
        """Python alone would run it once, when the step is over."""
        if frame.f_code.co_name == "_run_compiled" and step in frame.f_locals["steps"]:
            calls[frame, frame.f_lasti] += 1
            if calls[frame, frame.f_lasti] == 5:
                raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 1e-3, 1e-3)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.log_likelihood(OTHER, return_gradient=True)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert model.log_likelihood(OTHER, return_gradient=True) == expected
