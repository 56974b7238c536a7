import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mralp


def test_scores_match_their_definitions():
    y, mean, std = np.array([0.3, -4.0, 2.0]), np.array([0.0, 1.0, 0.5]), np.array([1.0, 2.0, 0.5])

    def crps(value, law):
        below = quad(lambda x: law.cdf(x) ** 2, -np.inf, value)[0]
        return below + quad(lambda x: law.sf(x) ** 2, value, np.inf)[0]

    low, high = norm.interval(0.95, mean, std)
    expected = {
        "mae": 6.8 / 3,
        "rmse": np.sqrt(27.34 / 3),
        "crps": np.mean([crps(v, norm(m, s)) for v, m, s in zip(y, mean, std, strict=True)]),
        "log_score": -norm.logpdf(y, mean, std).mean(),
        "interval_score": np.mean(high - low) + 40 * (low[1] - y[1] + y[2] - high[2]) / 3,
        "coverage": 1 / 3,
    }
    assert mralp.scores(y, mean, std) == pytest.approx(expected)


@pytest.mark.parametrize(("std", "message"), [([1, 0], "include_nugget"), ([1], "one shape")])
def test_bad_scores(std, message):
    with pytest.raises(ValueError, match=message):
        mralp.scores([1, 2], [1, 2], std)
