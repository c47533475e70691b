PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest

.PHONY: demo cluster test test-slow test-docker lint benchmark clean

demo: $(VENV)/.product
	$(BIN)/gridpact demo

# The demo again, in containers. OPTIONS go to `gridpact compose`.
cluster: $(VENV)/.product
	@GRIDPACT=$(BIN)/gridpact deploy/demo gridpact-demo/cluster $(OPTIONS)

# The docker tests stay selected so that they show as skipped, with the reason.
test: $(VENV)/.dev
	$(PYTEST) -n 2 -m "not slow and not browser"

test-slow: $(VENV)/.dev
	$(PYTEST) -n 2 -m "(slow or browser) and not docker"

test-docker: $(VENV)/.dev
	$(PYTEST) -m docker $(OPTIONS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# In an environment of its own: PyPSA brings libraries that would change how pandas behaves in the tests.
benchmark: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)-bench
	$(VENV)-bench/bin/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	$(VENV)-bench/bin/python benchmarks/compare.py $(OPTIONS)

clean:
	rm -rf $(VENV) $(VENV)-bench build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridpact needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	@touch $@ $(VENV)/.product
