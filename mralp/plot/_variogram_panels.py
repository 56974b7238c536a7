"""Empirical and fitted variograms on given axes. The report draws them too."""

from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._io.pictures import distance_label, label
from mralp._predict.points import draws
from mralp._solver.covariance import Covariance, to_frame
from mralp.empirical import Variogram, binned
from mralp.plot._cross import Binning, ResponseResiduals

_MOST_PAIRS = 200_000  # in a bin
_PAIRS_OF_ALL_PANELS = 1_200_000


class View(NamedTuple):
    """The rows and the field, stretched so that the main term is the same in all directions."""

    points: Floats
    field: Covariance
    edges: Floats  # of the bins
    distance_label: str

    @staticmethod
    def of(field: Covariance, state: ModelState, bins: int, max_distance: float | None) -> "View":
        field = field.typical
        main = max(field.outline.terms, key=lambda term: term.directional * term.variance)
        frame = main.metric / np.linalg.norm(main.metric[0])
        points = to_frame(state.fitted.sample.unlabelled, frame)
        field = field.in_frame(frame)
        reach = float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0
        reach = min(reach, 6 * max(term.length_scale for term in field.outline.terms))
        reach = reach if max_distance is None else checks.number("max_distance", max_distance)
        edges = np.linspace(0, reach, checks.count("bins", bins) + 1)
        along = " along the first axis" if main.directional else ""
        return View(points, field, edges, distance_label(state) + along)

    @property
    def distances(self) -> Floats:
        """Those of a curve."""
        return np.linspace(0, self.edges[-1], 200)

    def rises(self, rng: np.random.Generator) -> Floats:
        """Each addend's semivariances at those distances, averaged over the directions."""
        directions = rng.standard_normal((64, self.points.shape[1]))
        directions /= np.linalg.norm(directions, axis=1)[:, None]
        lags = np.multiply.outer(self.distances, directions)
        origin = 0 * lags[:, :1]
        addends = self.field.addends
        return np.array([each.variance - each(origin, lags).mean(axis=(1, 2)) for each in addends])

    def show(self, ax: Any, empirical: Variogram, name: str, curve: Floats) -> Any:
        ax.plot(empirical.distance, empirical.semivariance, "o", label=name)
        ax.plot(self.distances, curve, label="model")
        ax.set_xlim(0, self.edges[-1])
        return ax


def show_variogram(state: ModelState, view: View, ax: Any, threads: int) -> Any:
    rng = np.random.default_rng(0)
    values, errors, name = detrended(state.fitted, rng, threads)
    empirical = binned(view.points, values, view.edges, _MOST_PAIRS, rng, errors - errors.mean())
    curve = errors.mean() + view.rises(rng).sum(axis=0)
    view.show(ax, empirical, name, curve).set_ylim(0, None)
    ax.legend()
    return label(ax, view.distance_label, "semivariance", "Variogram")


def show_cross_variograms(
    whole: CokrigedState, view: View, panels: dict[tuple[int, int], Any], threads: int
) -> None:
    """The axes are by pairs of responses, with the later one first."""
    names = [whole.metadata.of_response(name).modelled for name in whole.names]
    rng = np.random.default_rng(0)
    residuals = ResponseResiduals.of(whole, rng, threads)
    matrices = whole.matrices()
    tables = np.array([matrices[term] for term in whole.fitted.model.field.addends])
    shares = view.rises(rng) / [[addend.variance] for addend in view.field.addends]
    max_pairs = min(_MOST_PAIRS, _PAIRS_OF_ALL_PANELS // len(panels))
    binning = Binning(view.points, view.edges, max_pairs, rng)
    for (row, column), ax in panels.items():
        nugget = residuals.nugget[row, column]
        title = names[column]
        quantity = "semivariance"
        if row == column:
            empirical = residuals.direct(row, binning)
        elif residuals.share_enough(row, column):
            empirical = residuals.cross(row, column, binning)
            quantity = "cross semivariance"
        else:
            sill = nugget + tables[:, row, column].sum()
            empirical = residuals.from_covariance(row, column, sill, binning)
            quantity = "sill - cross covariance"
        view.show(ax, empirical, residuals.name, nugget + tables[:, row, column] @ shares)
        if row == column:
            ax.set_ylim(0, None)
        else:
            ax.axhline(0, color="0.3", linewidth=1)
            title += f" and {names[row]}"
        label(ax, view.distance_label, quantity, title)
    panels[0, 0].legend()


def detrended(fitted: Fitted, rng: np.random.Generator, threads: int) -> tuple[Floats, Floats, str]:
    """The first field's values that a variogram is of, their error variances, and what they are."""
    sample = fitted.sample
    name = "data"
    shown = sample.values
    errors = sample.error_variances(fitted.nugget)
    trend = sample.least_squares + fitted.posterior.evaluation(threads, keep=False).trend
    if fitted.has_sites:
        here = fitted.on_one_machine("A variogram")
        errors = 0 * errors
        name = "a draw, given the data"
        shown = draws(here, Targets(sample.points, sample.basis), 1, rng, threads)
    return shown[:, 0] - sample.basis @ trend[:, 0], errors, name
