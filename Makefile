PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test checks lint benchmark

demo: .venv/has-jaxlr
	$(BIN)/jaxlr grad configs/gene-expression.toml

test: .venv/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal

checks: .venv/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

benchmark: .venv/has-jaxlr
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group peers
	$(BIN)/python -m experiments.benchmark

.venv/has-jaxlr: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/has-tools: .venv/has-jaxlr
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@
