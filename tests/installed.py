"""The main job, for a package that was just installed. Run it from outside the checkout."""

import sys

import numpy as np
from numba.core import event

import mralp
from mralp._core import openmp

assert "site-packages" in mralp.__file__
rng = np.random.default_rng(0)
X = rng.random((3000, 2))
field = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])
y = field + 0.1 * rng.standard_normal(3000)


def check(model):
    assert np.std(model.fit(X[100:], y[100:]).predict(X[:100]) - field[:100]) < 0.05


with event.install_recorder("numba:compile") as compiled:
    check(mralp.GaussianProcessCV())
assert not compiled.buffer, "the build has no code for this processor"
paper = mralp.MRALP((4,), 60, rank=30, taper=mralp.WendlandTaper(0.1))
check(mralp.GaussianProcess(approximation=paper))
check(mralp.GaussianProcess(mralp.CustomKernel(lambda h: 1 / (1 + h * h))))
assert openmp.AVAILABLE, "the build has no OpenMP"
if "--bundled" in sys.argv:
    with open("/proc/self/maps") as loaded:
        assert "mralp.libs/libgomp" in loaded.read()
