"""Reruns the experiments of Hirano's paper, and prints our figures beside the paper's.

"a ± b" is a mean and its Monte Carlo standard error. The paper's figure follows in brackets.
"""

import argparse

from benchmarks.cases import has_public_data
from experiments.accuracy import accuracy
from experiments.conditions import CONDITIONS, conditions
from experiments.covariance import covariance_figure
from experiments.survey import real_data
from experiments.times import against_dense, against_mra


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes: only shows that it runs")
    parser.add_argument("--prefix", default="mralp-paper", help="of the two pictures")
    options = parser.parse_args()
    shrink, repeats = (10, 2) if options.quick else (1, 10)
    for n in CONDITIONS:
        conditions(n, shrink, repeats)
    covariance_figure(3 * repeats, f"{options.prefix}-covariance.png")
    accuracy(10_000 // shrink, repeats)
    against_dense(shrink)
    against_mra(shrink)
    if has_public_data():
        real_data(1200 if options.quick else 7801, f"{options.prefix}-surfaces.png")
    else:
        print("\nMRALP_DATA is not set, so the real data are left out.")


if __name__ == "__main__":
    main()
