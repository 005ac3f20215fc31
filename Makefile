PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-oldest lint

demo: $(VENV)/.installed
	$(BIN)/python examples/equilibrium.py

# These examples run first so that the kernels are compiled once, not by each test process.
test: $(VENV)/.installed-test
	$(BIN)/python examples/capacities.py > /dev/null
	$(BIN)/python examples/elastic_demand.py > /dev/null
	$(BIN)/python -m pytest -n 2 --dist loadfile -rs

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The least versions that setup.cfg allows, in an environment of their own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --editable ".[test]" \
		$$(sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg)
	$(VENV)-oldest/bin/python examples/capacities.py > /dev/null
	$(VENV)-oldest/bin/python -m pytest -n 2 --dist loadfile -rs
