"""Tables 1 and 2: condition numbers."""

from typing import Any

import numpy as np
from scipy.linalg import cholesky

from mralp import MRA, MRALP
from mralp._access import state_of

from .common import DOMAIN, KERNELS, average, given, layout, published, table, true_covariance

# M-RA and then M-RA-lp, at ranks 5, 10 and 15, on levels 0 to 4.
CONDITIONS = {}
CONDITIONS[5000] = {
    "exponential": """0 0 0 0 .86 | 0 0 0 1.85 3.48 | 0 0 0 2.81 4.40 |
        0 0 .02 .02 .07 | .02 .08 .04 .06 .22 | .06 .12 .14 .27 .54""",
    "Gaussian": """4.72 7.64 8.22 9.24 9.48 | 9.86 12.08 15.96 16.45 14.37 |
        12.60 16.92 18.72 15.43 16.74 | 3.24 2.67 2.72 3.42 4.30 | 5.86 4.80 6.89 7.26 8.02 |
        8.20 7.00 7.69 10.22 12.26""",
}
CONDITIONS[10_000] = {
    "exponential": """0 0 0 .04 0 | 0 0 0 1.89 3.55 | 0 0 0 .10 7.18 |
        .03 .01 .04 .03 .01 | .05 .08 .04 .06 .15 | .11 .09 .11 .16 .28""",
    "Gaussian": """5.33 7.38 7.81 9.35 10.64 | 10.63 12.45 14.05 14.28 13.47 |
        14.09 17.23 18.78 15.66 17.52 | 4.38 3.42 3.58 4.84 4.86 | 6.66 5.97 4.00 7.50 7.96 |
        7.50 7.92 6.65 9.91 11.89""",
}


def log_conditions(model: Any) -> list[float]:
    """Of Φ K Φᵀ in the first region of each level."""
    plan, kernel = state_of(model).fitted.plan, model.kernel_
    panels, knots, blocks = plan.panels, [], []
    for panel in panels.region_start[[first for first, _ in plan.tree.levels[:-1]]]:
        knots.append(panels.knots[:, slice(*panels.knot_start[panel : panel + 2])].T)
        blocks.append(
            panels.phi[slice(*panels.phi_start[panel : panel + 2])].reshape(len(knots[-1]), -1)
        )
    pairs = list(zip(knots, blocks, strict=True))
    joint = np.block(
        [[p.T @ true_covariance(kernel, a, b) @ q for b, q in pairs] for a, p in pairs]
    )
    factor = cholesky(joint + 1e-12 * np.eye(len(joint)), lower=True)  # the solver's own jitter
    ends = np.cumsum([block.shape[1] for block in blocks])
    return [
        2 * np.log(np.linalg.cond(factor[a:b, a:b])) for a, b in zip([0, *ends], ends, strict=False)
    ]


def conditions(size: int, shrink: int, repeats: int) -> None:
    n = size // shrink
    methods = {f"M-RA, {r}": MRA((2,) * 5, r, domain=DOMAIN) for r in (5, 10, 15)}
    for r in (5, 10, 15):
        methods[f"M-RA-lp, {r}"] = MRALP((2,) * 5, (300, 100, 50, 30, 20), r, domain=DOMAIN)
    for title, kernel in KERNELS.items():
        rows = []
        for (name, method), theirs in zip(
            methods.items(), published(CONDITIONS[size][title]), strict=True
        ):
            models = (given(layout(n, s), np.zeros(n), kernel, method, s) for s in range(repeats))
            found = np.transpose([log_conditions(model) for model in models])
            rows.append([name, *map(average, found, [2] * 5, theirs)])
        table(
            f"Log condition numbers, {title}, n = {n:,}",
            ["Method, rank", *(f"level {m}" for m in range(5))],
            rows,
        )
