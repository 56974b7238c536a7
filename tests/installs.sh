#!/usr/bin/env bash
# A wheel, an sdist and a git URL must each give a package that works outside the checkout.
# All three are made from the last commit.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
env/bin/pip install --quiet build
git clone --quiet "$repository" source
env/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

for package in dist/*.whl dist/*.tar.gz "git+file://$repository"; do
    env/bin/pip install --quiet --no-cache-dir "$package"
    env/bin/mralp --version
    env/bin/python - <<'PYTHON'
import numpy as np

import mralp

assert "site-packages" in mralp.__file__
rng = np.random.default_rng(0)
X = rng.random((3000, 2))
field = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])
y = field + 0.1 * rng.standard_normal(3000)
for approximation in ["balanced", mralp.MRALP((4,), 60, rank=30, taper=mralp.WendlandTaper(0.1))]:
    model = mralp.GaussianProcess(approximation=approximation).fit(X[100:], y[100:])
    assert np.std(model.predict(X[:100]) - field[:100]) < 0.05
PYTHON
    echo "works: $package"
    env/bin/pip uninstall --quiet --yes mralp
done
