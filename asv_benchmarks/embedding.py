"""The likelihood inside JAX and PyMC: its cost, its posterior, and how far its plan serves."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import pymc as pm
from benchmarks.cases import uniform
from benchmarks.peer import timed
from numpyro.diagnostics import effective_sample_size
from scipy.spatial.distance import cdist

import mralp

NAMES = "variance", "length_scale", "nugget"
TRUTH = 1.0, 0.1, 0.1  # also the medians of the priors, whose logarithms have a std of one


def _problem(rows: int) -> tuple[np.ndarray, np.ndarray, Any]:
    X, kernel = uniform(rows), mralp.Matern(variance=TRUTH[0], length_scale=TRUTH[1])
    y = mralp.simulate(X, kernel, nugget=TRUTH[2], approximation="accurate", random_state=0)
    return X, y, mralp.GaussianProcess(trend=None).fit(X, y)


def _pymc_gradient(likelihood: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
    """What NUTS calls at each step, as a function of the logarithms."""
    with pm.Model() as model:
        priors = zip(NAMES, np.log(TRUTH), strict=True)
        likelihood(**{name: pm.LogNormal(name, centre, 1) for name, centre in priors})
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return function


def _lent_to_pymc(gp: Any) -> Callable[[np.ndarray], Any]:
    return _pymc_gradient(lambda **x: pm.Potential("field", mralp.pymc.log_likelihood(gp, **x)))


def _in_turns(contenders: dict[str, Callable[..., Any]], turns: int) -> dict[str, float]:
    """The median seconds of a call at new parameters. The first turn compiles."""
    rng, seconds = np.random.default_rng(0), []
    for _ in range(turns + 1):
        logs = np.log(TRUTH) + 0.01 * rng.standard_normal((len(contenders), 3))
        seconds.append([timed(*pair)[1] for pair in zip(contenders.values(), logs, strict=True)])
    return dict(zip(contenders, np.median(seconds[1:], axis=0), strict=True))


def overhead() -> None:
    gp = _problem(20_000)[2]

    def direct(logs: np.ndarray) -> Any:
        variance, length, nugget = np.exp(logs)
        kernel = mralp.Matern(variance=variance, length_scale=length)
        return gp.log_likelihood(kernel, nugget, return_gradient=True)

    @jax.jit
    @jax.value_and_grad
    def traced(logs: Any) -> Any:
        return mralp.jax.log_likelihood(gp, **dict(zip(NAMES, jax.numpy.exp(logs), strict=True)))

    contenders = {"direct": direct, "JAX": lambda x: jax.block_until_ready(traced(x))}
    seconds = _in_turns(contenders | {"PyMC": _lent_to_pymc(gp)}, 60)
    for name, each in seconds.items():
        print(f"{name}: {1e3 * each:.1f} ms, {each / seconds['direct']:.3f} of the direct call")


def marginal() -> None:
    """Both sample one posterior, so they need the same gradients for each effective sample."""
    X, y, gp = _problem(5000)

    def dense(variance: Any, length_scale: Any, nugget: Any) -> None:
        field = pm.gp.Marginal(cov_func=variance * pm.gp.cov.Matern32(2, ls=length_scale))
        field.marginal_likelihood("y", X, y, sigma=pm.math.sqrt(nugget))

    contenders = {"ours": _lent_to_pymc(gp), "gp.Marginal": _pymc_gradient(dense)}
    ours, theirs = _in_turns(contenders, 3).values()
    print(f"a gradient: {1e3 * ours:.0f} ms against {theirs:.1f} s, {theirs / ours:.0f} times")


def _dense_posterior(X: np.ndarray, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Means and stds of the logarithms, by sums over a box far wider than the draws."""
    axes = draws.mean(axis=0) + np.linspace(-6, 6, 49)[:, None] * draws.std(axis=0)
    logs, distance = np.array(np.meshgrid(*axes.T, indexing="ij")), cdist(X, X)
    density = -((logs.T - np.log(TRUTH)).T ** 2).sum(axis=0) / 2
    variances, lengths, nuggets = np.exp(axes.T)
    for number, length in enumerate(lengths):
        h = np.sqrt(3) * distance / length
        sizes, vectors = np.linalg.eigh((1 + h) * np.exp(-h))
        spectrum = variances[:, None, None] * sizes + nuggets[:, None]
        density[:, number] -= (np.log(spectrum) + (y @ vectors) ** 2 / spectrum).sum(axis=2) / 2
    weights, logs = np.exp(density - density.max()).ravel(), logs.reshape(3, -1)
    covariance = np.cov(logs, aweights=weights, ddof=0)
    return np.array([np.average(logs, 1, weights), np.sqrt(covariance.diagonal())])


def posterior() -> None:
    X, y, gp = _problem(2000)

    def model() -> None:
        priors = zip(NAMES, map(numpyro.distributions.LogNormal, np.log(TRUTH)), strict=True)
        drawn = {name: numpyro.sample(name, prior) for name, prior in priors}
        numpyro.factor("field", mralp.jax.log_likelihood(gp, **drawn))

    nuts = numpyro.infer.NUTS(model, dense_mass=True)
    sampler = numpyro.infer.MCMC(nuts, num_warmup=300, num_samples=1500, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = np.log([sampler.get_samples()[name] for name in NAMES]).T
    for name, x, (mean, std) in zip(NAMES, draws.T, _dense_posterior(X, y, draws).T, strict=True):
        squares = (x - x.mean()) ** 2
        errors = [each.std() / np.sqrt(effective_sample_size(each[None])) for each in (x, squares)]
        print(
            f"log {name}: mean {x.mean():.4f} ± {errors[0]:.4f} (dense {mean:.4f}), "
            f"std {x.std():.4f} ± {errors[1] / (2 * x.std()):.4f} (dense {std:.4f})"
        )


def drift() -> None:
    """The loss on exact draws from changed parameters: on the first plan, and on their own."""
    X = uniform(5000)
    changes = {"none": (1, 1, 1), "length / 4": (0.25, 0.25, 1), "length / 2": (0.5, 0.5, 1)}
    changes |= {"length * 4": (4, 4, 1), "nugget / 100": (1, 1, 0.01), "nugget / 10": (1, 1, 0.1)}
    changes |= {"nugget * 10": (1, 1, 10), "4 to 1": (2, 0.5, 1)}
    for nu in (0.5, 1.5):
        first = None
        for name, (along, across, noise) in changes.items():
            kernel = mralp.Matern(nu, variance=1, length_scale=(0.1 * along, 0.1 * across))
            settings = {"nugget": 0.1 * noise, "approximation": "exact"}
            draws = mralp.simulate(X, kernel, n_samples=32, random_state=0, **settings)
            model = mralp.GaussianProcess(kernel, optimize=False, trend=None, **settings)
            exact = model.fit(X, draws[:, 0]).log_likelihood(y=draws)
            own = model.set_params(approximation="balanced").fit(X, draws[:, 0])
            first = first or own
            values = (gp.log_likelihood(kernel, 0.1 * noise, draws) for gp in (first, own))
            print(f"nu {nu}, {name}:", *(f"{np.mean(exact - each):.1f}" for each in values))


def main() -> None:
    tasks = {task.__name__: task for task in (overhead, marginal, posterior, drift)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(tasks), default=list(tasks))
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().tasks:
        tasks[name]()


if __name__ == "__main__":
    main()
