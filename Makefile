PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal
# As an ordinary install does, for where Python is told not to write it.
BYTECODE = $(BIN)/python -m compileall -q build/__editable__*
# A strict editable install links each file, so it is redone when a folder gains or loses one.
FOLDERS = $(shell find suite instances verifiers baselines report -type d -not -name __pycache__)

.PHONY: demo test test-slow lint benchmark

demo: .venv/installed
	$(BIN)/gcnbench run demo --out runs/demo

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p gcnbench
	$(BIN)/mypy examples/*.py vnncomp/generate_properties.py
	$(BIN)/mypy vnncomp/box/generate_properties.py

benchmark: .venv/installed-dev
	$(BIN)/pytest tests/benchmarks --benchmark-only -s

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/python
	$(INSTALL) .
	$(BYTECODE)
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt $(FOLDERS) | $(BIN)/python
	$(INSTALL) ".[dev,marabou,pyg,dask]"
	$(BYTECODE)
	touch $@ .venv/installed
