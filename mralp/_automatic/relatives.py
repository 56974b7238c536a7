"""The choice among related families, each with the safe kernel.

The likeliest wins, after BIC's charge, unless another's CRPS is clearly lower.
"""

import math
import time
from dataclasses import replace

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp._access import answers_of, first_state, states_of
from mralp._answers.base import RowAnswers
from mralp._assess.folds import Folds, grouped_folds
from mralp._assess.summary import aic
from mralp._assess.validation import FOLDS, folds_for, gain_over
from mralp._automatic.request import Chosen, Request
from mralp._automatic.single import choose_hurdle, choose_single
from mralp._fitting import fit_quietly
from mralp._model.families import RELATIVES
from mralp._model.families.lookup import family_of
from mralp._plan.resolution import MOST_DIMENSIONS
from mralp._progress import SILENT
from mralp._select.candidates import safe_candidate
from mralp._select.judge import SCORED
from mralp._select.problem import Problem
from mralp._select.report import result_of, wrapped
from mralp._select.stepwise import FEWEST_ROWS
from mralp._select.trials import Outcome


def choose_within(request: Request) -> Chosen:
    """For a family that is named, or none."""
    is_hurdle = request.family is not None and family_of(request.family).parts
    return choose_hurdle(request) if is_hurdle else choose_single(request)


def choose_relative(request: Request) -> Chosen:
    names = RELATIVES[str(request.family)]
    problem = replace(request, family=names[0]).problem()
    if problem.y.all():  # a hurdle without zeros is its amount
        names = tuple((name, *family_of(name).parts)[-1] for name in names)
    outcomes = _Comparison(request, problem).outcomes(names)
    best = max(outcomes, key=lambda name: outcomes[name].evidence)
    best = _unless_beaten(best, outcomes)
    outcomes[best].accepted = True
    chosen = choose_within(replace(request, family=best))

    rows = [
        result_of(safe_candidate(problem.points, problem.space, name), outcome, False)
        for name, outcome in outcomes.items()
    ]
    likeliest = outcomes[best].evidence
    others = [f"{x} {outcomes[x].evidence - likeliest:+,.1f}" for x in outcomes if x != best]
    text = f"The family is {best}. In log-likelihood, after BIC's charge, the others stand at: "
    state = first_state(chosen.members[0])
    state.choice = f"{wrapped(text + (', '.join(others) or 'none applies') + '.')}\n{state.choice}"
    return chosen._replace(
        results=pd.concat([pd.DataFrame(rows), chosen.results], ignore_index=True)
    )


def _unless_beaten(likeliest: str, outcomes: dict[str, Outcome]) -> str:
    clear = [name for name, outcome in outcomes.items() if outcome.is_clear]
    return max(clear, key=lambda name: outcomes[name].gain, default=likeliest)


class _Comparison:
    def __init__(self, request: Request, problem: Problem) -> None:
        self._request = request
        self._problem = problem
        self._folds: Folds | None = None

    def outcomes(self, names: tuple[str, ...]) -> dict[str, Outcome]:
        """Of those that take these rows. Each gain is over the likeliest."""
        outcomes = {}
        for name in names:
            try:
                outcomes[name] = self._outcome(name)
            except ValueError:
                if name == names[-1] and not outcomes:
                    raise
        leader = max(outcomes.values(), key=lambda outcome: outcome.evidence)
        for each in outcomes.values():
            if each.scores and leader.scores and self._folds:
                each.gain, each.error = gain_over(leader.losses, each.losses, self._folds)
        return outcomes

    def _outcome(self, name: str) -> Outcome:
        started = time.perf_counter()
        problem = self._problem
        kernel = safe_candidate(problem.points, problem.space, name).kernel
        model = self._request.estimator(kernel=kernel, family=name, client=None, verbose=False)
        if problem.space.dimensions <= MOST_DIMENSIONS:
            model.approximation = "fast"
        fit_quietly(model, problem.encoded, *problem.values)
        count = sum(aic(state.fitted, 0.0) / 2 for state in states_of(model))
        outcome = Outcome(evidence=model.log_likelihood_ - count * math.log(problem.size) / 2)
        if problem.size < FEWEST_ROWS:
            outcome.remark = "too few rows to validate"
            return outcome
        with answers_of(model) as answers:
            assert isinstance(answers, RowAnswers)
            self._folds = self._folds or self._folds_for(answers)
            try:
                predicted = answers.from_other_folds(self._folds, SILENT)
                outcome.score(predicted, answers.observed.responses, self._folds)
            except np.linalg.LinAlgError:
                outcome.remark = "its sweeps did not settle"
        outcome.seconds = time.perf_counter() - started
        return outcome

    def _folds_for(self, answers: RowAnswers) -> Folds:
        request = self._request
        if request.groups is None:
            folds = folds_for(answers.state.fitted, self._problem.targets)
        else:
            groups = checks.groups(request.groups, None, answers.size)[0]
            folds = grouped_folds(answers.observed.points, groups, FOLDS, request.seed)
        return folds.with_fewer_scored(SCORED, np.random.default_rng(request.seed))
