"""Many fields in one fit, and many small fits against scikit-learn."""

import argparse
import warnings

import numpy as np
from benchmarks.peer import timed
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_limits

import mralp


def fields(_: int) -> None:
    """100 fields of 20,000 rows against the first of them, in turns."""
    X = np.random.default_rng(0).random((20_000, 2))
    for nu, nugget in ((1.5, 0.1), (0.5, 0.02)):
        truth = mralp.Matern(nu, variance=1, length_scale=0.05)
        Y = mralp.simulate(
            X, truth, nugget=nugget, n_samples=100, random_state=0, approximation="accurate"
        )
        model = mralp.GaussianProcess(mralp.Matern(nu), n_threads=1)
        one, all_ = np.median(
            [[timed(model.fit, X, y)[1] for y in (Y[:, 0], Y)] for _ in range(5)], axis=0
        )
        print(
            f"nu {nu}, nugget {nugget}: one {one:.2f} s, all {all_:.2f} s, {all_ / one:.1f} times"
        )
        print(f"    {model.kernel_}, nugget {model.nugget_:.4f}")


def small(count: int) -> None:
    """Separate problems of 300 rows, on one thread. Both fit the same model, with a mean of zero,
    and each starts from its own defaults."""
    rng, seconds, leads = np.random.default_rng(0), np.zeros(2), []
    theirs = GaussianProcessRegressor(
        kernels.ConstantKernel() * kernels.Matern(nu=1.5) + kernels.WhiteKernel()
    )
    ours = mralp.GaussianProcess(trend=None, n_threads=1)
    for number in range(-1, count):  # the first one compiles
        X = rng.random((300, 2))
        length = rng.uniform(0.05, 0.4)
        nugget = 10 ** rng.uniform(-2, -0.5)
        y = mralp.simulate(
            X,
            mralp.Matern(variance=1, length_scale=length),
            nugget=nugget,
            random_state=rng,
            approximation="exact",
        )
        with threadpool_limits(1):
            times = [timed(model.fit, X, y)[1] for model in (ours, theirs)]
        if number >= 0:
            seconds += times
            leads.append(ours.log_likelihood_ - theirs.log_marginal_likelihood_value_)
    (mine, rival), ahead = seconds, np.mean(np.greater(leads, 0.01))
    print(f"{count} fits: {mine:.1f} s against {rival:.1f} s, {rival / mine:.1f} times as fast")
    print(f"our log-likelihood less theirs: least {min(leads):.2g}, above 0.01 in {ahead:.1%}")


def main() -> None:
    tasks = {"fields": fields, "small": small}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(tasks), default=list(tasks))
    parser.add_argument("--count", type=int, default=1000, help="of the small fits")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.tasks:
        tasks[name](options.count)


if __name__ == "__main__":
    main()
