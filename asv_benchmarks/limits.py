"""Fails if a figure of the asv suite is over its limit. asv itself only compares two commits."""

import argparse
import multiprocessing
import resource
import sys
from collections.abc import Iterator

from benchmarks import stages

# A little above what is measured, or the floor where that is less.
ACCURACY = {
    "default": {"likelihood": 1.0, "gradient": 0.35, "fit": 0.05, "prediction": 0.013},
    "paper": {"likelihood": 145, "gradient": 140, "fit": 50, "prediction": 0.125},
}
TIME_OVER_GPBOOST, CASE_2_GIB = 1.0, 1.0


def _case_2_gib() -> float:
    stages.peakmem_paper_case_2_at_120_000()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def figures(timed: bool) -> Iterator[tuple[str, float, float]]:
    """Each with its name and its limit."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield "GiB for the paper's Case 2", pool.apply(_case_2_gib), CASE_2_GIB
    for kind, limits in ACCURACY.items():
        accuracy = stages.Accuracy()
        accuracy.setup(kind)
        for name in sorted(limits, key="fit".__eq__):  # the fit changes the models
            yield f"{kind}, {name}", getattr(accuracy, f"track_{name}")(kind), limits[name]
    if timed:
        yield "time over GPBoost's", stages.track_time_over_gpboost_at_100_000(), TIME_OVER_GPBOOST


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--untimed", action="store_true", help="for a busy machine")
    failed = False
    for name, value, limit in figures(not parser.parse_args().untimed):
        print(f"{'ok  ' if value <= limit else 'OVER'} {name}: {value:.3g}, limit {limit:g}")
        failed |= not value <= limit
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
