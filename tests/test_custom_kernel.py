"""A custom kernel means what its function did when the kernel was made."""

import math
import pickle
import sys
from functools import partial
from types import ModuleType

import numba
import numpy as np
import pytest
from sklearn.base import clone

import mralp
from mralp._solver import profiles
from tests.support import given, wavy

X, y = wavy(40)
POWER, POWERS, SETTINGS = 1.0, np.ones(1), ModuleType("settings")
SETTINGS.power = 1.0


def of_a_global(h):
    return math.exp(-(h**POWER))


def of_an_array(h):
    return math.exp(-(h ** POWERS[0]))


def of_a_module(h):
    return math.exp(-(h**SETTINGS.power))


def with_a_closure():
    power = 1.0

    def change(value):
        nonlocal power
        power = value

    return lambda h: math.exp(-(h**power)), change


def set_global(value):
    sys.modules[__name__].POWER = value


CHANGES = {
    "global": (of_a_global, set_global),
    "jitted": (numba.njit(of_a_global), set_global),
    "array": (of_an_array, POWERS.fill),
    "module": (of_a_module, partial(setattr, SETTINGS, "power")),
    "closure": with_a_closure(),
}


def power_of(model):
    return math.log(-math.log(model.covariance([[0, 0]], [[0.3, 0]]).item()), 0.3)


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kernel_has_the_values_of_its_own_time(kind):
    (function, change), kernels = CHANGES[kind], {}
    for power in (0.5, 1.9):
        change(power)
        kernels[power] = mralp.CustomKernel(function, variance=1, length_scale=1)
    change(1.2)
    for power, kernel in kernels.items():
        model = given(X, y, kernel)
        again = clone(model).set_params(kernel__variance=1.0).fit(X, y)
        for each in (model, again, given(X, y, model.kernel_)):
            assert power_of(each) == pytest.approx(power)


def test_the_same_values_are_not_compiled_again():
    first, second = (mralp.CustomKernel(of_a_global, variance=v) for v in (1, 2))
    assert first._profile() is second._profile()


@pytest.mark.parametrize("kind", ["global", "array", "module"])
def test_in_another_process_it_is_the_same_or_an_error(kind, monkeypatch):
    function, change = CHANGES[kind]
    change(0.5)
    content = pickle.dumps(given(X, y, mralp.CustomKernel(function, variance=1, length_scale=1)))
    change(1.2)
    monkeypatch.setattr(profiles, "_custom_profiles", {})
    monkeypatch.setattr(profiles, "_custom_callbacks", {})
    if kind == "module":
        with pytest.raises(ValueError, match="other values than when its CustomKernel was made"):
            pickle.loads(content)
    else:
        assert power_of(pickle.loads(content)) == pytest.approx(0.5)
