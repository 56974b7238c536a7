"""Time, peak memory and accuracy of each stage, for the default tree and for the paper's leaves."""

from typing import Any

import numpy as np

import mralp

from .cases import THREADS, Case, paper_case_2, rough_field, uniform
from .peer import Peer, clock, evaluator

try:
    from mralp._access import state_of, threads_of
except ImportError:  # asv also times the releases that had them here
    from mralp.predictor import state_of, threads_of

KINDS = ("default", "paper")


def _setting(kind: str, n: int) -> tuple[Case, Any]:
    if kind == "default":
        return Case(uniform(n), 0.5, 0.1, 0.1), mralp.Adaptive()
    taper = mralp.SphericalTaper(3 / np.sqrt(n))  # about 28 pairs for each point
    approximation = mralp.MRALP((4, 4), (300, 100), rank=30, taper=taper)
    return Case(uniform(n), 0.5, 0.1, 0.1), approximation


class _Stage:
    params = KINDS
    param_names = ("approximation",)
    size = 30_000

    def setup(self, kind: str) -> None:
        self.case, self.approximation = _setting(kind, self.size)
        self.y = rough_field(self.case.points)
        self.model = self.case.model(self.y, self.approximation)

    def run(self) -> Any:
        raise NotImplementedError

    def time_it(self, kind: str) -> None:
        self.run()

    def peakmem_it(self, kind: str) -> None:
        self.run()


class Planning(_Stage):
    def run(self) -> Any:
        fitted = state_of(self.model).fitted
        recipe = fitted.sample.points, fitted.covariance, fitted.nugget
        with threads_of(self.model) as threads:
            return fitted.record.approximation._plan(*recipe, 0, threads)


class Likelihood(_Stage):
    def run(self) -> Any:
        return self.model.log_likelihood(self.case.kernel(1.01))


class Gradient(_Stage):
    def run(self) -> Any:
        return self.model.log_likelihood(self.case.kernel(1.01), return_gradient=True)


class Prediction(_Stage):
    def run(self) -> Any:
        return self.model.predict(self.case.points[::-1, ::-1], return_std=True)


class LaterMeans(_Stage):
    def run(self) -> Any:
        return self.model.predict(self.case.points[:1000, ::-1])


class Solve(_Stage):
    def run(self) -> Any:
        return self.model.solve(self.y)


class Fit(_Stage):
    size = 10_000

    def run(self) -> Any:
        settings = {"approximation": self.approximation, "n_threads": THREADS}
        return mralp.GaussianProcess(mralp.Exponential(), **settings).fit(self.case.points, self.y)


class Choice:
    """On skewed values whose spread changes over the map."""

    number, repeat, rounds = 1, 2, 1

    def setup(self) -> None:
        self.points = uniform(5000)
        self.y = np.exp(rough_field(self.points) * (0.2 + self.points[:, 0]))

    def time_transform_and_local_variance(self) -> None:
        settings = {"transform": "power", "stationary": False, "n_threads": THREADS}
        mralp.GaussianProcess(mralp.Exponential(), **settings).fit(self.points, self.y)

    def time_automatic(self) -> None:
        mralp.GaussianProcessCV(n_threads=THREADS).fit(self.points, self.y)


class Throughput:
    """Many fields at the same places, and many small problems."""

    number, repeat, rounds = 1, 3, 1

    def setup(self) -> None:
        self.points, kernel = uniform(5000), mralp.Matern(variance=1, length_scale=0.1)
        self.replicates = mralp.simulate(
            self.points, kernel, nugget=0.1, n_samples=50, random_state=0
        )
        self.model = mralp.GaussianProcess(n_threads=THREADS)

    def time_fields(self) -> None:
        self.model.fit(self.points, self.replicates)

    def time_small_fits(self) -> None:
        for y in self.replicates[:300].T:
            self.model.fit(self.points[:300], y)


class Accuracy:
    """Distances from the exact model's answers, at 3,000 points. Lower is better.

    Those that rounding or the draws would dominate have a floor, so that asv sees no change there.
    """

    params = KINDS
    param_names = ("approximation",)
    unit = "distance"

    def setup(self, kind: str) -> None:
        self.case, approximation = _setting(kind, 3000)
        self.draws, self.exact_values = self.case.exact_draws(64)
        self.model = self.case.model(self.draws[:, 0], approximation)
        self.exact = self.case.model(self.draws[:, 0], "exact")

    def track_likelihood(self, kind: str) -> float:
        return max(1.0, np.mean(self.exact_values - self.model.log_likelihood(y=self.draws)))

    def track_gradient(self, kind: str) -> float:
        ours, exact = (
            model.log_likelihood(y=self.draws[:, :4], return_gradient=True)[1]["variance"]
            for model in (self.model, self.exact)
        )
        return float(np.sqrt(np.mean((ours - exact) ** 2)))

    def track_fit(self, kind: str) -> float:
        """The exact log-likelihood that the estimates lose."""
        ours, exact = (
            model.set_params(optimize=True).fit(self.case.points, self.draws[:, 0])
            for model in (self.model, self.exact)
        )
        return max(0.05, exact.log_likelihood_ - exact.log_likelihood(ours.kernel_, ours.nugget_))

    def track_prediction(self, kind: str) -> float:
        targets = self.case.points[:, ::-1]
        return float(np.std(self.model.predict(targets) - self.exact.predict(targets)))


def track_time_over_gpboost_at_100_000() -> float:
    """Against GPBoost's."""
    case = Case(uniform(100_000), 1.5, 0.1, 0.1)
    y = rough_field(case.points)
    seconds = clock({"ours": evaluator(case, case.model(y)), "peer": Peer(case, 20).evaluator(y)})
    return seconds["ours"] / seconds["peer"]


def peakmem_paper_case_2_at_120_000() -> None:
    case, approximation = paper_case_2(120_000)
    model = case.model(rough_field(case.points, 0.2, 0.5), approximation)
    model.predict(case.points[:1000, ::-1], return_std=True)


track_time_over_gpboost_at_100_000.unit = "ratio"  # type: ignore[attr-defined]
