"""What `load` gives for a blend. It has the fitted attributes of the search that made it."""

from typing import Any

from mralp._core.arrays import Floats
from mralp.predictor import Predictor


class Blend(Predictor):
    """The weighted models that `GaussianProcessCV(blend=True)` chose, as they were saved.

    Parameters
    ----------
    n_threads, client, verbose
        As in `GaussianProcess`.

    Attributes
    ----------
    estimators_, weights_, best_estimator_
        As in `GaussianProcessCV`.
    """

    def __init__(
        self, *, n_threads: int | None = None, client: Any = None, verbose: bool = False
    ) -> None:
        self.n_threads = n_threads
        self.client = client
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> None:
        """Refuse, as a file does not hold the search."""
        raise ValueError("A loaded blend cannot be fitted. Use GaussianProcessCV(blend=True).")

    def __getstate__(self) -> dict[str, Any]:
        return dict(super().__getstate__(), client=None)


def adopt_members(model: Any, members: list[Any], weights: Floats) -> None:
    model.estimators_ = members
    model.weights_ = weights
    model.best_estimator_ = best = members[0]
    model.n_features_in_ = best.n_features_in_
    vars(model).pop("feature_names_in_", None)
    if hasattr(best, "feature_names_in_"):
        model.feature_names_in_ = best.feature_names_in_
