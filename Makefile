# Every target sets up what it needs, in .venv. Choose a Python with: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Many long tests mostly wait for other processes, so two cores have room for three at a time.
LONG_WORKERS ?= 3

.PHONY: demo test test-long check docs benchmarks

demo: $(VENV)/.core
	$(BIN)/abcdist run examples/lotka_volterra/problem.toml --workers 2

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4

# Work stealing starts each worker in a different folder, so tests that wait run beside tests that
# compute, and a module's shared cluster is seldom started twice.
test-long: $(VENV)/.dev
	$(BIN)/pytest -m slow -n $(LONG_WORKERS) --dist worksteal --durations 20

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With ruff on the PATH, long signatures are wrapped.
docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

# The peers pin versions of their own, so they get another environment.
benchmarks:
	$(PYTHON) -m venv $(VENV)-benchmarks
	$(VENV)-benchmarks/bin/pip install -q -e '.[sbml]' -r benchmarks/requirements.txt
	$(VENV)-benchmarks/bin/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ $(VENV)/.core

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[docs]'
	touch $@ $(VENV)/.core
