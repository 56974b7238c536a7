"""Memory, signals and caches, each in a process of its own."""

import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mralp
from mralp._solver.memory import total_memory
from tests.support import ROOT, given, wavy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and sets limits"),
]
START = """
import os, resource, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
import numpy as np
import mralp
from tests.support import APPROXIMATIONS, given, wavy

def megabytes(field=1):
    return int(open("/proc/self/statm").read().split()[field]) * os.sysconf("SC_PAGE_SIZE") / 1e6
"""


def python(code, start=START, **variables):
    command, env = [sys.executable, "-c", start + code], os.environ | variables
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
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


def test_omp_num_threads_sets_the_default():
    code = """
before = len(os.listdir("/proc/self/task"))
given(*wavy(3000))
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert int(python(code, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")) == 0


FORKS = """
import multiprocessing, gpboost, numpy as np
X = np.random.default_rng(0).random((3000, 2))

def fit():
    from mralp._solver.threads import limited_threads
    from tests.support import given
    with limited_threads(2) as threads:
        return f"{threads} {given(X, X[:, 0], n_threads=2).log_likelihood_}"
"""
IN_A_CHILD = """
peer = gpboost.GPModel(gp_coords=X, gp_approx="vecchia", num_parallel_threads=2)
peer.neg_log_likelihood(np.array([0.1, 1, 0.1]), X[:, 0].copy())
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(fit).get(100))
print(fit())
"""


@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_fork_after_another_library_has_run_openmp(imported):
    code = FORKS + ("fit()" if imported == "before" else "") + IN_A_CHILD
    child, parent = (line.split() for line in python(code, start="").splitlines())
    assert float(child[1]) == pytest.approx(float(parent[1]))
    assert parent[0] == "2"
    assert child[0] == "2" or imported == "after"


@pytest.mark.slow
def test_compiling_under_numba_disable_jit_and_with_a_damaged_cache(tmp_path):
    kernel = "mralp.CustomKernel(lambda h: np.exp(-h), variance=1, length_scale=0.2)"
    code = f"print(given(*wavy(100), {kernel}).log_likelihood_)"
    expected = given(*wavy(100), mralp.Exponential(variance=1, length_scale=0.2)).log_likelihood_
    start = f"import sys; sys.modules['mralp._core.prebuilt'] = None{START}"
    found = python(code, start, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert float(found) == pytest.approx(expected)
    damaged = list(tmp_path.rglob("distances*.nbc"))
    for path in damaged:
        path.write_bytes(path.read_bytes()[:99])
    assert damaged
    assert float(python(code, start, NUMBA_CACHE_DIR=str(tmp_path))) == pytest.approx(expected)


def test_machine_code_of_another_release_is_not_run(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mralp.__file__).parent, tmp_path / "mralp", ignore=ignored)
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
from mralp._core import distances
print(*(getattr(callback, "cache_hits", "prebuilt") for callback in distances.callbacks()))
"""
    assert python(code, start="").split() == ["prebuilt"] * 3
    for _ in range(2):
        with (tmp_path / "mralp" / "_core" / "simd.py").open("a") as source:
            source.write("# a new release\n")
        assert [python(code, start="").split() for _ in range(2)] == [["0"] * 3, ["1"] * 3]


def test_no_built_in_model_waits_for_numba():
    """Only a custom kernel and the paper's methods may."""
    python("""
from numba.core import event
X, y = wavy(1500)
with event.install_recorder("numba:compile") as compiled:
    for kernel in (mralp.Matern(nu=None), mralp.Spherical(), mralp.Gaussian()):
        mralp.GaussianProcess(kernel).fit(X, y).predict(X, return_std=True)
    mralp.GaussianProcess(family="binomial").fit(X, y > 0).predict(X)
    several = mralp.GaussianProcess(multivariate=True, approximation="neighbours")
    several.fit(X, np.c_[y, y + wavy(1500, seed=1)[1]]).predict(X)
assert not compiled.buffer
""")


def test_code_for_a_newer_processor_is_not_run():
    code = "from mralp._core import tiles; print(type(tiles.callbacks()[1]).__name__)"
    older = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "MRALP_VECTOR_LANES": "4"}
    assert python(code, start="", **older).strip() == "CFunc"


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("5:cpu:/a\n4:blkio,memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
        ("4:memory:/docker/beef\n0::/", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_is_seen(groups, file, monkeypatch):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{file}": f"{2**30}\n"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(str(path), "max"))
    assert total_memory.__wrapped__() == 2**30


@pytest.mark.parametrize("lanes", ["2", "4", "8"])
@pytest.mark.slow
def test_other_vector_widths(lanes):
    """The register tiles, the covariances and the batches, against their own tests."""
    chosen = [
        "tests/core/test_tiles.py",
        "tests/core/test_terms.py",
        "tests/inference/test_vecchia.py",
        "tests/solver/test_neighbours.py::test_against_dense_algebra_on_the_same_sets",
        "tests/solver/test_neighbours.py::test_the_gradient_of_a_sum_in_a_volume",
    ]
    code = f"""
import pytest, sys
from mralp._core import simd
assert simd.LANES == {lanes}
quick = "not Custom and not all_neighbours"
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "-k", quick, *{chosen}]))
"""
    assert "passed" in python(code, start="", MRALP_VECTOR_LANES=lanes)
