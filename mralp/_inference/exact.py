"""Gaussian values that are all known: the solver conditions on them once."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mralp._core.arrays import Flags
from mralp._data.sample import SILENT_ERROR, Sample, least_squares_of
from mralp._inference.base import Inference, Inferred
from mralp._inference.posterior import GaussianPosterior
from mralp._model.parameters import NUGGET, Values, total_variance
from mralp._solver.protocol import Prior


@dataclass(eq=False)
class ExactConditioning(Inference):
    is_exact = True

    def __call__(
        self,
        values: Values,
        tolerance: float,
        prior: Prior | None = None,
        rival: float | None = None,
    ) -> Inferred:
        covariance = self.model.covariance(values)
        posterior = GaussianPosterior(
            self.planned, covariance, values[NUGGET], self.log_jacobian, prior
        )
        return Inferred(self.model, values, posterior, self.threads)

    def gaussian_rows(self, values: Values) -> Sample:
        return self.rows

    def row_variance(self, posterior: GaussianPosterior) -> float:
        return posterior.evaluation(self.threads, keep=False).row_variance

    def without(self, rows: Sample, left_out: Flags, values: Values) -> Self:
        silent = SILENT_ERROR * (total_variance(values) + rows.error_variances(values[NUGGET]))
        noise = np.where(left_out, silent, rows.error_variances(0))
        trend = least_squares_of(rows.basis[~left_out], rows.values[~left_out])
        rows = replace(rows, noise=noise, rough_trend=trend)
        return replace(self, rows=rows, likelihood=self.planned.with_sample(rows))
