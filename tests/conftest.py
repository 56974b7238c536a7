import os

import pytest

from mralp._solver import cholesky


@pytest.fixture(params=["cholmod", "scipy"])
def sparse_solver(request, monkeypatch):
    """Runs a test with each of the two ways to factorise a tapered leaf."""
    if request.param == "scipy":
        monkeypatch.setattr(cholesky, "cholmod", lambda: None)
    elif cholesky.cholmod() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("scikit-sparse is not installed")
    return request.param
