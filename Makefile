# Each target sets up .venv by itself. It needs Python 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test days lint mutants docs

demo: .venv/installed
	$(BIN)/eegtrigd demo

# hwtests/ runs against the simulated rig unless it is pointed at a real one. Three processes fill
# two cores, and a fourth would starve the live tests. In this order those come early, and leave
# no process alone at the end. Compiling first saves the work in each process that a test starts.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q eegtrigd
	$(BIN)/python -c 'from eegtrigd.daemon.precompile import compile_everything as go; go()'
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder -m 'not long' \
		hwtests tests

# Study days, and sequences in the loop, in which things go wrong. `make test` has only some.
# Then the few tests that take too long for `make test`.
days: .venv/installed-dev
	EEGTRIGD_DAYS=2000 EEGTRIGD_SEQUENCES=10000 $(BIN)/pytest --numprocesses 2 \
		tests/session/test_safety_property.py tests/engine/test_safety_property.py
	$(BIN)/pytest --numprocesses 3 -m long tests

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual's tables of keys and columns are made from the code.
docs: .venv/installed
	$(BIN)/python -m eegtrigd.config.reference docs/config.md
	$(BIN)/python -m eegtrigd.record.columns docs/outputs.md

# Changes the session's code in one small way at a time, and lists the changes that no test sees.
mutants: .venv/installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[mutation]'
	$(BIN)/mutmut run
	$(BIN)/mutmut results

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed
