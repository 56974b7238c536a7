"""Accuracy against time, for mralp and GPBoost: prints a table and draws a picture.

Accuracy is the log-likelihood lost against the exact model, averaged over exact draws at 10,000
points, and counted as 1 when below 1. The speed-up is the time that GPBoost's Vecchia needs
to reach our loss, over ours. It is never extrapolated beyond 5 to 60 neighbours.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmarks.cases import REAL_LAYOUTS, SIMULATED, Case, has_public_data, public_data
from benchmarks.peer import Peer, clock, evaluator
from joblib import Memory
from matplotlib.figure import Figure

import mralp

NEIGHBOURS = (5, 10, 20, 30, 60)
VIF_DRAWS = 8  # its set-up is slow, so it runs on the simulated layouts alone
PRESETS = ("fast", "balanced", "accurate")
# The draws and the peer's losses take minutes and never change. Times are always measured anew.
remember = Memory(Path(__file__).parent / ".asv" / "race", verbose=0).cache


class Result(NamedTuple):
    loss: float
    seconds: float


def paper_settings(case: Case) -> dict[str, Any]:
    """Those of the paper's simulations and of its Case 2, with its taper of 1% of the domain."""
    taper = mralp.SphericalTaper(0.01 * np.ptp(case.points, axis=0).max())
    return {
        "paper, M = 2": mralp.MRALP((2, 2), (300, 100), rank=20, taper=taper),
        "paper, M = 4": mralp.MRALP((2, 2, 8, 16), (300, 100, 50, 30), rank=10, taper=taper),
    }


@remember
def exact_draws(case: Case, count: int) -> tuple[np.ndarray, np.ndarray]:
    return case.exact_draws(count)


@remember
def peer_values(case: Case, draws: np.ndarray, neighbours: int | None, method: str) -> np.ndarray:
    peer = Peer(case, neighbours, method)
    return np.array([peer.log_likelihood(y) for y in draws.T])


def race(
    case: Case, draws: np.ndarray, reference: np.ndarray, full: bool, vif: bool
) -> dict[Any, Result]:
    """Results by the name of our approximation, by Vecchia's neighbours, and for "vif"."""
    values, contenders = {}, {}
    ours = dict(zip(PRESETS, PRESETS, strict=True)) | (paper_settings(case) if full else {})
    for name, approximation in ours.items():
        model = case.model(draws[:, 0], approximation)
        values[name], contenders[name] = model.log_likelihood(y=draws), evaluator(case, model)
    for name in (*NEIGHBOURS, *["vif"] * vif):
        settings = (None, "vif") if name == "vif" else (name, "vecchia")
        values[name] = peer_values(
            case, draws[:, :VIF_DRAWS] if name == "vif" else draws, *settings
        )
        contenders[name] = Peer(case, *settings).evaluator(draws[:, 0])
    slow = {name: contenders.pop(name) for name in ["vif"] * vif}
    return {
        name: Result(max(0.1, np.mean(reference[: len(values[name])] - values[name])), seconds)
        for name, seconds in (clock(contenders, rounds=3) | clock(slow, rounds=1)).items()
    }


def race_at_scale() -> dict[Any, Result]:
    """One real draw. No exact value is known, so Vecchia with 120 neighbours stands in for it."""
    train = public_data("heaton_simulated", "train")
    case = Case(train[["lon", "lat"]].to_numpy(), 0.5, 4 / 3, 0.05, 16.40771)
    draws = train[["temp"]].to_numpy() - 44.49105
    return race(case, draws, peer_values(case, draws, 120, "vecchia"), False, False)


def speed_up(results: dict[Any, Result], name: str, strict: bool = False) -> float:
    """`strict` lets Vecchia's loss go below 1, so that it reaches 1 with fewer neighbours."""
    losses, seconds = np.log([results[count] for count in NEIGHBOURS]).T
    losses = np.minimum.accumulate(losses if strict else np.maximum(losses, 0))
    target = np.log(max(results[name].loss, 1))
    enough = min(np.searchsorted(-losses, -target) + 1, len(losses))
    needed = np.interp(-target, -losses[:enough], seconds[:enough])
    return float(np.exp(needed) / results[name].seconds)


def row(title: str, results: dict[Any, Result]) -> str:
    cells = [f"{results[n].loss:.1f} in {1e3 * results[n].seconds:.0f}" for n in (*PRESETS, 20, 60)]
    gains = " | ".join(f"{speed_up(results, 'balanced', strict):.1f}" for strict in (False, True))
    return f"| {title} | {' | '.join(cells)} | {gains} |"


def draw(table: dict[str, dict[Any, Result]], path: str) -> None:
    figure = Figure((15, 3.3 * -(-len(table) // 5)), layout="constrained")
    series = {
        "mralp: fast, balanced, accurate": (PRESETS, "C0o-"),
        "GPBoost's Vecchia: 5 to 60 neighbours": (NEIGHBOURS, "C1s-"),
        "GPBoost's vif": (("vif",), "C2D"),
        "The paper's settings": (("paper, M = 2", "paper, M = 4"), "C3^"),
    }
    for position, (title, results) in enumerate(table.items(), 1):
        ax = figure.add_subplot(-(-len(table) // 5), 5, position, title=title)
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        for label, (names, style) in series.items():
            if names[0] in results:
                losses, seconds = np.transpose([results[name] for name in names])
                ax.loglog(seconds, np.maximum(losses, 1), style, label=label)
    figure.supxlabel("seconds for one evaluation")
    figure.supylabel("log-likelihood lost")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--draws", type=int, default=32)
    parser.add_argument("--presets-only", action="store_true", help="without vif and the paper")
    parser.add_argument("-o", "--output", default="mralp-race.png")
    options = parser.parse_args()
    if not has_public_data():
        print("MRALP_DATA is not set, so the real layouts are left out.")

    print("Loss in milliseconds\n")
    print(
        f"| Case | {' | '.join(PRESETS)} | GPBoost 20 | GPBoost 60 | Speed-up | Strict |\n"
        + "|---" * 8
        + "|"
    )
    table = {}
    for title, make in (SIMULATED | (REAL_LAYOUTS if has_public_data() else {})).items():
        case = make(options.size)
        full = not options.presets_only
        table[title] = race(
            case, *exact_draws(case, options.draws), full, full and title in SIMULATED
        )
        print(row(title, table[title]), flush=True)
    gains = {name: [speed_up(results, name) for results in table.values()] for name in PRESETS}
    gains["balanced, strict"] = [speed_up(results, "balanced", True) for results in table.values()]
    if has_public_data() and options.size >= 10_000:
        title = "Heaton, n = 105,569"
        table[title] = race_at_scale()
        print(row(title, table[title]))
    for name, each in gains.items():
        mean = np.exp(np.log(each).mean())
        print(f"\nSpeed-up of {name}: geometric mean {mean:.1f}, worst {min(each):.1f}", end="")
    draw(table, options.output)
    print(f"\nSaved {options.output}")


if __name__ == "__main__":
    main()
