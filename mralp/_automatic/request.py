"""What an automatic choice is given, and what it gives back."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._estimate.reader import SampleReader
from mralp._inference.engines.choice import engine_for
from mralp._model.families import DEFAULT_FAMILY
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow
from mralp._progress import progress_bar
from mralp._select.problem import Problem
from mralp._select.stepwise import StepwiseSelection
from mralp._solver.threads import limited_threads
from mralp._solver.workers import Workers
from mralp.approximations import resolve
from mralp.model import GaussianProcess


class Chosen(NamedTuple):
    members: list[GaussianProcess]  # the best first
    weights: Floats
    results: pd.DataFrame
    raised: list[Warning]


@dataclass(frozen=True, eq=False)
class Request:
    shared: dict[str, Any]  # the arguments that every candidate takes from the user
    family: str | None
    blend: bool
    X: Any
    y: Any
    per_row: PerRow
    targets: Any
    groups: Any

    @property
    def seed(self) -> int:
        return int(self.shared["random_state"])

    def reader(self) -> SampleReader:
        client = self.shared["client"]
        workers = None if client is None else Workers(client)
        settings = self.shared["coords"], self.shared["lonlat"], "constant", workers
        return SampleReader(*settings, family=family_of(self.family or DEFAULT_FAMILY))

    def problem(self) -> Problem:
        rows = self.X, self.y, self.per_row
        return Problem(self.reader(), *rows, self.targets, self.groups, self.seed)

    def of_rows(self, X: Any, y: Any, per_row: PerRow, rows: Any) -> "Request":
        """For other values, in some of the rows."""
        groups = None if self.groups is None else pd.Series(self.groups).to_numpy()[rows]
        return replace(self, X=X, y=y, per_row=per_row, groups=groups)

    def estimator(self, **settings: Any) -> GaussianProcess:
        return GaussianProcess(**self.shared | settings)

    def selection(self, only: tuple[str, ...] = ()) -> StepwiseSelection:
        """After its run."""
        shown = bool(self.shared["verbose"])
        with (
            limited_threads(checks.threads(self.shared["n_threads"])) as threads,
            progress_bar(shown, "Choosing", "models") as progress,
        ):
            problem = self.problem()
            engine = engine_for(resolve(self.shared["approximation"]), self.seed, threads)
            if problem.reader.family.needs_sites(problem.whole.censored):
                engine = engine.with_sites()
            engine.check(problem.whole)
            selection = StepwiseSelection(problem, self.family, self.seed, threads, progress)
            selection.run(engine.takes_sites(problem.whole), only)
            if self.blend:
                selection.try_plainer()
        return selection
