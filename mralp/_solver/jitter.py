"""What is added to diagonals so that rounding does not ruin a factorisation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")


class Jitter(NamedTuple):
    """Multiples of the variance.

    On the features any value gives a valid covariance with the exact variance. On the observations
    it changes the model, and is reported.
    """

    features: float
    observations: float = 0.0


# Tried in turn. The first is just above rounding; the second lets an exact observation be a knot.
JITTERS = (Jitter(1e-12), Jitter(1e-9), Jitter(1e-9, 1e-10), Jitter(1e-8, 1e-8), Jitter(1e-6, 1e-6))


class SingularError(np.linalg.LinAlgError):
    """A region's covariance is not positive definite in floating point. The text says where."""


def with_least_jitter(
    attempt: Callable[[Jitter], Result],
    variance: float,
    nugget: float,
    jitters: Sequence[Jitter] = JITTERS,
) -> Result:
    """The result at the first jitter where rounding does not ruin it, or the last one's error."""
    needed = [Jitter(j.features) if nugget >= j.observations * variance else j for j in jitters]
    for jitter in needed[:-1]:
        with suppress(np.linalg.LinAlgError):
            return attempt(jitter)
    try:
        return attempt(needed[-1])
    except SingularError as where:
        raise np.linalg.LinAlgError(
            f"The covariance matrix cannot be factorised{where}, even with "
            f"{jitters[-1].observations:g} of the variance added to its diagonal (variance "
            f"{variance:g}, nugget {nugget:g}). Use a larger nugget, a shorter length scale or a "
            "rougher kernel."
        ) from None
