"""The report of an automatic choice: in words, and as a table."""

import math
import textwrap
from dataclasses import asdict

import pandas as pd

from mralp._assess.validation import gain_over
from mralp._select.stepwise import StepwiseSelection

_SCORES = ("mae", "rmse", "crps", "log_score", "interval_score", "coverage")


def results_of(selection: StepwiseSelection) -> pd.DataFrame:
    winner = [trial for trial in selection.trials if trial.accepted][-1]
    return pd.DataFrame(
        {
            name: "none" if value is None else value
            for name, value in asdict(trial.candidate).items()
        }
        | {name: trial.scores.get(name, math.nan) for name in _SCORES}
        | {
            "gain": trial.gain,
            "gain_error": trial.error,
            "kept": trial.accepted,
            "best": trial is winner,
            "seconds": trial.seconds,
            "remark": trial.remark,
        }
        for trial in selection.trials
    )


def describe_choice(selection: StepwiseSelection) -> str:
    safe, *steps = (trial for trial in selection.trials if trial.accepted)
    winner = steps[-1] if steps else safe
    text = f"Chosen from {len(selection.trials)} candidate(s): {winner.candidate.describe()}."
    if not safe.scores:
        return _wrapped(f"{text} That is the safe choice, as there are {safe.remark}.")
    text += (
        " Each was scored by its CRPS on blocks of rows that were left out, where the winner's 95% "
        f"intervals cover {winner.scores['coverage']:.0%}."
    )
    if not steps:
        return _wrapped(f"{text} That is the safe choice, and no other was clearly better.")
    gain, error = gain_over(safe.losses, winner.losses, selection.folds)
    text += (
        f" Against the safe choice ({safe.candidate.describe()}) the winner {_margin(gain, error)}."
    )
    lines = [_wrapped(text)]
    for before, step in zip([safe, *steps], steps, strict=False):
        why = "" if step.is_clear else ", and fits the rows far better"
        change = step.candidate.describe(apart_from=before.candidate)
        lines.append(_wrapped(f"- With {change}, it {_margin(step.gain, step.error)}{why}.", "  "))
    return "\n".join(lines)


def _margin(gain: float, error: float) -> str:
    return f"errs {abs(gain):.1%} {'less' if gain >= 0 else 'more'} (± {error:.1%})"


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent)
