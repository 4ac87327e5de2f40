# Each target sets up its own environment, from the python3 on the PATH or from PYTHON=...
PYTHON ?= python3
VENV ?= .venv-$(shell "$(PYTHON)" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
VENV := $(VENV)
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-slow test-lowest lint docs bench

demo: $(VENV)/core.installed
	$(BIN)/pymc-sphere demo

test: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal

test-slow: $(VENV)/dev.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

# The tests, with every lower bound in pyproject.toml installed exactly. ARGS=... goes to pytest.
test-lowest: $(LOWEST)/lowest.installed
	$(LOWEST)/bin/python -m pytest $(ARGS)

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Tests the manual's examples, and builds it in site/. PYMC_SPHERE_SMALL=1 shrinks the lessons.
# The other variable hides the theme's notice about its successor.
docs: $(VENV)/docs.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m snippets tests/test_docs.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Rewrites the tables in docs/methods/performance.md and accuracy.md. DATA=folder holds other
# people's data, and ONLY=word picks the benchmarks whose command has that word.
bench: $(VENV)/dev.installed
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks.update_page $(if $(DATA),--data "$(DATA)") $(ONLY)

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

$(VENV)/docs.installed: $(VENV)/dev.installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

$(LOWEST)/lowest.installed: pyproject.toml
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' || \
		{ echo "The lowest versions need Python 3.11. Name it: make PYTHON=python3.11"; exit 1; }
	"$(PYTHON)" -m venv $(LOWEST)
	grep -oE '"[^" ]+>=[^",;]+' pyproject.toml | sed -E 's/"//; s/(\[.*\])?>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[dev]'
	touch $@
