"""The upward pass (Algorithm 3): the log-determinant, and the Gram matrix of the data columns."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mralp._core import upward
from mralp._core.arrays import Floats
from mralp._core.state import Part
from mralp._solver.covariance import Covariance
from mralp._solver.plan import Plan
from mralp._solver.resources import require_memory
from mralp._solver.walk import JITTERS, Jitter, SingularError, Walk

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one upward pass found. Σ is the approximate covariance plus the errors."""

    plan: Plan
    covariance: Covariance
    data: Floats  # n x q, in the plan's order
    jitter: Jitter
    log_determinant: float  # of Σ
    gram: Floats  # dataᵀ Σ⁻¹ data; in a subtree, with its inherited features as further columns
    conditionals: Floats | None  # each region's G and M, which the downward pass needs

    @property
    def size(self) -> int:
        return self.plan.size

    @property
    def added_nugget(self) -> float:
        """The error variance that had to be added for Σ to be factorised."""
        return self.jitter.observations * self.covariance.variance


def sweep_up(
    plan: Plan,
    covariance: Covariance,
    data: Floats,
    threads: int,
    keep: bool = False,
    jitters: Sequence[Jitter] = JITTERS,
    incoming: Mapping[int, Floats] | None = None,
) -> Evidence:
    """`keep` prepares for a downward pass. `incoming` holds the Gram matrices of stubs."""

    def attempt(walk: Walk) -> Evidence:
        walk.incoming = incoming or {}
        regions = len(plan.own)
        conditionals = walk.state.attach(Part.CONDITIONAL, 0, regions, np.empty) if keep else None
        walk.run([] if keep else [Part.CONDITIONAL], up=upward.eliminate, message=Part.GRAM)
        lower = np.tril(walk.state.read(plan.root, "message"))
        gram, log_determinant = lower + np.tril(lower, -1).T, float(walk.state.totals[:, 0].sum())
        if not (np.isfinite(gram).all() and np.isfinite(log_determinant)):
            raise np.linalg.LinAlgError(
                f"The likelihood overflows with variance {covariance.variance:g} and nugget "
                f"{covariance.nugget:g}. Give parameters on the scale of the data, or rescale y."
            )
        return Evidence(plan, covariance, data, walk.jitter, log_determinant, gram, conditionals)

    return with_least_jitter(attempt, plan, covariance, data, threads, jitters)


def first_sound(attempt: Callable[[Jitter], Result], jitters: Sequence[Jitter] = JITTERS) -> Result:
    """The result at the first jitter where rounding does not ruin it, or the last one's error."""
    for jitter in jitters[:-1]:
        with suppress(np.linalg.LinAlgError):
            return attempt(jitter)
    return attempt(jitters[-1])


def with_least_jitter(
    attempt: Callable[[Walk], Result],
    plan: Plan,
    covariance: Covariance,
    data: Floats | None,
    threads: int,
    jitters: Sequence[Jitter] = JITTERS,
) -> Result:
    """Run a pass with each jitter in turn, until every region can be factorised."""
    if data is not None:
        _require_room(plan)
    try:
        return first_sound(lambda j: attempt(Walk(plan, covariance, data, j, threads)), jitters)
    except SingularError as error:
        region = error.args[0]
    row = min(plan.tree.first_row[region], plan.size - 1)
    where = f" near row {plan.tree.order[row]}" if plan.size and not plan.root else ""
    raise np.linalg.LinAlgError(
        f"The covariance matrix cannot be factorised{where}, even with "
        f"{jitters[-1].observations:g} of the variance added to its diagonal (variance "
        f"{covariance.variance:g}, nugget {covariance.nugget:g}). Use a larger nugget, a "
        "shorter length scale or a rougher kernel."
    )


def _require_room(plan: Plan) -> None:
    largest = plan.entries.argmax()
    require_memory(
        8 * plan.entries[largest] * (3 if plan.tree.is_leaf[largest] else 6),
        f"A region with {plan.inherited[largest] + plan.own[largest]:,} observations and features",
        'Use approximation="balanced", or more splits.',
    )
