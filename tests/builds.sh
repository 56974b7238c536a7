#!/usr/bin/env bash
# Runs the tests on another build, in a copy of the checkout:
#   tests/builds.sh sanitize|no-openmp|oldest PYTHON [pytest arguments]
set -euo pipefail
kind=$1 python=$2
shift 2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$(dirname "$0")/.."
git ls-files --cached --others --exclude-standard -z | tar --null -T - -cf - | tar -C "$work" -xf -
cd "$work"

case $kind in
sanitize) export MRALP_SANITIZE=1 ;;
no-openmp) export MRALP_OPENMP=0 ;;
oldest) # each requirement at exactly the lowest version that pyproject.toml allows
    "$python" - >oldest.txt <<'PYTHON'
import tomllib
from importlib.util import find_spec

with open("pyproject.toml", "rb") as file:
    found = tomllib.load(file)
extras = found["project"]["optional-dependencies"]
wanted = found["build-system"]["requires"] + found["project"]["dependencies"]
wanted += [line for name in ("plot", "geo", "tables", "dask", "test") for line in extras[name]]
wanted += extras["cholmod"] if find_spec("sksparse") else []  # it needs SuiteSparse's headers
print(*(line.replace(">=", "==") for line in wanted), sep="\n")
PYTHON
    "$python" -m venv env
    python=$work/env/bin/python
    "$python" -m pip install --quiet --requirement oldest.txt
    # Old releases use what their own newer dependencies have deprecated.
    set -- -W ignore::DeprecationWarning "$@"
    ;;
*) echo "unknown build: $kind" >&2 && exit 2 ;;
esac

"$python" -m pip install --quiet "setuptools>=77" "Cython>=3.0.10"
"$python" setup.py --quiet build_ext --inplace >build.log 2>&1 || { cat build.log; exit 1; }
if [ "$kind" = sanitize ]; then
    LD_PRELOAD="$(cc -print-file-name=libasan.so) $(c++ -print-file-name=libstdc++.so)"
    export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc
    # The sanitizer holds freed memory back and reserves terabytes of addresses.
    set -- --capture=sys --deselect tests/test_resources.py "$@"
fi
PYTHONPATH=$work "$python" -m pytest "$@"
