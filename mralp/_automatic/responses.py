"""The choice for several responses, of which the first is the one that is wanted.

Each gets its own transform, and the first chooses the kernel and the trend. Each further response
is then fitted beside the first, and helps if that is predicted better. Those that do not are still
in the model, but are independent of the rest, and have a field of their own.
"""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mralp import _checks as checks
from mralp._access import cokriged_of, first_state, state_of, threads_of
from mralp._assess.responses import validation
from mralp._assess.summary import aic
from mralp._assess.validation import from_other_folds, gain_over
from mralp._automatic.request import Chosen, Request
from mralp._core.arrays import Floats
from mralp._data.columns import Encoded
from mralp._data.roles import Roles
from mralp._estimate.inputs import fetched
from mralp._estimate.responses.estimation import require_supported
from mralp._estimate.responses.reader import about, read_responses
from mralp._fitting import fit_quietly
from mralp._model.per_row import PerRow
from mralp._progress import SILENT
from mralp._select.candidates import Candidate, safe_candidate
from mralp._select.code import code_of
from mralp._select.report import describe_choice, margin, result_of, results_of, wrapped
from mralp._select.trials import DECISIVE, Outcome
from mralp.kernels import Kernel, Sum
from mralp.model import GaussianProcess

_OF_THE_FIRST = (
    "transform",
    "smoothness",
    "direction",
    "smoothness_again",
    "trend",
    "structure",
    "trend_again",
)
_TWO_SCALES = "matern32+exponential"


def choose_responses(request: Request) -> Chosen:
    return _Choice(request).run()


class _Choice:
    def __init__(self, request: Request) -> None:
        reader = request.reader()
        require_supported(request.estimator(), reader.family)
        X, y, per_row = fetched(reader, request.X, request.y, request.per_row)
        self._request = replace(request, X=X, y=y, per_row=per_row, blend=False)
        layout, self._size, self._responses = read_responses(reader, X, y, per_row, None)
        self._table = layout.encode(X)
        self._transforms: list[str | None] = []
        for number, response in reversed([*enumerate(self._responses)]):
            observed = response.observed
            rows = Encoded(self._table[response.rows], layout), observed.values[:, 0]
            measured = PerRow(observed.noise, censored=observed.censored)
            own = self._request.of_rows(*rows, measured, response.rows)
            with about(response.name, response.rows):
                self._selection = own.selection(("transform",) if number else _OF_THE_FIRST)
            self._transforms.insert(0, self._selection.leaders[-1].candidate.transform)
        self._winner = self._selection.leaders[-1]
        self._settings = self._selection.settings_of(self._winner)
        self._results: list[dict[str, Any]] = []
        self._lines = [f"For {self._responses[0].name} alone: {describe_choice(self._selection)}"]
        if request.blend:
            self._lines.append("Several responses are not blended, so this is the winner alone.")

    def run(self) -> Chosen:
        candidate = self._winner.candidate
        alone = self._fitted([0], candidate, is_quick=True)
        further = range(1, len(self._responses))
        used = [0, *(number for number in further if self._helps(number, alone))]
        if len(used) > 1:
            candidate = self._with_best_kernel(used, alone)
        others = [number for number in further if number not in used]
        settings = self._side_by_side(used, others, candidate) if others else {}
        model = self._estimator([0, *further], candidate).set_params(**settings)
        request = self._request
        raised = fit_quietly(model, request.X, request.y, request.per_row)
        state = cokriged_of(model)
        assert state is not None
        state.choice = "\n".join(self._lines)
        state.code = code_of(model)
        results = results_of(self._selection).assign(responses=self._responses[0].name)
        if len(used) > 1:
            results["best"] = False
            [row for row in self._results if row["kept"]][-1]["best"] = True
        results = pd.concat([results, pd.DataFrame(self._results)], ignore_index=True)
        return Chosen([model], np.ones(1), results, raised)

    def _estimator(self, numbers: list[int], candidate: Candidate) -> GaussianProcess:
        transforms = [self._transforms[number] for number in numbers]
        own = {"kernel": candidate.kernel, "fixed": candidate.fixed, "transform": transforms[0]}
        if len(numbers) > 1:
            own |= {"multivariate": True, "transform": transforms if any(transforms) else None}
        return self._request.estimator(**self._settings | own)

    def _fitted(self, numbers: list[int], candidate: Candidate, is_quick: bool) -> GaussianProcess:
        model = self._estimator(numbers, candidate).set_params(client=None, verbose=False)
        if is_quick:
            model.set_params(approximation="fast")
        values, noise, sides = np.zeros((3, self._size, len(numbers)))
        values[:] = np.nan
        for column, number in enumerate(numbers):
            rows = self._responses[number].rows
            measured = self._responses[number].observed.responses
            values[rows, column] = measured.values
            noise[rows, column] = measured.noise
            sides[rows, column] = measured.censored
        X = self._selection.problem.encoded_for(Roles.of(candidate.kernel))
        table = self._table
        if len(numbers) == 1:
            table, values, noise, sides = table[rows], *(x[rows, 0] for x in (values, noise, sides))
        per_row = PerRow(noise if noise.any() else None, censored=sides if sides.any() else None)
        fit_quietly(model, X._replace(array=table), values, per_row)
        return model

    def _outcome(
        self, numbers: list[int], candidate: Candidate, rival: GaussianProcess
    ) -> tuple[GaussianProcess, Outcome]:
        """For the first response, with the gain over a rival on the same folds."""
        started = time.perf_counter()
        model = self._fitted(numbers, candidate, is_quick=True)
        state = cokriged_of(model)
        assert state is not None
        outcome = Outcome()
        before = Outcome()
        count = aic(state.fitted, 0.0) / 2
        outcome.evidence = model.log_likelihood_ - count * math.log(state.fitted.sample.size) / 2
        if self._request.groups is None:
            design = validation.designs_for(state, self._selection.problem.targets)[0]
        else:
            groups = checks.groups(self._request.groups, None, self._size)[0]
            design = validation.designs_of_groups(state, groups)[0]
        for each, result in ((model, outcome), (rival, before)):
            with threads_of(each) as threads:
                if joint := cokriged_of(each):
                    predicted = validation.each_from_other_folds(joint, [design], threads, SILENT)[
                        0
                    ]
                else:
                    predicted = from_other_folds(state_of(each).fitted, design.own, threads, SILENT)
            result.score(predicted, self._responses[0].observed.responses, design.own)
        if outcome.scores and before.scores:
            outcome.gain, outcome.error = gain_over(before.losses, outcome.losses, design.own)
        outcome.seconds = time.perf_counter() - started
        return model, outcome

    def _record(self, numbers: list[int], candidate: Candidate, outcome: Outcome) -> None:
        names = ", ".join(self._responses[number].name for number in numbers)
        self._results.append(result_of(candidate, outcome, False) | {"responses": names})

    def _helps(self, number: int, alone: GaussianProcess) -> bool:
        """By a clear gain; or by being surely correlated, unless the folds object."""
        model, outcome = self._outcome([0, number], self._winner.candidate, alone)
        *fields, nugget = (
            np.diag(x.diagonal()) for x in (*model.coregionalization_, model.nugget_)
        )
        with warnings.catch_warnings(action="ignore"):
            apart = model.log_likelihood(nugget=nugget, coregionalization=fields)
        is_correlated = model.log_likelihood_ - apart > DECISIVE
        outcome.accepted = outcome.is_clear or (is_correlated and outcome.is_harmless)
        self._record([0, number], self._winner.candidate, outcome)
        verdict = "so it is used" if outcome.accepted else "so it is held independent"
        name = self._responses[number].name
        line = f"- With {name}, it {margin(outcome.gain, outcome.error)}, {verdict}."
        self._lines.append(wrapped(line, "  "))
        return outcome.accepted

    def _with_best_kernel(self, used: list[int], alone: GaussianProcess) -> Candidate:
        """Responses of unlike ranges need two scales, which the first alone could not show."""
        best = self._winner.candidate
        model, outcome = self._outcome(used, best, alone)
        outcome.accepted = True
        if len(used) > 2:
            self._record(used, best, outcome)
        if best.smoothness == _TWO_SCALES or not best.is_plain:
            return best
        candidate = replace(best, smoothness=_TWO_SCALES)
        other = self._outcome(used, candidate, model)[1]
        is_likelier = other.evidence - outcome.evidence > DECISIVE
        other.accepted = other.is_clear or (is_likelier and other.is_harmless)
        self._record(used, candidate, other)
        if not other.accepted:
            return best
        change = candidate.describe(apart_from=best)
        self._lines.append(wrapped(f"- With {change}, it {margin(other.gain, other.error)}.", "  "))
        return candidate

    def _side_by_side(
        self, used: list[int], others: list[int], candidate: Candidate
    ) -> dict[str, Any]:
        """The arguments of one model that is two independent fits. They share any further terms."""
        problem = self._selection.problem
        safe = safe_candidate(problem.points, problem.space, candidate.family)
        terms, matrices = _terms_of(self._fitted(used, candidate, is_quick=False))
        apart = self._fitted(others, replace(safe, terms=candidate.terms), is_quick=False)
        (field, *_), (of_field, *shared) = _terms_of(apart)
        own = [0 * of_field] * (len(matrices) - len(shared))
        blocks = [*map(block_diag, matrices, [*own, *shared])]
        blocks.insert(-1, block_diag(0 * matrices[0], of_field))
        order = np.argsort(used + others)
        *tables, nugget = (block[np.ix_(order, order)] for block in blocks)
        kernel = Sum((*terms, field))
        return {"kernel": kernel, "coregionalization": tables, "nugget": nugget, "optimize": False}


def _terms_of(model: GaussianProcess) -> tuple[tuple[Kernel, ...], list[Floats]]:
    """With variances of one; and the matrix of each, and then that of the errors."""
    if cokriged_of(model):
        return model.kernel_._terms, [*model.coregionalization_, model.nugget_]
    fitted = first_state(model).fitted
    field = fitted.model.field
    keys = [field.variance(term) for term in range(len(field.terms))]
    kernel = field.kernel_at(fitted.values | dict.fromkeys(keys, 1.0))
    variances = [*(fitted.values[key] for key in keys), model.nugget_]
    return kernel._terms, [np.full((1, 1), variance) for variance in variances]
