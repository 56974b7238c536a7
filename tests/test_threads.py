"""A call holds BLAS to one thread, and leaves the process as it found it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mralp._core import openmp
from mralp._solver import threads
from tests.support import given, wavy

X, y = wavy(50)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads():
    """As a user's environment would set them: with no `with` block open."""
    threads._blas.cache_clear()
    before = threads._set_blas(dict.fromkeys(threads._blas().lib_controllers, 2))
    yield
    threads._set_blas(before)


class Gate:
    """An X that holds a call open, and notes the limit inside it."""

    def __init__(self):
        self.entered, self.opened = threading.Event(), threading.Event()

    def __array__(self, dtype=None, copy=None):
        self.entered.set()
        assert self.opened.wait(60)
        self.seen = blas_threads()
        return X


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_calls_that_overlap(order):
    model, gates, calls = given(X, y), [Gate() for _ in order], []
    with ThreadPoolExecutor(3) as pool:
        for gate in gates:
            calls.append(pool.submit(model.predict, gate))
            assert gate.entered.wait(60)
        for number in order:
            gates[number].opened.set()
            calls[number].result()
        assert [gate.seen for gate in gates] == [{1}] * 3
        assert blas_threads() == {2}


def test_other_threads_can_still_set_limits():
    def limited():
        with threadpool_limits(1):
            return blas_threads()

    given(X, y)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_a_users_own_limit_that_ends_during_a_call_is_not_put_back():
    model, gate = given(X, y), Gate()
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(1):
            call = pool.submit(model.predict, gate)
            assert gate.entered.wait(60)
        gate.opened.set()
        call.result()
    assert blas_threads() == {2}


def test_a_large_matrix_gives_the_threads_back():
    given(*wavy(1300), approximation="exact", n_threads=3)
    assert blas_threads() == {2}


@pytest.mark.skipif(not openmp.AVAILABLE, reason="built without OpenMP")
def test_a_limit_on_openmp_sets_the_default_but_not_a_request():
    with threadpool_limits(1, "openmp"):
        for requested, expected in (None, 1), (2, 2):
            with threads.limited_threads(requested) as found:
                assert found == expected


def test_a_build_without_openmp_warns_once_of_a_large_fit(monkeypatch):
    monkeypatch.setattr(openmp, "AVAILABLE", False)
    monkeypatch.setattr(threads, "_LARGE_FIT", 50)
    monkeypatch.setattr(threads._Process, "has_warned", False)
    given(X[:49], y[:49], n_threads=2)
    given(X, y, n_threads=1)
    with pytest.warns(RuntimeWarning, match="without OpenMP.*libomp"):
        given(X, y, n_threads=2)
    given(X, y, n_threads=2)
