"""The section on how well the model predicts rows that it was not shown."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from scipy.special import ndtri

from mralp._answers.base import RowAnswers
from mralp._assess.folds import Folds
from mralp._assess.responses import validation as of_responses
from mralp._assess.scores import mean_scores, row_scores
from mralp._assess.validation import folds_for, lone_rows
from mralp._core.arrays import Flags, Floats
from mralp._io.pictures import label
from mralp._model.distributions.base import Distribution
from mralp._progress import SILENT
from mralp._report.markup import element, number, paragraph, table
from mralp._report.panels import Panels
from mralp._report.study import Quantity, Study, some_rows

_SCORED = 20_000  # values
_ROWS_OF_ALL_FOLDS = 1_000_000  # each fold is a pass over all the rows
_DOTS = 5000
_LEVELS = np.linspace(0, 1, 21)  # of intervals
_BINS = 10
_SCORES = {
    "mae": "Mean absolute error",
    "rmse": "Root mean square error (RMSE)",
    "crps": "Continuous ranked probability score (CRPS)",
    "brier": "Brier score",
    "log_score": "Log score",
    "coverage": "Within the 95% interval",
}


class Test(NamedTuple):
    """Values, with their predictions from other rows."""

    values: Floats
    means: Floats
    errors: Floats  # standard normal if the distributions are right
    weights: Floats
    scores: dict[str, float]
    plain: dict[str, float]  # the MAE and the RMSE of always predicting the average

    @staticmethod
    def of(quantity: Quantity, predicted: Distribution, weights: Floats) -> "Test":
        known = np.flatnonzero(np.isfinite(predicted.mu) & (weights > 0))
        if not len(known):
            raise ValueError("No row can be predicted from the others.")
        known = known[some_rows(len(known), _SCORED)]
        every = quantity.observed.responses
        rows = every.take(known)
        predicted = predicted.take(known)
        weights = weights[known]
        misses = abs(rows.values - every.values.sum() / every.effort.sum() * rows.effort)
        return Test(
            rows.values,
            predicted.moments()[0],
            predicted.quantile_residuals(rows),
            weights,
            mean_scores(row_scores(predicted, rows), weights),
            mean_scores({"mae": misses, "rmse": misses**2}, weights),
        )

    def coverage(self, level: float) -> float:
        """Counts too reach the level, as each has a random place within its own probability."""
        return float(np.average(abs(self.errors) <= ndtri(0.5 + level / 2), weights=self.weights))


class Tested(NamedTuple):
    quantity: Quantity
    near: Test  # by leave-one-out
    across: Test  # by folds
    left_out: str  # what those are, in words


def tests_of(study: Study) -> list[Tested]:
    answers = study.quick
    used = max(_ROWS_OF_ALL_FOLDS // study.state.fitted.sample.size, 1)
    if whole := study.cokriged:
        designs = [
            design._replace(fold=np.where(design.fold < used, design.fold, -1))
            for design in of_responses.designs_for(whole, None)
        ]
        alone = of_responses.each_value_from_the_rest(whole, answers.threads)
        blocked = of_responses.each_from_other_folds(whole, designs, answers.threads, SILENT)
        folds = [design.own for design in designs]
        lone = [lone_rows(part.fitted) for part in whole.parts]
    else:
        assert isinstance(answers, RowAnswers)
        first = folds_for(study.state.fitted, None, used=used).only(np.arange(used))
        folds = [first.with_fewer_scored(_SCORED, np.random.default_rng(0))]
        alone = [answers.each_from_the_rest()]
        blocked = [answers.from_other_folds(folds[0], SILENT)]
        lone = [answers.lone_rows()]
    columns = study.quantities, alone, lone, blocked, folds
    return [_tested(*each) for each in zip(*columns, strict=True)]


def _tested(
    quantity: Quantity, alone: Distribution, lone: Flags, blocked: Distribution, folds: Folds
) -> Tested:
    observed = quantity.observed
    near = Test.of(quantity, alone, np.where(lone, 0.0, 1.0).repeat(observed.replicates))
    across = Test.of(quantity, blocked, folds.weight.repeat(observed.replicates))
    return Tested(quantity, near, across, folds.kind)


def validation_section(tests: list[Tested], panels: Panels) -> Iterator[Element]:
    yield paragraph(
        "Measurements were hidden, and predicted from the rest with the covariance as fitted. "
        f"“Across gaps” hides {tests[0].left_out}, as far from the rest as the map is from the "
        "data: judge a map by that. “Beside the data” hides one value at a time. The errors "
        "include the noise of a measurement. Lower is better, but the last share should be near "
        "95%, or above it for counts."
    )
    for tested in tests:
        if len(tests) > 1:
            yield element("h3", tested.quantity.modelled)
        lines = [
            (title, *(_score_text(name, test) for test in (tested.across, tested.near)))
            for name, title in _SCORES.items()
            if name in tested.across.scores
        ]
        yield table(("Score", "Across gaps", "Beside the data"), lines)
        axes = _show_calibration(tested, panels.axes()), _show_agreement(tested, panels.axes())
        yield panels.row(list(axes))
    yield paragraph(
        "In the calibration plot, a curve below the diagonal means intervals that are too narrow, "
        "and one above it intervals that are wider than they need be."
    )


def _score_text(name: str, test: Test) -> str:
    return f"{test.scores[name]:.1%}" if name == "coverage" else number(test.scores[name], 4)


def _show_calibration(tested: Tested, ax: Any) -> Any:
    ax.axline((0, 0), slope=1, color="0.3", linewidth=1)
    curves = ("across gaps", tested.across, "-"), ("beside the data", tested.near, "--")
    for name, test, line in curves:
        shares = [100 * test.coverage(level) for level in _LEVELS]
        ax.plot(100 * _LEVELS, shares, line, label=name)
    ax.legend()
    return label(ax, "level of the interval, %", "hidden values within it, %", "Calibration")


def _show_agreement(tested: Tested, ax: Any) -> Any:
    test = tested.across
    some = some_rows(len(test.values), _DOTS)
    size = np.clip(3000 / len(some), 2, 15)
    ax.scatter(test.means[some], test.values[some], size, alpha=0.4, linewidths=0)
    bins = np.array_split(np.argsort(test.means), np.clip(len(test.values) // 15, 1, _BINS))
    x, y = ([column[rows].mean() for rows in bins] for column in (test.means, test.values))
    ax.plot(x, y, "o", color="C1", label="average of like predictions")
    ax.axline((x[0], x[0]), slope=1, color="0.3", linewidth=1)
    ax.legend(loc="upper left")
    return label(ax, "predicted", "measured", f"Across gaps: {tested.quantity.modelled}")
