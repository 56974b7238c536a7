"""The figures of docs/performance.md, other than the race. Name some sections, or run them all."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from benchmarks.cases import (
    HOUSE_MEAN,
    HOUSE_NUGGET,
    HOUSES,
    REAL_LAYOUTS,
    SIMULATED,
    THREADS,
    TREE,
    Case,
    has_public_data,
    public_data,
    rough_field,
    uniform,
)
from benchmarks.peer import Evaluate, clock, evaluator
from footprint import first_run, interruption, maps, memory, reports
from race import PRESETS, exact_draws
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

import mralp
from mralp._access import state_of

_SIDE = 2000  # of the matrices that measure the machine
GEMM_FLOPS = 2 * _SIDE**3


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def kriging() -> None:
    """Root-mean-square distance from the exact kriging means."""
    train, test = (public_data("house_rambelli", split) for split in ("train", "test"))
    houses = Case(train[["long", "lat"]].to_numpy(), 1.5, nugget=HOUSE_NUGGET, **HOUSES)
    cells, exact = public_data("heaton_satellite", "train"), public_data("heaton_satellite_exact")
    clouds = Case(cells[["lon", "lat"]].to_numpy(), 0.5, 0.1137104, 1e-5, 6.096941)

    def plane(table: Any) -> Any:
        return -243.70124 + 1.7731392 * table.lat - 2.4053535 * table.lon

    for preset in PRESETS:
        model = houses.model(train.log_price - HOUSE_MEAN, preset)
        error = model.predict(test[["long", "lat"]].to_numpy()) - test.exact_mean
        parts = ", ".join(f"{name} {rms(part):.4f}" for name, part in error.groupby(test.subset))
        model = clouds.model(cells.temp - plane(cells), preset)
        error = model.predict(exact[["lon", "lat"]].to_numpy()) + plane(exact) - exact.exact_mean
        print(f"{preset}: houses {parts}; clouds {rms(error):.4f}, worst {abs(error).max():.2f}")


def _flops(model: Any) -> float:
    """Of the dense algebra in one likelihood, without the covariances and their projection."""
    plan = state_of(model).fitted.plan
    k, r = plan.inherited.astype(float), plan.own.astype(float)
    prior = k**3 / 3 + 2 * r * k**2 + r**2 * k + r**3 / 3
    upward = np.where(plan.tree.is_leaf, k * r * (k + r), 13 / 3 * r**3 + 2 * k * r * (3 * r + k))
    return float((prior + upward).sum())


def matrix_product(threads: int) -> Evaluate:
    square = np.ones((_SIDE, _SIDE), order="F")

    def multiply(_: float) -> Any:
        with threadpool_limits(threads):
            return dgemm(1, square, square)

    return multiply


def threads() -> None:
    """The tree on two threads against one, beside a plain matrix product."""
    case = Case(uniform(100_000), 0.5, 0.1, 0.01)
    y = rough_field(case.points)
    tasks = {("likelihood", n): evaluator(case, case.model(y, TREE, threads=n)) for n in (1, 2)}
    seconds = clock(tasks | {("dgemm", n): matrix_product(n) for n in (1, 2)}, rounds=25)
    for name in ("likelihood", "dgemm"):
        print(f"{name}: {seconds[name, 1] / seconds[name, 2]:.2f} times as fast")


def scaling() -> None:
    """The tree's gradient, the kernel and the size, on uniform points."""
    small, large = (Case(uniform(n), 0.5, 0.1, 0.01) for n in (100_000, 1_000_000))
    y = rough_field(small.points)
    two = small.model(y, TREE)
    many = large.model(rough_field(large.points), TREE)
    closed = Case(small.points, 1.5, 0.1, 0.01).model(y, TREE)
    seconds = clock(
        {
            "100,000": evaluator(small, two),
            "with gradient": evaluator(small, two, gradient=True),
            "1,000,000": evaluator(large, many),
            "nu = 1.5": lambda x: closed.log_likelihood(mralp.Matern(1.5, length_scale=0.1 * x)),
            "a new nu": lambda x: closed.log_likelihood(mralp.Matern(1.4 * x)),
            "dgemm": matrix_product(THREADS),
        }
    )
    peak = GEMM_FLOPS / seconds.pop("dgemm")
    for name, each in seconds.items():
        print(f"{name}: {each:.2f} s, {each / seconds['100,000']:.2f} times the first")
    for name, model in {"100,000": two, "1,000,000": many}.items():
        share = _flops(model) / seconds[name] / peak
        print(f"{name}: {share:.0%} of dgemm's {peak / 1e9:.0f} GFlop/s")


def errors() -> None:
    """approximation_error() against the loss on 32 exact draws, at 10,000 points."""
    for title, make in (SIMULATED | (REAL_LAYOUTS if has_public_data() else {})).items():
        case, cells = make(10_000), []
        draws, exact = exact_draws(case, 32)
        for preset in PRESETS[:2]:
            model = case.model(draws[:, 0], preset)
            loss = np.mean(exact - model.log_likelihood(y=draws))
            cells.append(f"{preset} {model.approximation_error():.1f} for {loss:.1f}")
        print(f"{title}: {', '.join(cells)}", flush=True)


def coverage() -> None:
    """95% intervals over 200 exact draws at 3,000 points, with all parameters estimated."""
    case = Case(uniform(3500), 1.5, 0.1, 0.1)
    truth = {"variance": 1, "length_scale": 0.1, "nugget": 0.1, "intercept": 0}
    hits: dict[str, list[Any]] = {name: [] for name in ("predictions", *truth)}
    for y in case.exact_draws(200)[0].T:
        model = mralp.GaussianProcess(n_threads=THREADS).fit(case.points[500:], y[500:])
        predictions = model.predict(case.points[:500], return_std=True, include_nugget=True)
        hits["predictions"].append(mralp.scores(y[:500], *predictions)["coverage"])
        report = model.summary()
        for name, value in truth.items():
            error = report.standard_errors.get(name, 0)
            hits[name].append(abs(report.estimates[name] - value) < 1.96 * error)
    for name, each in hits.items():
        print(f"{name}: {np.mean(each):.1%} ± {np.std(each) / len(each) ** 0.5:.1%}")


def run_sections(description: str, functions: list[Callable[[], None]]) -> None:
    sections = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    names = parser.parse_args().sections or list(sections)
    if unknown := set(names) - set(sections):
        parser.error(f"no section {unknown.pop()}; choose from {', '.join(sections)}")
    points = uniform(3000)
    mralp.GaussianProcess(mralp.Exponential()).fit(points, rough_field(points))  # compiles
    for name in names:
        print(f"\n## {sections[name].__doc__}", flush=True)
        if name == "kriging" and not has_public_data():
            print("Left out, because MRALP_DATA is not set.")
        else:
            sections[name]()


if __name__ == "__main__":
    run_sections(
        __doc__,
        [
            kriging,
            threads,
            scaling,
            memory,
            maps,
            reports,
            first_run,
            interruption,
            errors,
            coverage,
        ],
    )
