# Each target sets up its own environment, from the python3 on the PATH or from PYTHON=...
PYTHON ?= python3
VENV ?= .venv-$(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
VENV := $(VENV)
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench

demo: $(VENV)/core.installed
	$(BIN)/pymc-sphere demo

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites the figures in docs/performance.md. DATA=folder holds other people's data, and
# ONLY=word picks the benchmarks whose command has that word.
bench: $(VENV)/dev.installed
	$(BIN)/python benchmarks/update_page.py $(if $(DATA),--data "$(DATA)") $(ONLY)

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
