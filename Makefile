PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# CuPy and NVRTC compile the kernels with no GPU. They exist only for Linux, and must not join another CuPy.
NVRTC = $(shell [ "$$(uname)" = Linux ] && ! $(BIN)/python -m pip list 2>/dev/null | grep -q cupy-cuda13 && echo ,nvrtc)

.PHONY: demo test test-lowest lint docs

demo: $(VENV)/.demo
	$(BIN)/gpuchisel demo --overwrite

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

# The core tests, on the oldest version of each dependency that pyproject.toml allows.
LOWEST := build/lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed -nE '/^dependencies/,/^]/p; /^(plot|parquet|dask) =/p' pyproject.toml | grep -oE '[a-z]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/\[.*\]//; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test]"
	$(LOWEST)/bin/python -m pytest -n auto --maxprocesses 8 --dist worksteal -m "not emulated and not gpu" \
		--ignore tests/backends/cuda --ignore tests/rig --ignore tests/test_bench.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in build/docs/. A warning or a broken link between pages is an error.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going --doctree-dir build/doctrees docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test$(NVRTC)]"
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	touch $@
