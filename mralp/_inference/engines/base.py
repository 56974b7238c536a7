"""An engine puts Gaussian rows on a solver that suits a covariance.

    likelihood = engine.likelihood(sample, covariance, nugget, method)
    evaluation = likelihood(covariance, nugget, threads, keep=True)   # at these, or at others
    evaluation.value, evaluation.gradient(threads)

A solver has random parts and whole-number choices, so the likelihood would jump if it followed the
parameters. A search therefore keeps one until its engine calls it stale.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from mralp._data.sample import Sample
from mralp._solver.covariance import Covariance

Made = TypeVar("Made")


class Engine(ABC, Generic[Made]):
    @abstractmethod
    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Made: ...

    @abstractmethod
    def is_stale(
        self,
        likelihood: Made,
        sample: Sample,
        covariance: Covariance,
        nugget: float,
        strict: bool = False,
    ) -> bool:
        """Whether a new one, for these parameters and the sample's errors, is worth its time.

        `strict` is for one that was made for a rough guess, and not near the maximum.
        """

    def is_fixed(self, sample: Sample) -> bool:
        """Whether it makes the same solver at all parameters."""
        return False

    def check(self, sample: Sample) -> None:
        """Refuse rows that it can make no solver for."""
