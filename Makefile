PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Python compiles and keeps the modules that are used, which is much quicker than pip compiling them all.
export PIP_COMPILE = false
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-oldest kernels lint docs

demo: $(VENV)/.installed
	$(BIN)/python examples/equilibrium.py

test: $(VENV)/.installed-test kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile -rs

test-all: $(VENV)/.installed-test kernels
	$(BIN)/python -m pytest -n 2 --dist loadfile -rs -m ""

# The kernels are compiled here once, and not by each test process.
kernels: $(VENV)/.installed
	$(BIN)/python examples/capacities.py > /dev/null
	$(BIN)/python examples/hydro.py > /dev/null & $(BIN)/python examples/elastic_demand.py > /dev/null && wait $$!

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The least versions that setup.cfg allows, in an environment of their own.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --editable ".[test]" \
		$$(sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg)
	$(VENV)-oldest/bin/python examples/capacities.py > /dev/null
	$(VENV)-oldest/bin/python -m pytest -n 2 --dist loadfile -rs
