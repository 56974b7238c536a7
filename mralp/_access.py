"""The ways into a fitted estimator: its members, states and answers."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mralp import _checks as checks
from mralp._answers.base import Answers
from mralp._answers.blend import BlendAnswers
from mralp._answers.cokriged import CokrigedAnswers
from mralp._answers.hurdle import HurdleAnswers
from mralp._answers.single import SingleAnswers
from mralp._core.arrays import Floats
from mralp._estimate.fitted import Fitted
from mralp._estimate.hurdle import HurdleState
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._model.families.lookup import family_of
from mralp._solver.threads import limited_threads

Estimator = Any  # a Predictor, whose module imports this one


def fitted_of(model: Any) -> Any:
    """The `GaussianProcess` itself, or the one that was chosen."""
    check_is_fitted(model)
    return getattr(model, "best_estimator_", model)


def members_of(model: Estimator) -> list[Any]:
    """Of a blend, the best first; and else the one model."""
    return getattr(model, "estimators_", [fitted_of(model)])


def weights_of(model: Estimator) -> Floats:
    return np.asarray(getattr(model, "weights_", [1.0]))


def parts_of(model: Estimator) -> tuple[Any, ...]:
    """The two models of a hurdle, and else none."""
    return tuple(getattr(fitted_of(model), "parts_", ()))


def cokriged_of(model: Estimator) -> CokrigedState | None:
    """The way into a model of several responses, and else None."""
    state = getattr(fitted_of(model), "_state", None)
    if not isinstance(state, CokrigedState):
        return None
    fitted = state.fitted.current()
    return state if fitted is state.fitted else replace(state, fitted=fitted)


def state_of(model: Estimator) -> ModelState:
    """Of a model that is neither a hurdle nor of several responses."""
    if parts_of(model):
        raise ValueError(
            "A hurdle is two models, and this takes one. Use its parts_[0] for presence, and "
            "parts_[1] for the amount."
        )
    if cokriged_of(model):
        raise ValueError(
            "This takes a model of one response, and not one with multivariate=True. Fit the "
            "response that you want alone."
        )
    state: ModelState = fitted_of(model)._state
    fitted = state.fitted.current()
    return state if fitted is state.fitted else replace(state, fitted=fitted)


def states_of(model: Estimator) -> list[ModelState]:
    """Of each part of a hurdle, or of each response."""
    if whole := cokriged_of(model):
        return list(whole.parts)
    return [state_of(each) for each in parts_of(model) or [model]]


def all_states(model: Estimator) -> list[ModelState]:
    """Of every member of a blend too."""
    return [state for member in members_of(model) for state in states_of(member)]


def first_state(model: Estimator) -> ModelState:
    """For the columns, the places of all the rows, and the metadata."""
    return states_of(model)[0]


def hurdle_of(model: Any) -> HurdleState:
    presence, amount = states_of(model)
    name, table, exposure = fitted_of(model)._hurdle
    return HurdleState(family_of(name), presence, amount, table, exposure)


@contextmanager
def answers_of(model: Estimator) -> Iterator[Answers]:
    check_is_fitted(model)
    with threads_of(model) as threads:
        members = [_answers(each, threads, bool(model.verbose)) for each in members_of(model)]
        yield BlendAnswers(members, weights_of(model)) if members[1:] else members[0]


def _answers(model: Estimator, threads: int, verbose: bool) -> Answers:
    if parts_of(model):
        return HurdleAnswers(hurdle_of(model), threads, verbose)
    if whole := cokriged_of(model):
        return CokrigedAnswers(whole, threads, verbose)
    return SingleAnswers(state_of(model), threads, verbose)


def threads_of(model: Estimator) -> AbstractContextManager[int]:
    return limited_threads(checks.threads(model.n_threads))


def local_fit(model: Estimator, question: str) -> Fitted:
    return state_of(model).fitted.on_one_machine(question)
