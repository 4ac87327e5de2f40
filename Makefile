# Each target sets up its own environment, from the python3 on the PATH or from PYTHON=...
PYTHON ?= python3
VENV ?= .venv-$(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
VENV := $(VENV)
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench

demo: $(VENV)/core.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA=file.csv takes the sites from a file instead of simulating them.
bench: $(VENV)/dev.installed
	$(BIN)/python benchmarks/sampler_speed.py $(DATA)

$(BIN)/python:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "pymc-sphere needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	"$(PYTHON)" -m venv $(VENV)

$(VENV)/core.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
