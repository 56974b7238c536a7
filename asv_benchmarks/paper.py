"""Reruns the experiments of Hirano's paper, and prints our figures beside the paper's.

"a ± b" is a mean and its Monte Carlo standard error. The paper's figure follows in brackets.
"""

import argparse
import time
from typing import Any

import numpy as np
from benchmarks.cases import THREADS, has_public_data, paper_case_2, public_data, rough_field
from matplotlib.figure import Figure
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist, pdist, squareform

import mralp
from mralp import MLP, MRA, MRALP, SphericalTaper

DOMAIN, NUGGET, TARGET = ((0, 0), (100, 100)), 0.5, np.array([[1.0, 1.0]])
KERNELS = {
    "exponential": (mralp.Exponential(variance=1, length_scale=0.2), SphericalTaper(1)),
    "Gaussian": (mralp.Gaussian(variance=1, length_scale=100 / 5**0.5), SphericalTaper(1)),
}
# Tables 1 and 2: M-RA and then M-RA-lp, at ranks 5, 10 and 15, on levels 0 to 4.
CONDITIONS = {}
CONDITIONS[5000] = {
    "exponential": """0 0 0 0 .86 | 0 0 0 1.85 3.48 | 0 0 0 2.81 4.40 |
        0 0 .02 .02 .07 | .02 .08 .04 .06 .22 | .06 .12 .14 .27 .54""",
    "Gaussian": """4.72 7.64 8.22 9.24 9.48 | 9.86 12.08 15.96 16.45 14.37 |
        12.60 16.92 18.72 15.43 16.74 | 3.24 2.67 2.72 3.42 4.30 | 5.86 4.80 6.89 7.26 8.02 |
        8.20 7.00 7.69 10.22 12.26""",
}
CONDITIONS[10_000] = {
    "exponential": """0 0 0 .04 0 | 0 0 0 1.89 3.55 | 0 0 0 .10 7.18 |
        .03 .01 .04 .03 .01 | .05 .08 .04 .06 .15 | .11 .09 .11 .16 .28""",
    "Gaussian": """5.33 7.38 7.81 9.35 10.64 | 10.63 12.45 14.05 14.28 13.47 |
        14.09 17.23 18.78 15.66 17.52 | 4.38 3.42 3.58 4.84 4.86 | 6.66 5.97 4.00 7.50 7.96 |
        7.50 7.92 6.65 9.91 11.89""",
}
# Tables 3 and 4, in the order of `settings`: the log-score lost, the MSPE and the CRPS.
SCORES = {
    "exponential": """0 11 7 5 8 6 3 14 9 7 |
        .9300 .9931 .9771 .9660 .9694 .9501 .9385 1.0572 .9969 .9728 |
        .5351 .5609 .5529 .5478 .5570 .5479 .5417 .5814 .5642 .5570""",
    "Gaussian": """0 14 6 1 10 7 2 36 11 7 |
        .0056 .0094 .0062 .0058 .0139 .0064 .0059 .0162 .0074 .0067 |
        .0423 .0542 .0447 .0429 .0656 .0452 .0433 .0716 .0486 .0464""",
}
TIMES = {
    5000: (0.56, 1.13, 0.63),
    10_000: (0.37, 0.78, 0.40),
    15_000: (0.36, 0.69, 0.35),
    20_000: (0.32, 0.67, 0.30),
}
MASSIVE = {100_000: (1, 1.06, 0.93), 120_000: (1, 1.10, 0.92)}


def published(text: str) -> list[list[str]]:
    return [row.split() for row in text.split("|")]


def average(values: Any, digits: int, theirs: Any = None) -> str:
    error = np.std(values, ddof=1) / len(values) ** 0.5
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}" + f" [{theirs}]" * (
        theirs is not None
    )


def table(title: str, header: list[Any], rows: list[list[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(str, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )


def layout(n: int, seed: int) -> np.ndarray:
    return 100 * np.random.default_rng(seed).random((n, 2))


def given(X: Any, y: Any, kernel: Any, approximation: Any, seed: int = 0) -> Any:
    settings = {"trend": None, "optimize": False, "n_threads": THREADS, "random_state": seed}
    return mralp.GaussianProcess(
        kernel, nugget=NUGGET, approximation=approximation, **settings
    ).fit(X, y)


def true_covariance(kernel: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    smooth = isinstance(kernel, mralp.Gaussian)
    matrix = cdist(a, b, "sqeuclidean" if smooth else "euclidean")
    matrix /= -2 * kernel.length_scale**2 if smooth else -kernel.length_scale
    return np.exp(matrix, out=matrix)


def log_conditions(model: Any) -> list[float]:
    """Of Φ K Φᵀ in the first region of each level."""
    plan, kernel = model._fitted.plan, model.kernel_
    panels, knots, blocks = plan.panels, [], []
    for panel in panels.region_start[[first for first, _ in plan.tree.levels[:-1]]]:
        knots.append(panels.knots[:, slice(*panels.knot_start[panel : panel + 2])].T)
        blocks.append(
            panels.phi[slice(*panels.phi_start[panel : panel + 2])].reshape(len(knots[-1]), -1)
        )
    pairs = list(zip(knots, blocks, strict=True))
    joint = np.block(
        [[p.T @ true_covariance(kernel, a, b) @ q for b, q in pairs] for a, p in pairs]
    )
    factor = cholesky(joint + 1e-12 * np.eye(len(joint)), lower=True)  # the engine's own jitter
    ends = np.cumsum([block.shape[1] for block in blocks])
    return [
        2 * np.log(np.linalg.cond(factor[a:b, a:b])) for a, b in zip([0, *ends], ends, strict=False)
    ]


def conditions(size: int, shrink: int, repeats: int) -> None:
    n = size // shrink
    methods = {f"M-RA, {r}": MRA((2,) * 5, r, domain=DOMAIN) for r in (5, 10, 15)}
    for r in (5, 10, 15):
        methods[f"M-RA-lp, {r}"] = MRALP((2,) * 5, (300, 100, 50, 30, 20), r, domain=DOMAIN)
    for title, (kernel, _) in KERNELS.items():
        rows = []
        for (name, method), theirs in zip(
            methods.items(), published(CONDITIONS[size][title]), strict=True
        ):
            models = (given(layout(n, s), np.zeros(n), kernel, method, s) for s in range(repeats))
            found = np.transpose([log_conditions(model) for model in models])
            rows.append([name, *map(average, found, [2] * 5, theirs)])
        table(
            f"Log condition numbers, {title}, n = {n:,}",
            ["Method, rank", *(f"level {m}" for m in range(5))],
            rows,
        )


def covariance_figure(repeats: int, path: str) -> None:
    kernel, taper = mralp.Gaussian(variance=1, length_scale=250**0.5), SphericalTaper(10)
    methods = {
        "MLP": (MLP(15, taper=taper), 10.49),
        "MLP, eigenvectors": (MLP(15, projection="eigen", taper=taper), None),
        "M-RA": (MRA((2, 2), 16, domain=DOMAIN), 6.65),
        "M-RA-lp": (MRALP((2, 2), "all", (16, 15), taper=taper, domain=DOMAIN), 5.37),
        "M-RA-lp, eigenvectors": (
            MRALP((2, 2), "all", (16, 15), None, "eigen", taper, domain=DOMAIN),
            None,
        ),
        "default, not solved exactly": (mralp.Adaptive(exact_up_to=0), None),
    }
    figure, rows = Figure((15, 3), layout="constrained"), []
    for ax, (name, (method, theirs)) in zip(
        figure.subplots(1, 6, sharey=True), methods.items(), strict=True
    ):
        norms = []
        for seed in range(repeats):
            X = layout(500, seed)
            found, true = (
                given(X, X[:, 0], kernel, method, seed).covariance(X),
                true_covariance(kernel, X, X),
            )
            norms.append(np.linalg.norm(found - true))
        ax.plot(
            pdist(X),
            squareform(found, checks=False),
            ",",
            pdist(X),
            squareform(true, checks=False),
            "k,",
        )
        ax.set(title=name, xlabel="distance", xlim=(0, 80))
        rows.append(
            [name, average(norms, 2, theirs), f"{np.median(norms):.2f}", f"{min(norms):.2f}"]
        )
    figure.savefig(path, dpi=70)
    table(
        "Frobenius norm of the error in the covariance", ["Method", "Mean", "Median", "Least"], rows
    )


def settings(taper: Any) -> dict[str, Any]:
    methods: dict[str, Any] = {"exact": None}
    for r in (5, 10, 20):
        methods[f"M-RA-lp, {r}"] = MRALP((2, 2), (300, 100), r, taper=taper, domain=DOMAIN)
    methods |= {f"MLP, {r}": MLP(r, taper=taper) for r in (10, 20, 40)}
    methods |= {
        f"M-RA, M = {m}": MRA((j,) * m, 10, domain=DOMAIN) for m, j in ((2, 32), (4, 6), (5, 4))
    }
    return methods | {"default": "balanced"}


def dense_run(kernel: Any, X: np.ndarray, draws: int, seed: int) -> tuple[Any, ...]:
    """Draws at X and at the target; then the exact log-scores, means and std, and their time."""
    started, rng = time.perf_counter(), np.random.default_rng([seed, 1])
    matrix = true_covariance(kernel, X, X)
    matrix[np.diag_indices(len(X))] += NUGGET
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    weights = solve_triangular(
        factor, true_covariance(kernel, X, TARGET)[:, 0], lower=True, check_finite=False
    )
    seconds, noise = time.perf_counter() - started, rng.standard_normal((len(X), draws))
    values = (
        -np.log(np.diag(factor)).sum() - ((noise**2).sum(axis=0) + len(X) * np.log(2 * np.pi)) / 2
    )
    mean, std = weights @ noise, np.sqrt(1 - weights @ weights)
    return factor @ noise, mean + std * rng.standard_normal(draws), (values, mean, std, seconds)


def run(kernel: Any, X: np.ndarray, draws: np.ndarray, method: Any, seed: int) -> tuple[Any, ...]:
    """The time is that of planning, one log-score and one prediction."""
    started = time.perf_counter()
    model = given(X, draws[:, 0], kernel, method, seed)
    std = model.predict(TARGET, return_std=True)[1][0]
    seconds = time.perf_counter() - started
    if draws.shape[1] == 1:
        return None, None, std, seconds
    with model._threads() as threads:
        mean = model._fitted.predict_from(draws, model._fitted.layout.read(TARGET), threads)[:, 0]
    return model.log_likelihood(y=draws), mean, std, seconds


def accuracy(n: int, repeats: int) -> None:
    for title, (kernel, taper) in KERNELS.items():
        methods, exact_scores = settings(taper), []
        found: dict[str, list[Any]] = {name: [] for name in methods}
        for seed in range(repeats):
            X = layout(n, seed)
            draws, truth, exact = dense_run(kernel, X, 100, seed)
            exact_scores.append(exact[0].mean())
            for name, method in methods.items():
                values, mean, std, seconds = (
                    run(kernel, X, draws, method, seed) if method else exact
                )
                scores = mralp.scores(truth, mean, std)
                found[name].append(
                    [
                        np.mean(exact[0] - values),
                        scores["rmse"] ** 2,
                        scores["crps"],
                        seconds / exact[3],
                    ]
                )
        theirs = [*zip(*published(SCORES[title]), strict=True), (None,) * 3]
        rows = [
            [name, *map(average, np.transpose(found[name]), (1, 4, 4, 3), (*paper, None))]
            for name, paper in zip(methods, theirs, strict=True)
        ]
        exact_score = average(exact_scores, 0, {"exponential": -16148, "Gaussian": -10763}[title])
        header = ["Method, rank", "Log-score lost", "MSPE", "CRPS", "Relative time"]
        table(f"Accuracy, {title}, n = {n:,}; exact log-score {exact_score}", header, rows)


def times(shrink: int) -> None:
    (kernel, taper), rows = KERNELS["exponential"], []
    for size, theirs in TIMES.items():
        X, chosen = layout(size // shrink, 0), settings(taper)
        draws, _, exact = dense_run(kernel, X, 1, 0)
        mra = MRA((4,) * round(np.log(len(X) / 10) / np.log(4)), 10, domain=DOMAIN)
        methods = chosen["M-RA-lp, 10"], chosen["MLP, 20"], mra, "balanced"
        ratios = [[run(kernel, X, draws, m, s)[3] / exact[3] for s in range(3)] for m in methods]
        rows.append(
            [f"{len(X):,}", f"{exact[3]:.1f}", *map(average, ratios, [4] * 4, (*theirs, None))]
        )
    table(
        "Time relative to dense algebra",
        ["n", "Dense (s)", "M-RA-lp", "MLP", "M-RA", "default"],
        rows,
    )
    rows = []
    for size, theirs in MASSIVE.items():
        case, second = paper_case_2(size // shrink)
        X, y = case.points, rough_field(case.points, 0.2, NUGGET)[:, None]
        first = MRALP((2, 16), (300, 100), 10, taper=taper)
        methods = MRA((4,) * 5, round(len(X) / 4**5), domain=DOMAIN), first, second, "balanced"
        seconds = np.array([[run(kernel, X, y, m, s)[3] for s in range(3)] for m in methods])
        ratios = seconds / seconds[0].mean()
        rows.append(
            [
                f"{len(X):,}",
                f"{seconds[0].mean():.1f}",
                *map(average, ratios[1:], [2] * 3, (*theirs[1:], None)),
            ]
        )
    table("Time relative to M-RA", ["n", "M-RA (s)", "Case 1", "Case 2", "default"], rows)


def real_data(n: int, path: str) -> None:
    """The paper's protocol on another survey: its own, of Chiba, is not available."""
    flight = public_data("fukushima_ams_sea").query("Time.str.startswith('4/18/2011')")
    X = (
        flight[["Longitude", "Latitude"]].to_numpy()
        - flight[["Longitude", "Latitude"]].mean().to_numpy()
    )
    X *= 111.195 * np.array([np.cos(np.radians(flight.Latitude.mean())), 1])
    chosen = np.argsort(abs(X[:, 1]), kind="stable")[:n]
    X, y = X[chosen], np.log(flight.GCNORM.to_numpy()[chosen])
    y -= y.mean()
    centre = X.min(axis=0) + np.ptp(X, axis=0) * 5 / 16
    test = np.isin(
        np.arange(n), np.argsort(abs((X - centre) / [1, 3]).max(axis=1))[: n * 129 // 7801]
    )
    east, north = np.linspace(X[test].min(axis=0), X[test].max(axis=0), 31).T
    lattice, taper = np.c_[np.tile(east, 31), north.repeat(31)], SphericalTaper(1)
    methods = {
        "exact": ("exact", 0, 1),
        "M-RA-lp": (MRALP((2, 2), (140, 60), (20, 10), taper=taper), 15.8, 0.70),
        "MLP": (MLP(20, taper=taper), 49.8, 1.64),
        "M-RA, Case 1": (MRA((2, 2, 8, 16), (20, 10, 5, 5)), 67.4, 0.27),
        "M-RA, Case 2": (MRA((2, 2, 8, 16), (20, 10, 800, 70)), 10.1, 0.90),
        "default": ("balanced", "", ""),
    }
    figure, rows, exact = Figure((13, 4), layout="constrained"), [], None
    for ax, (name, (method, loss, ratio)) in zip(
        figure.subplots(1, 6, sharey=True), methods.items(), strict=True
    ):
        model = mralp.GaussianProcess(
            mralp.Exponential(), trend=None, approximation=method, n_threads=THREADS
        )
        model.fit(X[~test], y[~test])
        started = time.perf_counter()
        value, seconds = model.log_likelihood(), time.perf_counter() - started
        exact, kernel = exact or (value, seconds), model.kernel_
        scores = mralp.scores(
            y[test], *model.predict(X[test], return_std=True, include_nugget=True)
        )
        estimates = (f"{x:.3g}" for x in (kernel.variance, 1 / kernel.length_scale, model.nugget_))
        compared = f"{seconds / exact[1]:.3f} [{ratio}]", f"{exact[0] - value:.1f} [{loss}]"
        cells = [*estimates, *compared, f"{scores['rmse'] ** 2:.5f}", f"{scores['crps']:.4f}"]
        rows.append([name, *(cell.removesuffix(" []") for cell in cells)])
        model.set_params(kernel=kernel, nugget=model.nugget_, optimize=False).fit(X, y)
        drawn = ax.pcolormesh(
            east,
            north,
            model.predict(lattice).reshape(31, 31),
            vmin=y[test].min(),
            vmax=y[test].max(),
        )
        ax.set(title=name, xlabel="km")
    figure.colorbar(drawn, label="log count")
    figure.savefig(path, dpi=70)
    header = ["Method", "σ²", "θ", "τ²", "Relative time", "Maximum lost", "MSPE", "CRPS"]
    table(f"Real data, n = {n:,}; exact maximum {exact[0]:.1f}", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes: only shows that it runs")
    parser.add_argument("--prefix", default="mralp-paper", help="of the two pictures")
    parser.add_argument("--layouts", type=int, default=10, help="for Tables 3 and 4")
    options = parser.parse_args()
    shrink, repeats = (10, 2) if options.quick else (1, 10)
    for n in CONDITIONS:
        conditions(n, shrink, repeats)
    covariance_figure(3 * repeats, f"{options.prefix}-covariance.png")
    accuracy(10_000 // shrink, 2 if options.quick else options.layouts)
    times(shrink)
    if has_public_data():
        real_data(1200 if options.quick else 7801, f"{options.prefix}-surfaces.png")
    else:
        print("\nMRALP_DATA is not set, so the real data are left out.")


if __name__ == "__main__":
    main()
