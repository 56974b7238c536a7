"""One candidate's results in the selection, and the rules by which it takes the lead."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mralp._assess.folds import Folds
from mralp._assess.scores import mean_scores, row_scores
from mralp._assess.validation import gain_over
from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._estimate.estimation import Preliminary
from mralp._estimate.fitted import Fitted
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._model.distributions.base import Distribution
from mralp._model.families.sites import Cavities
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values
from mralp._select.candidates import Candidate

MANY_ROWS = 3000  # with fewer a solver is quick, and every fold is needed to tell anything
_SLACK = 4e-5  # of the log-likelihood, for each row
_SLACK_LIMITS = (0.01, 2.0)
COMPARED_ROWS = 10_000  # on which the likelihoods are compared
CLEAR = 2.0  # in standard errors
_LEAST_GAIN = 0.005  # as a share of the CRPS
DECISIVE = 8.0  # log-likelihood, beyond what BIC charges
_TOLERATED = 0.02  # what a far likelier model may lose in the gaps, if within a standard error
_WORTH_A_TRANSFORM = 0.01  # it changes what every estimate means


@dataclass(eq=False, kw_only=True)
class Outcome:
    # The log-likelihood less what BIC charges; NaN where it did not choose the parameters.
    evidence: float = math.nan
    losses: Floats = field(default_factory=lambda: np.empty(0))  # each row's CRPS, if validated
    scores: dict[str, float] = field(default_factory=dict)
    gain: float = math.nan  # over the best so far
    error: float = math.nan
    accepted: bool = False
    remark: str = ""
    seconds: float = 0.0

    def score(self, predicted: Distribution, rows: Responses, folds: Folds) -> None:
        if not (known := np.isfinite(predicted.mu)).any():
            self.remark = "no rows that the other folds can predict"
            return
        with np.errstate(over="ignore", invalid="ignore"):
            each = row_scores(predicted.take(known), rows.take(known))
            self.scores = mean_scores(each, folds.weight[known])
        self.losses = np.full(len(known), np.nan)
        self.losses[known] = np.where(np.isfinite(each["crps"]), each["crps"], np.inf)

    @property
    def is_clear(self) -> bool:
        return self.gain > max(CLEAR * self.error, _LEAST_GAIN)

    @property
    def is_harmless(self) -> bool:
        return self.gain > -min(self.error, _TOLERATED)


@dataclass(eq=False)
class Trial(Outcome):
    candidate: Candidate
    model: Model
    observed: Sample
    has_sites: bool
    is_supported: bool = False  # its further terms have all passed the screen
    values: Values = field(default_factory=dict)
    log_densities: Floats = field(default_factory=lambda: np.empty(0))  # the evidence's terms
    gaussian_rows: Sample | None = None  # the values as the field sees them, or their sites
    cavities: Cavities | None = None  # if the rows are many
    local: LocalLikelihood | None = None  # of its surfaces
    fitted: Fitted | None = None  # on a solver, until it is validated
    by_solver: bool = False  # whether that validated it, and not the neighbours
    predicted: Distribution | None = None  # of each row from the other folds

    @property
    def preliminary(self) -> Preliminary:
        model = self.model
        return Preliminary(
            model.transform, model.local_variance, self.values or None, self.cavities
        )

    @property
    def has_many_rows(self) -> bool:
        return self.observed.size > MANY_ROWS

    @property
    def slack(self) -> float:
        """In log-likelihood: how far a solver's search and sweeps may stop short."""
        return float(np.clip(_SLACK * self.observed.size, *_SLACK_LIMITS))

    def is_comparable(self, other: "Trial") -> bool:
        """By its likelihood: one may give zeros a probability, and the other a density."""
        mine = self.candidate.family, self.has_sites, self.candidate.is_plain
        return mine == (other.candidate.family, other.has_sites, other.candidate.is_plain)

    def is_far_likelier(self, other: "Trial") -> bool:
        """By Vuong's test, which a gain from a few outliers does not pass."""
        if math.isnan(self.evidence - other.evidence) or not self.is_comparable(other):
            return False
        if not len(self.log_densities):
            return self.evidence - other.evidence > DECISIVE
        spread = np.std(self.log_densities - other.log_densities) * math.sqrt(
            len(self.log_densities)
        )
        return bool(self.evidence - other.evidence > max(DECISIVE, CLEAR * spread))

    def beats(self, best: "Trial") -> bool:
        """By a clear gain in the gaps; or by a far better fit, unless the gaps object."""
        if not (self.scores and best.scores) or self.remark:
            return False
        new = self.candidate
        old = best.candidate
        sharper = best.scores["log_score"] - self.scores["log_score"]
        if new.family != old.family:  # outliers spoil the map near them, which the gaps hardly see
            is_plain = best.model.is_plain and old.rows == "all"
            return sharper > 0 and (self.is_clear or (is_plain and self.is_harmless))
        if new.is_plain != old.is_plain:
            return self.is_clear or (self.is_supported and self.is_harmless)
        if new.rows != old.rows:  # the CRPS hardly sees what such parameters lose near the data
            return self.is_clear and sharper > 0
        if new.transform != old.transform and max(self.gain, sharper / 5) < _WORTH_A_TRANSFORM:
            return False
        if not new.stationary and sharper <= 0:  # honest intervals are what surfaces are for
            return False
        # Surfaces have passed a test of likelihood of their own.
        fits_better = not new.stationary or self.is_far_likelier(best)
        return self.is_clear or (fits_better and self.is_harmless)

    def settings(self) -> dict[str, Any]:
        """The arguments of `GaussianProcess`."""
        candidate = self.candidate
        arguments = {
            name: getattr(candidate, name)
            for name in ("kernel", "trend", "transform", "stationary", "method", "family", "fixed")
        }
        if candidate.is_linked and candidate.nugget:
            arguments["nugget"] = self.values[NUGGET]
        if candidate.rows == "all":
            return arguments
        kernel = self.model.field.kernel_at(self.values)
        return arguments | {"kernel": kernel, "nugget": self.values[NUGGET], "optimize": False}


def first_among(trials: list[Trial], folds: Folds) -> Trial:
    """Of those about as good in the gaps as any: the first, unless another is far likelier."""
    leader = max(trials, key=lambda trial: trial.gain)
    close = []
    for trial in trials:
        gain, error = gain_over(trial.losses, leader.losses, folds)
        if gain <= max(error, _LEAST_GAIN / 2):
            close.append(trial)
    first = close[0]
    for trial in close[1:]:
        first = trial if trial.is_far_likelier(first) else first
    return first
