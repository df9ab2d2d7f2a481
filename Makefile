PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# CuPy and NVRTC compile the kernels with no GPU. They exist only for Linux, and must not join another CuPy.
NVRTC = $(shell [ "$$(uname)" = Linux ] && ! $(BIN)/python -m pip list 2>/dev/null | grep -q cupy-cuda13 && echo ,nvrtc)

.PHONY: demo test lint

demo: $(VENV)/.demo
	$(BIN)/gpuchisel demo --overwrite

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test$(NVRTC)]"
	touch $@

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install --quiet --editable ".[lint]"
	touch $@
