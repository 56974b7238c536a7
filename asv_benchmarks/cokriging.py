"""The figures of co-kriging in docs/performance.md. Name sections, or run all."""

import multiprocessing
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from benchmarks.cases import THREADS
from benchmarks.cokriging import survey
from benchmarks.peer import timed
from figures import run_sections

import mralp


def _peak() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def _in_this_process(sites: int, settings: dict[str, float]) -> str:
    warnings.simplefilter("ignore")
    small = survey(25_000, **settings)
    small.fit_apart()
    small._replace(X=small.X[:1000], Y=small.Y[:1000]).fit().predict(small.X[:5])
    study = survey(sites, **settings)
    model, seconds = timed(study.fit)
    peak = _peak()
    targets = np.random.default_rng(1).random((10_000, 2))
    to_predict = timed(model.predict, targets, True)[1]
    line = f"{to_predict:.1f} s and {_peak():.2f} GiB to predict; {model.solver_}"
    del model
    models, apart = timed(study.fit_apart)
    each = sum(timed(model.predict, targets, True)[1] for model in models)
    return (
        f"{seconds:.1f} s, {seconds / apart:.2f} times the {apart:.1f} s of three fits; "
        f"{peak:.2f} GiB; {line}. Apart, {each:.1f} s to predict"
    )


def _report(sites: int, **settings: float) -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(sites, settings, pool.apply(_in_this_process, (sites, settings)), flush=True)


def fields() -> None:
    """Three responses at 100,000 sites against three fits, and then 10,000 targets."""
    for nu, spacings in (0.5, 16), (0.5, 100), (1.5, 6), (1.5, 16), (1.5, 60):
        for share in (1, 0.1):
            _report(100_000, nu=nu, spacings=spacings, share=share)


def sizes() -> None:
    """The first of those at other sizes."""
    for sites in (25_000, 100_000, 400_000, 1_000_000):
        _report(sites)


def dear() -> None:
    """10,000 sites: three responses, the same with a third of one censored, and ten responses."""
    warnings.simplefilter("ignore")
    X, Y, _ = survey(10_000)
    limit = np.quantile(Y[:, 1], 1 / 3)
    censored = [None, -1 * (Y[:, 1] < limit), None]
    rng = np.random.default_rng(0)
    fields = mralp.simulate(
        X, mralp.Exponential(variance=1, length_scale=0.16), n_samples=10, random_state=0
    )
    ten = fields @ rng.normal(0, 0.3, (10, 10)) + rng.normal(0, 0.3, fields.shape)
    model = mralp.GaussianProcess(mralp.Exponential(), multivariate=True, n_threads=THREADS)
    model.fit(X[:1000], Y[:1000]).predict(X[:5])
    for name, values, sides in [
        ("three", Y, None),
        ("censored", np.maximum(Y, [-np.inf, limit, -np.inf]), censored),
        ("ten", ten, None),
    ]:
        seconds = timed(partial(model.fit, X, values, censored=sides))[1]
        to_predict = timed(model.predict, rng.random((10_000, 2)), True)[1]
        print(f"{name}: {seconds:.1f} s, and {to_predict:.1f} s to predict", flush=True)


if __name__ == "__main__":
    run_sections(__doc__, [fields, sizes, dear])
