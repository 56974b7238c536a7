"""One likelihood at equal loss against a tuned Vecchia, at 100,000 rows on one thread.

No exact value is known at this size. So the best value of any method, plus 1, stands for no loss.
"""

import argparse

import numpy as np
from benchmarks.lattices import LATTICES
from benchmarks.peer import clock, evaluator
from benchmarks.rival import Rival

NEIGHBOURS = (5, 10, 20, 30, 45, 70, 100)


def time_for(loss: float, losses: np.ndarray, seconds: np.ndarray) -> float:
    """Vecchia's, interpolated in logarithms and never extrapolated."""
    falling = np.minimum.accumulate(np.log(losses))
    return float(np.exp(np.interp(-np.log(loss), -falling, np.log(seconds))))


def race(title: str) -> float:
    case, draws = LATTICES[title]()
    rival, model = Rival(case, threads=1), case.model(draws[:, 0], threads=1)
    ours = model.log_likelihood(y=draws).mean()
    finer = case.model(draws[:, 0], "accurate").log_likelihood(y=draws).mean()
    theirs = np.array([rival.log_likelihoods(draws, count).mean() for count in NEIGHBOURS])
    zero = max(ours, finer, *theirs) + 1
    enough = np.searchsorted(np.maximum.accumulate(theirs), ours)
    counts = {*NEIGHBOURS[max(enough - 1, 0) : enough + 1], 30}
    tasks = {count: rival.evaluator(draws[:, 0], count) for count in sorted(counts)}
    seconds = clock(tasks | {"ours": evaluator(case, model)}, rounds=3)
    losses = zero - theirs[[NEIGHBOURS.index(count) for count in tasks]]
    gain = time_for(zero - ours, losses, [seconds[count] for count in tasks]) / seconds["ours"]
    cells = [(zero - ours, seconds["ours"]), (zero - theirs[NEIGHBOURS.index(30)], seconds[30])]
    text = " | ".join(f"{loss:.0f} in {1e6 * time / len(draws):.1f}" for loss, time in cells)
    print(f"| {title} | {model.solver_} | {text} | {gain:.2f} |", flush=True)
    return gain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of the cases' titles")
    only = parser.parse_args().only
    print(
        "| Loss in µs a row | Solver | balanced | 30 neighbours | Speed-up |\n|---|---|---|---|---|"
    )
    gains = [race(title) for title in LATTICES if only in title]
    print(f"\nGeometric mean {np.exp(np.log(gains).mean()):.2f}, worst {min(gains):.2f}")


if __name__ == "__main__":
    main()
