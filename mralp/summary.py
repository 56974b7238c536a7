"""The report of a fit."""

from dataclasses import dataclass

import numpy as np

from mralp.approximations import Approximation
from mralp.fitted import Fitted


@dataclass(frozen=True)
class History:
    """How a fit went."""

    approximation: Approximation
    free: tuple[str, ...]
    evaluations: int
    problems: tuple[str, ...]


class Report(str):
    """Text that shows as itself in a notebook or at the prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fitted: Fitted, history: History) -> Report:
    sample, value = fitted.likelihood.sample, fitted.evaluation.values[0]
    estimated = len(history.free) + sample.basis.shape[1]
    if not history.free:
        outcome = "parameters as given"
    else:
        outcome = "did not converge" if history.problems else "converged"
        outcome += f" after {history.evaluations} evaluations"
    head = {
        "Observations": f"{len(sample.points):,}",
        "Kernel": type(fitted.kernel).__name__,
        "Covariance": f"variance * {fitted.kernel._form()[1]},  h = distance / length_scale",
        "Method": f"{'REML' if sample.restricted else 'maximum likelihood'}, {outcome}",
        "Log-likelihood": f"{value:,.2f}",
        "AIC": f"{2 * estimated - 2 * value:,.2f}",
        "Approximation": repr(history.approximation),
        "Plan": _describe_plan(fitted),
    }
    rows = [(n, v, "" if n in history.free else "fixed") for n, v in fitted.values.items()]
    rows += [(n, v, "") for n, v in zip(fitted.trend.names, fitted.coefficients, strict=True)]
    width = max(len(name) for name in [*head, *(row[0] for row in rows)]) + 2
    lines = [f"{name:{width}}{text}" for name, text in head.items()]
    lines += ["", f"{'':{width}}{'estimate':>13}"]
    lines += [f"{name:{width}}{number:13.6g}  {note}".rstrip() for name, number, note in rows]
    notes = [*history.problems, *_notes(fitted)]
    return Report("\n".join(lines + [""] * bool(notes) + [f"Note: {note}" for note in notes]))


def _describe_plan(fitted: Fitted) -> str:
    plan = fitted.plan
    leaves = plan.tree.is_leaf
    if len(leaves) == 1:
        return "exact (one dense matrix)"
    return (
        f"{leaves.sum():,} {'dense' if plan.sparsity is None else 'sparse'} leaves of up to "
        f"{plan.own[leaves].max():,} rows, {len(plan.tree.levels) - 1} levels, "
        f"{plan.panels.rank.sum():,} features, largest front "
        f"{np.max(plan.inherited + plan.own * ~leaves):,}"
    )


def _notes(fitted: Fitted) -> list[str]:
    notes = []
    if added := fitted.evaluation.evidence.added_nugget:
        notes.append(jitter_message(added))
    if fitted.plan.widening > 1.05:
        notes.append(
            f"To bound time and memory, knots on the longest cuts are up to "
            f"{fitted.plan.widening:.1f} times as far apart as elsewhere."
        )
    return notes


def jitter_message(added: float) -> str:
    return (
        f"The covariance matrix is numerically singular, so a jitter of {added:.3g} was added to "
        "the nugget. Give a nugget at least that large to avoid it."
    )
