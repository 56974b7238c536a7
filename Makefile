# Every target makes its own environment in .venv, and none needs root.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CORE := setup.py pyproject.toml $(wildcard $(addprefix mralp/_core/*.,pyx pxd py c))
INCLUDE := /usr/include /usr/local/include /opt/homebrew/include $(CONDA_PREFIX)/include
CHOLMOD_HEADER := $(firstword $(wildcard $(INCLUDE:%=%/suitesparse/cholmod.h)))
CHOLMOD := $(if $(CHOLMOD_HEADER),$(VENV)/.cholmod)
EXTRAS := $(VENV)/.geo $(VENV)/.tables $(VENV)/.dask
# Two test processes share the cores, so idle threads must sleep and not spin.
SHARING := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1
PLAIN := --ignore=tests/frameworks
# `make bench` compares these two commits.
BASE ?= HEAD~1
HEAD ?= HEAD

.PHONY: demo test test-slow test-samplers lint hooks docs pictures wheel sanitize no-openmp oldest fuzz race tuned_race neighbours terms cokriging automatic sweep nulls surveys figures families throughput embedding paper bench bench-smoke clean

demo: $(VENV)/.package
	$(BIN)/mralp demo

test: $(EXTRAS) $(VENV)/.test $(CHOLMOD)
	$(SHARING) $(BIN)/python -m pytest --numprocesses=2 --dist=loadfile -m "not slow" $(PLAIN)

test-slow: $(EXTRAS) $(VENV)/.test $(VENV)/.browser
	$(SHARING) $(BIN)/python -m pytest --numprocesses=2 -m slow $(PLAIN)

test-samplers: $(VENV)/.test $(VENV)/.samplers
	$(SHARING) $(BIN)/python -m pytest --numprocesses=2 --dist=loadfile tests/frameworks/test_*.py

lint: $(EXTRAS) $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

hooks: $(EXTRAS) $(VENV)/.lint
	$(BIN)/pre-commit install

docs: $(EXTRAS) $(VENV)/.docs
	$(BIN)/python docs/site/build.py

pictures: docs
	cp build/manual/source/images/*.png docs/images

# The wheel is built from the sdist. auditwheel bundles OpenMP, and tags it by the glibc it needs.
wheel: $(VENV)/.wheel
	rm -rf dist
	$(BIN)/python -m build
	PATH=$(abspath $(BIN)):$$PATH auditwheel repair --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl

sanitize no-openmp oldest: $(EXTRAS) $(VENV)/.test $(CHOLMOD)
	$(SHARING) tests/builds.sh $@ $(abspath $(BIN))/python --numprocesses=2 --dist=loadfile $(PLAIN)

fuzz: $(EXTRAS) $(VENV)/.test
	FUZZ_EXAMPLES=10000 $(SHARING) $(BIN)/python -m pytest --numprocesses=2 \
		tests/io/test_fuzz.py tests/io/test_fuzz_gis.py tests/test_properties.py

race tuned_race neighbours terms cokriging automatic sweep nulls surveys figures families throughput paper: $(EXTRAS) $(VENV)/.bench $(CHOLMOD)
	$(BIN)/python asv_benchmarks/$@.py

embedding: $(VENV)/.bench $(VENV)/.samplers
	$(BIN)/python asv_benchmarks/$@.py

bench: $(VENV)/.bench $(VENV)/.machine $(CHOLMOD)
	$(BIN)/python asv_benchmarks/limits.py
	cd asv_benchmarks && $(abspath $(BIN))/asv continuous --factor 1.2 --split $(BASE) $(HEAD)

bench-smoke: $(VENV)/.bench $(VENV)/.machine $(CHOLMOD)
	cd asv_benchmarks && $(abspath $(BIN))/asv run --python=same --quick --show-stderr --dry-run
	$(BIN)/python asv_benchmarks/paper.py --quick --prefix $(VENV)/paper

clean:
	rm -rf $(VENV) build dist *.egg-info mralp/_core/*.so asv_benchmarks/.asv

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: $(CORE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

# The requirements of one extra, without building the core again.
EXTRA = $(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb')) \
	['project']['optional-dependencies']['$(1)'], sep='\n')" > $@.txt && \
	$(BIN)/python -m pip install --quiet --requirement $@.txt

TOOLS := $(addprefix $(VENV)/.,test browser lint docs wheel bench samplers)
$(EXTRAS) $(TOOLS): $(VENV)/.%: pyproject.toml | $(VENV)/.package
	$(call EXTRA,$*)
	touch $@

$(VENV)/.cholmod: export SUITESPARSE_INCLUDE_DIR = $(dir $(CHOLMOD_HEADER))
$(VENV)/.cholmod: export SUITESPARSE_LIBRARY_DIR = $(dir $(CHOLMOD_HEADER))../../lib
$(VENV)/.cholmod: pyproject.toml | $(VENV)/.package
	$(call EXTRA,cholmod) || echo "scikit-sparse did not build: SciPy will factorise sparse leaves."
	touch $@

$(VENV)/.machine: | $(VENV)/.bench
	cd asv_benchmarks && $(abspath $(BIN))/asv machine --yes
	touch $@
