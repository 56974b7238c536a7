"""Each stage of the neighbours solver, on a panel of stations."""

from typing import Any

import numpy as np

import mralp

from .cases import THREADS, Case, panel, rough_field


class Groups:
    def setup(self) -> None:
        self.case = Case(panel(250, 120), 0.5, 1.0, 0.1)
        self.y = rough_field(self.case.points, 1.0)
        self.model = self.case.model(self.y, "neighbours")
        self.targets = self.case.points[::10, [1, 0, 2]]

    def time_plan_and_likelihood(self) -> None:
        self.case.model(self.y, "neighbours")

    def time_likelihood(self) -> None:
        self.model.log_likelihood(self.case.kernel(1.01))

    def time_gradient(self) -> None:
        self.model.log_likelihood(self.case.kernel(1.01), return_gradient=True)

    def time_prediction(self) -> None:
        self.model.predict(self.targets, return_std=True)

    def time_draws(self) -> None:
        self.model.sample_y(self.targets, 10, random_state=0)

    def time_fit(self) -> None:
        self._fit()

    def peakmem_fit(self) -> None:
        self._fit()

    def track_loss(self) -> float:
        return float(self.model.approximation_error())

    def _fit(self) -> Any:
        kernel = mralp.Exponential(anisotropy="axes")
        model = mralp.GaussianProcess(kernel, approximation="neighbours", n_threads=THREADS)
        return model.fit(self.case.points * np.array([10, 10, 6]), self.y)
