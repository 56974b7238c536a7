"""What an estimator tells its user: warnings, a validation and a summary."""

from dataclasses import dataclass

import pandas as pd

from mralp._fit.misfit import Misfit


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
        lines = [f"{'':16}{'leave-one-out':>15}{'blocked':>15}"]
        for name, value in self.leave_one_out.items():
            lines.append(f"{name:16}{value:15.4g}{self.blocked[name]:15.4g}")
        return "\n".join(
            [*lines, "Lower is better, but for the coverage, which should be near 0.95."]
        )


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


def warning_of(misfit: Misfit) -> ModelWarning:
    warning = ModelWarning(f"{misfit.finding} {misfit.remedy}")
    warning.rows = misfit.rows
    return warning
