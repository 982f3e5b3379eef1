PYTHON ?= python3
PORT ?= 8000
TESTS ?= --numprocesses auto --maxprocesses 4 --dist worksteal
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable
TEST_TOOLS := tests/provider/node_modules tests/generators/node_modules tests/generators/.venv/installed

.PHONY: run test test-lowest lint docs openapi lock

run: .venv/installed
	$(BIN)/caraway serve --demo --port $(PORT)

test: .venv/installed-for-development $(TEST_TOOLS)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# On demand, and needs uv. The direct dependencies are the oldest that pyproject.toml allows, and the rest the newest.
test-lowest:
	uv venv --quiet --clear --python 3.11 .venv-lowest
	uv pip compile --quiet --python .venv-lowest --resolution lowest-direct --extra dask --only-binary :all: \
		pyproject.toml --output-file .venv-lowest/lowest.txt
	uv pip install --quiet --python .venv-lowest --constraint .venv-lowest/lowest.txt --editable '.[test]'
	.venv-lowest/bin/pytest $(TESTS)

lint: .venv/installed-for-development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A warning, such as of a broken link, fails the build.
docs: .venv/installed-for-development
	$(BIN)/sphinx-build --quiet --fail-on-warning --nitpicky --fresh-env --doctree-dir build/doctrees docs build/manual
	@echo "The manual is at build/manual/index.html"

openapi: .venv/installed-for-development
	$(BIN)/python openapi/generate.py

# Needs uv.
lock:
	uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate \
		pyproject.toml --output-file requirements.lock
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		tests/generators/requirements.in --output-file tests/generators/requirements.lock

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Caraway needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml requirements.lock | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) .
	@touch $@

.venv/installed-for-development: pyproject.toml requirements.lock | $(BIN)/pip
	@echo "Installing into .venv, which takes a minute or two."
	$(INSTALL) '.[test,lint]'
	@touch $@ .venv/installed

# Without Node, the tests of single sign-on and of the TypeScript client skip.
tests/%/node_modules: tests/%/package-lock.json
	-@command -v npm >/dev/null && npm ci --silent --prefix tests/$*

# The generator of Python clients needs an older typer and httpx than the lock file has, so it is kept apart.
tests/generators/.venv/installed: tests/generators/requirements.lock | $(BIN)/pip
	$(BIN)/python -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	@touch $@
