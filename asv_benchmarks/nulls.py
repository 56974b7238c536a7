"""What the checks and the automatic choice do where the stationary model is true.

The problems are those of sweep.py, with a fifth of their rows held out.
"""

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from sweep import problem

import mralp
from mralp._access import state_of

_FALSE_ALARMS, _CRPS = 1 / 50, 1.01
_KINDS = ("wild", "Gaussian", "uniform", "gaps", "target")


class Outcome(NamedTuple):
    alarms: list[str]
    is_flat: bool
    over_true: float  # the automatic model's CRPS, over that of the true kernel and parameters
    over_fitted: float  # and over that of the true kernel, fitted
    text: str


def outcome(seed: int) -> Outcome:
    case = problem(seed)
    held = np.random.default_rng(seed).random(len(case.y)) < 0.2
    train, test = (case.X[~held], case.y[~held]), (case.X[held], case.y[held])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", mralp.ModelWarning)
        fitted = mralp.GaussianProcess(case.blank, n_threads=1).fit(*train).evaluate(*test)["crps"]
        alarms = [kind for kind in _KINDS for each in caught if kind in str(each.message)[:60]]
        local = mralp.GaussianProcess(case.blank, stationary=False, n_threads=1).fit(*train)
        true = mralp.GaussianProcess(case.truth, nugget=case.nugget, optimize=False, n_threads=1)
        chosen = mralp.GaussianProcessCV(n_threads=1).fit(*train)
        crps, best = (model.evaluate(*test)["crps"] for model in (chosen, true.fit(*train)))
    text = f"seed {seed}: {len(train[1]):,} rows, {case.layout}, {case.truth}, nugget {case.nugget}"
    is_flat = state_of(local).fitted.model.local_variance.surfaces is None
    return Outcome(
        alarms,
        is_flat,
        crps / best,
        crps / fitted,
        f"{text}; chose {chosen.best_estimator_.kernel_}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, found = parser.parse_args(), []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for each in pool.imap(outcome, range(options.first, options.first + options.count)):
            found.append(each)
            if each.alarms or not each.is_flat or each.over_fitted > 1.05:
                print(
                    f"{each.alarms}, flat {each.is_flat}, {each.over_fitted:.2f}; {each.text}",
                    flush=True,
                )
    alarms = Counter(kind for each in found for kind in each.alarms)
    ratios = np.array([(each.over_true, each.over_fitted) for each in found])
    over_true, over_fitted = np.exp(np.log(ratios).mean(axis=0))
    print(f"Of {len(found)} fits, false alarms: {dict(alarms)}")
    print(f"stationary=False stays flat in {sum(each.is_flat for each in found)}")
    print(f"Automatic CRPS over the true model's: {over_true:.4f} (geometric mean)")
    print(
        f"Over the true kernel's, fitted: {over_fitted:.4f}, and at worst {ratios[:, 1].max():.2f}"
    )
    sys.exit(
        int(max(alarms.values(), default=0) > _FALSE_ALARMS * len(found) or over_fitted > _CRPS)
    )


if __name__ == "__main__":
    main()
