"""The form of inference that some rows need."""

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._inference.base import Inference
from mralp._inference.collection import gaussian_collection
from mralp._inference.exact import ExactConditioning
from mralp._inference.posterior import GaussianPosterior
from mralp._inference.propagation import Propagation
from mralp._model.model import Model


def inference_for(model: Model, observed: Sample, threads: int) -> Inference:
    """It has no solver yet."""
    if isinstance(observed, CollectionSample):
        rows, log_jacobian = gaussian_collection(model, observed)
        return ExactConditioning(model, rows, log_jacobian, threads)
    form = Propagation if model.family.needs_sites(observed.censored) else ExactConditioning
    return form(model, model.gaussian(observed), model.log_jacobian(observed), threads)


def inference_at(
    posterior: GaussianPosterior, model: Model, observed: Sample, threads: int
) -> Inference:
    """It goes on from a posterior of the same model and rows."""
    likelihood = posterior.likelihood
    if not model.family.needs_sites(observed.censored):
        return ExactConditioning(model, posterior.sample, posterior.offset, threads, likelihood)
    anchor = posterior.sample.error_variances(posterior.nugget)
    start = posterior.cavities(threads)._replace(anchor=anchor)
    rows = model.gaussian(observed)
    return Propagation(model, rows, model.log_jacobian(observed), threads, likelihood, start)
