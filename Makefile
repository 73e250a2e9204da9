PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/pccdsl fit examples/diagnostic.pcc examples/diagnostic.csv

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -rfEs

test-all: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -rfEs --slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed-dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/effects_speed.py
	$(BIN)/python benchmarks/corners.py
	$(BIN)/python benchmarks/probit_speed.py
	$(BIN)/python benchmarks/shards.py
