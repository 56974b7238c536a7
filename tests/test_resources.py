"""Memory, signals and caches, each in a process of its own."""

import signal
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, given, wavy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and sets limits")
START = """
import os, resource, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
import numpy as np
import mralp
from tests.support import APPROXIMATIONS, given, wavy

def megabytes(field=1):
    return int(open("/proc/self/statm").read().split()[field]) * os.sysconf("SC_PAGE_SIZE") / 1e6
"""


def python(code):
    command = [sys.executable, "-c", START + code]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_memory_does_not_grow_over_a_thousand_evaluations():
    growth = python("""
models = [given(*wavy(250), approximation=APPROXIMATIONS[name]) for name in ("adaptive", "mlp")]
for step in range(1100):
    before = megabytes() if step <= 100 else before
    for model in models:
        model.log_likelihood(nugget=0.1 + step / 1e4, return_gradient=step % 4 == 0)
print(megabytes() - before)
""")
    assert float(growth) < 2


def test_limits_are_refused_and_large_grids_fit_under_a_cap_on_memory(tmp_path):
    given(*wavy(100)).save(path := tmp_path / "model")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("noise.npy", bytes(400_000_000))
    printed = python(f"""
small, (X, y) = given(*wavy(100)), wavy(500_000)
small.predict(X[:9], return_std=True)
cap = int((megabytes(0) + 900) * 1e6)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for attempt in [
    lambda: given(X, y, approximation="exact"),
    lambda: given(X[:20_000], y[:20_000], approximation="exact"),
    lambda: small.predict(X, return_cov=True),
    lambda: given(X, y, approximation=mralp.MLP(5, taper=mralp.WendlandTaper(0.5))),
    lambda: given(X, y, approximation=mralp.MRA((2,), "all")),
    lambda: mralp.load({str(path)!r}),
    lambda: given(np.ones((9, 999)), y[:9]),
]:
    try:
        attempt()
    except (MemoryError, ValueError) as error:
        print(error)
grid = np.indices((2000, 2000)).reshape(2, -1).T / 2000
print(np.isfinite(small.predict(grid, return_std=True)).all())
""").splitlines()
    assert ["needs about" in line for line in printed[:6]] == [True] * 6
    assert "the limit is 32" in printed[6]
    assert printed[7] == "True"


def test_ctrl_c_stops_a_fit_in_the_middle():
    code = START + "mralp.GaussianProcess(verbose=True).fit(*wavy(60_000)); print('done')"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as process:
        for line in process.stderr:
            if "on 60,000 rows" in line:
                break
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert "KeyboardInterrupt" in err
    assert out == ""


def test_without_a_writable_cache_folder():
    no_cache = "from numba.core import caching; caching.CacheImpl._locator_classes = []\n"
    found = python(no_cache + "print(given(*wavy(100)).log_likelihood_)")
    assert float(found) == pytest.approx(given(*wavy(100)).log_likelihood_)
