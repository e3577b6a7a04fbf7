PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test checks oldest lint benchmark

demo: .venv/has-jaxlr
	$(BIN)/jaxlr grad configs/gene-expression.toml

test: .venv/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal

checks: .venv/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

oldest: .venv/has-jaxlr
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/oldest
	$(BIN)/uv pip install --quiet --python .venv/oldest --resolution lowest-direct --editable ".[cluster,plot,sbml,xlsx]"
	$(BIN)/uv pip install --quiet --python .venv/oldest ciw hypothesis markdown-it-py pytest pytest-xdist
	.venv/oldest/bin/pytest -q -n auto --dist worksteal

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
