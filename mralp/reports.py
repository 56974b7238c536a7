"""What an estimator tells its user: warnings, a validation and a summary."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mralp._assess.folds import Folds
from mralp._core.arrays import Flags, Floats
from mralp._data.sample import Sample
from mralp._data.targets import Targets
from mralp._estimate.state import ModelState
from mralp._messages import Argument, Problem, Text
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow
from mralp._model.predictand import Predictand
from mralp._predict.extrapolation import value_problems


class ModelWarning(UserWarning):
    """The data do not follow the model, or targets lie far from them. The text gives the remedy.

    Attributes
    ----------
    rows : tuple of int
        In a warning about wild rows, all of them, counted from 0 and with the worst first.
    """

    rows: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The result of `validate`, which shows as a table.

    Attributes
    ----------
    leave_one_out, blocked : dict of str to float
        As from `mralp.scores`. The blocked ones are weighted. With `multivariate=True` each is an
        array, with an entry for each response.
    rows : pandas.DataFrame
        For each training row: its `value`; `loo_mean` and `loo_std`; `blocked_mean` and
        `blocked_std`; its `fold`, its `distance` from the other folds, and its `weight`.
        With several fields, the index is the row and the field; a response's gaps have no line.
    responses : tuple of str
        Their names, with `multivariate=True`.
    """

    leave_one_out: dict[str, Any]
    blocked: dict[str, Any]
    rows: pd.DataFrame
    responses: tuple[str, ...] = ()

    def __repr__(self) -> str:
        columns = {"leave-one-out": self.leave_one_out, "blocked": self.blocked}
        return score_table(columns, self.responses)


class Report(str):
    """The text of `GaussianProcess.summary`, which shows as itself at a prompt.

    Attributes
    ----------
    estimates : dict of str to float
        The covariance parameters and the trend's coefficients, by their names in the text.
    standard_errors : dict of str to float
        For those that have one: not a fixed parameter, or one at a bound.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]

    def __repr__(self) -> str:
        return str(self)


def score_table(columns: dict[str, dict[str, Any]], responses: tuple[str, ...] = ()) -> str:
    lines = []
    for number, response in enumerate(responses or [""]):
        lines.append(f"{response:16}" + "".join(f"{heading:>15}" for heading in columns))
        for name in next(iter(columns.values())):
            scores = (each[name][number] if responses else each[name] for each in columns.values())
            lines.append(f"{name:16}" + "".join(f"{score:15.4g}" for score in scores))
    return "\n".join([*lines, "Lower is better, but for the coverage, which should be near 0.95."])


def warning_of(problem: str) -> ModelWarning:
    warning = ModelWarning(problem)
    warning.rows = problem.rows if isinstance(problem, Problem) else ()
    return warning


def warn_of(problem: str) -> None:
    """At the line that called the library."""
    level = 1
    frame = inspect.currentframe()
    while frame and _is_in_library(frame.f_globals.get("__name__", "")):
        level += 1
        frame = frame.f_back
    warnings.warn(warning_of(problem), stacklevel=level)


def _is_in_library(module: str) -> bool:
    return module.startswith("mralp.") and not module.startswith("mralp.cli")


def warn_of_unpredictable(rows: Flags, others: str, outcome: str) -> None:
    if rows.any():
        warn_of(
            f"{rows.sum():,} row(s), first row {rows.argmax()}, cannot be predicted from {others}, "
            f"which say nothing of a covariate that they have. {outcome}"
        )


def validation_table(columns: dict[str, Floats], folds: Folds, replicates: int) -> pd.DataFrame:
    rows = pd.DataFrame(columns)
    for name in ("fold", "distance", "weight"):
        rows[name] = getattr(folds, name).repeat(replicates)
    if replicates > 1:
        levels = [range(len(folds.fold)), range(replicates)]
        rows.index = pd.MultiIndex.from_product(levels, names=["row", "field"])
    return rows


def warn_of_missing_effort(family: Family, observed: Sample, per_row: PerRow) -> None:
    effort = observed.effort
    if family.effort is None or effort is None or getattr(per_row, family.effort) is not None:
        return
    if (effort != 1).any():
        problem = Problem(
            f"The model was fitted with {family.effort} of {effort.min():.3g} to "
            f"{effort.max():.3g}, and these rows are scored as if each had {family.unit_effort}.",
            Text(
                "Pass their ",
                Argument(family.effort),
                ", or 1 if that is right. In cross_val_score, route it with set_score_request.",
            ),
        )
        warn_of(problem)


def warn_of_values(
    state: ModelState,
    targets: Targets,
    predictand: Predictand,
    mu: Floats,
    values: Floats,
) -> None:
    """Both arrays have each target's numbers in turn."""
    if not len(mu) or (predictand.is_linear and predictand.link is not state.fitted.model.link):
        return  # the link's own scale has no observations to compare with
    mu, values = (each.reshape(len(targets.points), -1) for each in (mu, values))
    for problem in value_problems(state, targets, predictand.link, mu, values):
        warn_of(problem)
