PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all test-lowest test-newest lint notebooks check-notebooks docs bench

demo: $(VENV)/.package
	$(BIN)/masked-reliability fit docs/examples/pump_station.csv --b-life 10
	$(BIN)/masked-reliability study docs/examples/study.toml

test: $(VENV)/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.dev
	$(PYTEST) $(ARGS)

test-lowest test-newest:
	.ci/wheel $(@:test-%=%)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py --write

check-notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py

# Any warning, such as one of a broken link, fails the build.
docs: $(VENV)/.dev
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees --fresh-env . build/site
	@echo "The manual is at build/site/index.html"

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/targets.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/designs.py

# Debian's Python may lack the module that puts pip in a new environment.
$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: run make PYTHON=<its path>" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV) || { rm -f $@; echo "Install Python's venv module (Debian: python3-venv)."; exit 1; }

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.package
