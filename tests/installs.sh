#!/usr/bin/env bash
# What `make wheel` left in dist/, and a git URL, must each work outside the checkout.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env

# The wheel, with nothing on the path but the new environment, and so with no compiler.
bare() { PATH=$work/env/bin "$@"; }
bare pip install --quiet --only-binary :all: "$(echo "$repository"/dist/*manylinux*.whl)[plot]"
bare python -P "$repository/tests/installed.py" --bundled
bare python - <<'PYTHON'
import numpy as np

X = np.random.default_rng(0).uniform(0, 900, (2000, 2))
zinc = np.exp(np.sin(X / 90).prod(axis=1) + np.random.default_rng(1).normal(0, 0.1, 2000))
np.savetxt("survey.csv", np.c_[X, zinc], delimiter=",", header="east,north,zinc", comments="")
PYTHON
bare mralp fit survey.csv --coords east north --value zinc --auto -o model --report report.html
bare mralp predict model --spacing 30 -o map.png
test -s report.html -a -s map.png
echo "works: the wheel"

for package in "$repository"/dist/*.tar.gz "git+file://$repository"; do
    env/bin/pip uninstall --quiet --yes mralp
    env/bin/pip install --quiet --no-cache-dir "$package"
    env/bin/mralp --version
    env/bin/python -P "$repository/tests/installed.py"
    echo "works: $package"
done
