"""The report of an automatic choice: in words, and as a table."""

import math
import textwrap
from typing import Any

import pandas as pd

from mralp._assess.validation import gain_over
from mralp._select.candidates import Candidate
from mralp._select.stepwise import StepwiseSelection
from mralp._select.trials import Outcome

_SCORES = ("mae", "rmse", "crps", "log_score", "interval_score", "coverage")
# The columns of `cv_results_` that tell how a candidate did, and not what it is.
RESULTS = (*_SCORES, "gain", "gain_error", "kept", "best", "seconds", "remark")


def results_of(selection: StepwiseSelection) -> pd.DataFrame:
    winner = selection.leaders[-1]
    return pd.DataFrame(result_of(x.candidate, x, x is winner) for x in selection.trials)


def result_of(candidate: Candidate, outcome: Outcome, is_best: bool) -> dict[str, Any]:
    """A row of `cv_results_`."""
    columns = vars(candidate) | {"terms": candidate.structure}
    del columns["separable"]
    return (
        {name: "none" if value is None else value for name, value in columns.items()}
        | {name: outcome.scores.get(name, math.nan) for name in _SCORES}
        | {
            "gain": outcome.gain,
            "gain_error": outcome.error,
            "kept": outcome.accepted,
            "best": is_best,
            "seconds": outcome.seconds,
            "remark": outcome.remark,
        }
    )


def describe_choice(selection: StepwiseSelection) -> str:
    safe, *steps = selection.leaders
    winner = steps[-1] if steps else safe
    text = f"Chosen from {len(selection.trials)} candidate(s): {winner.candidate.describe()}."
    if not safe.scores:
        return wrapped(f"{text} That is the safe choice, as there are {safe.remark}.")
    text += (
        f" Each was scored by its CRPS on {selection.judge.folds.kind} that were left out, where "
        f"the winner's 95% intervals cover {winner.scores['coverage']:.0%}."
    )
    if selection.problem.has_hidden_groups:
        text += " To have a random effect of the groups tried, add them to X as a column."
    if not steps:
        return wrapped(f"{text} That is the safe choice, and no other was clearly better.")
    gain, error = gain_over(safe.losses, winner.losses, selection.judge.folds)
    text += (
        f" Against the safe choice ({safe.candidate.describe()}) the winner {margin(gain, error)}."
    )
    lines = [wrapped(text)]
    for before, step in zip([safe, *steps], steps, strict=False):
        why = "" if step.is_clear else ", and fits the rows far better"
        if not (step.is_clear or step.is_harmless):
            why = ", but those classes cannot have a coefficient each"
        change = step.candidate.describe(apart_from=before.candidate)
        lines.append(wrapped(f"- With {change}, it {margin(step.gain, step.error)}{why}.", "  "))
    return "\n".join(lines)


def margin(gain: float, error: float) -> str:
    return f"errs {abs(gain):.1%} {'less' if gain >= 0 else 'more'} (± {error:.1%})"


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent)
