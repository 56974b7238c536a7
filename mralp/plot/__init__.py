"""Pictures of a fitted model. Each draws on `ax`, or on a new figure, and returns the axes."""

from mralp.plot._approximation import covariance, partition
from mralp.plot._results import prediction, residuals, terms, uncertainty
from mralp.plot._variograms import variogram, variogram_map

__all__ = [
    "covariance",
    "partition",
    "prediction",
    "residuals",
    "terms",
    "uncertainty",
    "variogram",
    "variogram_map",
]
