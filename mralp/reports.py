"""What an estimator tells its user: warnings, a validation and a summary."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mralp._assess.folds import Folds
from mralp._assess.scores import mean_scores, row_scores
from mralp._assess.validation import from_other_folds, lone_rows
from mralp._core.arrays import Flags, Floats
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.state import ModelState
from mralp._messages import Argument, Problem, Text
from mralp._model.distributions.base import Distribution
from mralp._model.per_row import PerRow
from mralp._model.predictand import Predictand
from mralp._predict.extrapolation import value_problems
from mralp._progress import progress_bar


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
        As from `mralp.scores`. The blocked ones are weighted.
    rows : pandas.DataFrame
        For each training row: its `value`; `loo_mean` and `loo_std`; `blocked_mean` and
        `blocked_std`; its `fold`, its `distance` from the other folds, and its `weight`.
        With several fields, the index is the row and the field.
    """

    leave_one_out: dict[str, float]
    blocked: dict[str, float]
    rows: pd.DataFrame

    def __repr__(self) -> str:
        return score_table({"leave-one-out": self.leave_one_out, "blocked": self.blocked})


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


def score_table(columns: dict[str, dict[str, float]]) -> str:
    lines = [" " * 16 + "".join(f"{heading:>15}" for heading in columns)]
    for name in next(iter(columns.values())):
        lines.append(f"{name:16}" + "".join(f"{each[name]:15.4g}" for each in columns.values()))
    return "\n".join([*lines, "Lower is better, but for the coverage, which should be near 0.95."])


def warning_of(problem: str) -> ModelWarning:
    warning = ModelWarning(problem)
    warning.rows = problem.rows if isinstance(problem, Problem) else ()
    return warning


def warn_of_unpredictable(rows: Flags, others: str, outcome: str, stacklevel: int) -> None:
    if rows.any():
        warnings.warn(
            f"{rows.sum():,} row(s), first row {rows.argmax()}, cannot be predicted from {others}, "
            f"which say nothing of a covariate that they have. {outcome}",
            ModelWarning,
            stacklevel=stacklevel,
        )


def validation_of(
    fitted: Fitted, alone: Distribution, folds: Folds, threads: int, shown: bool
) -> Validation:
    """`alone` is each row from the rest, which several sets of folds can share."""
    replicates = fitted.sample.replicates
    with progress_bar(shown, "Validating", "folds") as progress:
        blocked = from_other_folds(fitted, folds, threads, progress)
    y = (responses := fitted.observed.responses).values
    table = {"value": y}
    scores = []
    for name, each, usable, weights in (
        ("loo", alone, ~lone_rows(fitted).repeat(replicates), np.ones(len(y))),
        ("blocked", blocked, True, folds.weight.repeat(replicates)),
    ):
        known = usable & np.isfinite(each.mu)
        if not known.any():
            raise ValueError("No row can be predicted from the others. Use fewer covariates.")
        mean, std = np.full((2, len(y)), np.nan)
        mean[known], std[known] = each.take(known).moments()
        table |= {f"{name}_mean": mean, f"{name}_std": std}
        scores.append(
            mean_scores(row_scores(each.take(known), responses.take(known)), weights[known])
        )
    outcome = "The scores leave them out."
    warn_of_unpredictable(
        np.isnan(table["blocked_mean"][::replicates]), "the other folds", outcome, 4
    )
    table |= {
        name: getattr(folds, name).repeat(replicates) for name in ("fold", "distance", "weight")
    }
    rows = pd.DataFrame(table)
    if replicates > 1:
        rows.index = pd.MultiIndex.from_product(
            [range(fitted.sample.size), range(replicates)], names=["row", "field"]
        )
    return Validation(scores[0], scores[1], rows)


def warn_of_missing_effort(fitted: Fitted, per_row: PerRow) -> None:
    family = fitted.model.family
    effort = fitted.observed.effort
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
        warnings.warn(warning_of(problem), stacklevel=3)


def warn_of_values(
    state: ModelState,
    targets: Targets,
    predictand: Predictand,
    mu: Floats,
    values: Floats,
    stacklevel: int,
) -> None:
    """Both arrays have each target's numbers in turn."""
    if not len(mu) or (predictand.is_linear and predictand.link is not state.fitted.model.link):
        return  # the link's own scale has no observations to compare with
    mu, values = (each.reshape(len(targets.points), -1) for each in (mu, values))
    for problem in value_problems(state, targets, predictand.link, mu, values):
        warnings.warn(warning_of(problem), stacklevel=stacklevel)
