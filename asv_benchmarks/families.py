"""The figures of docs/performance.md for counts, presences and wild rows."""

import argparse
import multiprocessing
import resource
import warnings
from typing import Any

import numpy as np
from benchmarks.cases import THREADS, has_public_data, public_data
from benchmarks.peer import timed
from benchmarks.responses import FIELD, draw, field_at

import mralp

_TARGETS = 5000
_PEER_VARIANCES = 20_000  # rows; at 100,000 GPBoost's had not come after 20 minutes
_PEER_NAMES = {"binomial": "bernoulli_logit", "poisson": "poisson"}


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _ours(family: str, X: Any, y: Any, targets: Any, threads: int) -> Any:
    model = mralp.GaussianProcess(mralp.Matern(FIELD.nu), family=family, n_threads=threads)
    return model.fit(X, y).predict(targets, return_std=True, latent=True)


def peer(options: Any) -> None:
    """A fit, and 5,000 predictions of the field with std, against GPBoost with 20 neighbours."""
    import gpboost

    for size in options.rows:
        X, field = field_at(size + _TARGETS)
        for family, likelihood in _PEER_NAMES.items():
            y, truth = draw(family, field[:size]), field[size:]
            (mean, _), ours = timed(_ours, family, X[:size], y, X[size:], options.threads)
            model = gpboost.GPModel(
                gp_coords=X[:size],
                likelihood=likelihood,
                cov_function="matern",
                cov_fct_shape=FIELD.nu,
                gp_approx="vecchia",
                num_neighbors=20,
                num_parallel_threads=options.threads,
            )
            fitting = timed(model.fit, y, np.ones((size, 1)))[1]
            print(f"{family}, {size:,}: {ours:.1f} s; GPBoost's fit {fitting:.0f} s", flush=True)
            for variances in (False, True) if size <= _PEER_VARIANCES else (False,):
                at = {"gp_coords_pred": X[size:], "X_pred": np.ones((_TARGETS, 1))}
                at |= {"predict_response": False, "predict_var": variances}
                found, seconds = timed(lambda model=model, at=at: model.predict(**at))
                print(
                    f"  with its {'variances' if variances else 'means alone'} ({seconds:.0f} s): "
                    f"{(fitting + seconds) / ours:.0f} times as fast; RMSE "
                    f"{_rms(mean - truth) / _rms(found['mu'] - truth):.3f} times",
                    flush=True,
                )


def _fit_and_predict(family: str, X: Any, y: Any, threads: int) -> tuple[float, float]:
    with warnings.catch_warnings(action="ignore", category=mralp.ModelWarning):
        seconds = timed(_ours, family, X, y, X[:, ::-1], threads)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def million(options: Any) -> None:
    """A fit and as many predictions, of binary rows and of Gaussian ones on the same field."""
    context = multiprocessing.get_context("forkserver")
    with context.Pool(1) as pool:
        X, field = pool.apply(field_at, (1_000_000,))
    binary = draw("binomial", field)
    for name, family, y in (
        ("binary", "binomial", binary),
        ("the same values as Gaussian", "gaussian", binary),
        ("Gaussian, nugget 0.1", "gaussian", draw("gaussian", field)),
    ):
        with context.Pool(1) as pool:
            seconds, peak = pool.apply(_fit_and_predict, (family, X, y, options.threads))
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GiB", flush=True)


def coverage(options: Any) -> None:
    """Of the field's 95% intervals at new places, over 30 fields of 5,000 rows."""
    for family in ("binomial", "poisson", "negative_binomial", "gamma", "tweedie", "student_t"):
        shares = []
        for seed in range(30):
            X, field = field_at(7000, seed)
            y = draw(family, field[:5000], seed)
            mean, std = _ours(family, X[:5000], y, X[5000:], options.threads)
            shares.append(100 * np.mean(abs(mean - field[5000:]) < 1.96 * std))
        print(f"{family}: {np.mean(shares):.1f} ± {np.std(shares) / 29**0.5:.1f}", flush=True)


def wild(options: Any) -> None:
    """The field's RMSE at new places with 1% of wild rows, over that without them."""
    X, field = field_at(20_000 + _TARGETS)
    rng, rows, truth = np.random.default_rng(0), X[:20_000], field[20_000:]
    for noise, size in ((0.3, 3), (0.3, 10), (0.3, 1000), (0.03, 10)):
        y = field[:20_000] + rng.normal(0, noise, 20_000)
        spoilt = y + (rng.random(20_000) < 0.01) * rng.normal(0, size, 20_000)
        with warnings.catch_warnings(action="ignore"):
            clean, robust, plain = (
                _rms(_ours(family, rows, values, X[20_000:], options.threads)[0] - truth)
                for family, values in (("gaussian", y), ("student_t", spoilt), ("gaussian", spoilt))
            )
        print(
            f"errors of {noise}, wild ones of {size}: student_t {robust / clean:.2f}, "
            f"gaussian {plain / clean:.2f}"
        )


def clouds(options: Any) -> None:
    """The Brier score on the MODIS cloud mask."""
    if not has_public_data():
        print("Left out, because MRALP_DATA is not set.")
        return
    table = public_data("modis_cloud")
    settings = {"family": "binomial", "n_threads": options.threads}
    for split in ("split", "split_block"):
        train, test = (table[table[split] == part] for part in ("train", "test"))
        for name, model in (
            ("exponential", mralp.GaussianProcess(mralp.Exponential(), **settings)),
            ("default", mralp.GaussianProcess(**settings)),
            ("automatic", mralp.GaussianProcessCV(**settings)),
        ):
            seconds = timed(model.fit, train[["x", "y"]], train.z)[1]
            score = model.evaluate(test[["x", "y"]], test.z)["brier"]
            print(f"{split}, {name}: {score:.4f} in {seconds:.0f} s", flush=True)


SECTIONS = {each.__name__: each for each in (clouds, wild, coverage, million, peer)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--rows", type=int, nargs="+", default=[15_000, 100_000], help="for peer")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    X, field = field_at(2000)
    _ours("binomial", X, draw("binomial", field), X, options.threads)  # compiles
    for name in options.sections or SECTIONS:
        print(f"\n## {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
