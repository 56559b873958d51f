PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e

.PHONY: benchmark test test-slow survey interop lint docs figures speed

benchmark: .venv/core
	@$(BIN)/dos-power benchmark

test: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow and not survey"

test-slow: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "slow and not survey"

survey: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -rP --show-capture=stdout -m survey

interop: .venv/interop
	$(BIN)/pytest -q -n auto --maxprocesses 4 tests/interop/test_libraries.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	$(BIN)/mkdocs build --strict

figures: .venv/dev
	DOS_POWER_SLOW_DOCS=1 $(BIN)/pytest -q tests/test_docs.py -k 'prints and (jammers or networks)'

speed: .venv/core
	$(BIN)/python scripts/speed.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	@touch $@ .venv/core

.venv/docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	@touch $@ .venv/core

.venv/interop: .venv/dev
	$(INSTALL) '.[dev,interop]'
	@touch $@
