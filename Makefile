PYTHON ?= python3
VENV := .venv
CONSTRAINTS := constraints.txt
HOME_ASSISTANT := 2025.4.4
BENCHMARK_HIGHS := 1.16.0
HASS := $(VENV)-hass-$(HOME_ASSISTANT)
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest

.PHONY: demo cluster live test test-slow test-docker test-home-assistant test-lowest test-newest lint benchmark clean

demo: $(VENV)/.product
	$(BIN)/gridpact demo

# The demo again, in containers. OPTIONS go to `gridpact compose`.
cluster: $(VENV)/.product
	@GRIDPACT=$(BIN)/gridpact deploy/demo gridpact-demo/cluster $(OPTIONS)

# A day planned, steered and settled by simulated homes. OPTIONS go to `gridpact live-demo`.
live: $(VENV)/.product
	@$(BIN)/gridpact live-demo $(OPTIONS)

# The docker tests stay selected so that they show as skipped, with the reason.
test: $(VENV)/.dev
	$(PYTEST) -n 2 -m "not slow and not browser" $(OPTIONS)

test-slow: $(VENV)/.dev
	$(PYTEST) -n 2 -m "(slow or browser) and not docker"

test-docker: $(VENV)/.dev
	$(PYTEST) -m docker $(OPTIONS)

# Discovery and the blueprint in a real Home Assistant. HASS_PYTHON must suit its version.
test-home-assistant: $(VENV)/.dev $(HASS)/.installed
	HOME_ASSISTANT_PYTHON=$(abspath $(HASS))/bin/python $(PYTEST) tests/deploy/home_assistant $(OPTIONS)

# The quick suite again, with every library at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)-lowest/lowest.txt
	$(MAKE) test VENV=$(VENV)-lowest CONSTRAINTS=$(VENV)-lowest/lowest.txt

# And on the newest Python of this machine.
test-newest:
	$(MAKE) test VENV=$(VENV)-newest PYTHON="$$(.ci/newest-python)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# In an environment of its own: PyPSA brings libraries that would change how pandas behaves in the tests.
# HiGHS's extras hold its interior-point method, and must be of its own version.
benchmark: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)-bench
	$(VENV)-bench/bin/python -m pip install --quiet -c $(CONSTRAINTS) -e ".[bench]"
	$(VENV)-bench/bin/python -m pip install --quiet "highspy[extras]==$(BENCHMARK_HIGHS)"
	$(VENV)-bench/bin/python benchmarks/compare.py $(OPTIONS)

clean:
	rm -rf $(VENV) $(VENV)-* build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridpact needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# Its integrations name their own libraries, and MQTT imports the supervisor's.
$(HASS)/.installed:
	$(or $(HASS_PYTHON),"$$(.ci/newest-python)") -m venv --clear $(HASS)
	$(HASS)/bin/python -m pip install --quiet --no-compile homeassistant==$(HOME_ASSISTANT)
	grep -ohE '[a-z-]+==[0-9.]+' $(foreach part,mqtt hassio,$(HASS)/lib/*/site-packages/homeassistant/components/$(part)/manifest.json) \
		| xargs $(HASS)/bin/python -m pip install --quiet --no-compile
	@touch $@

$(VENV)/.product: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c $(CONSTRAINTS) -e .
	@touch $@

$(VENV)/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c $(CONSTRAINTS) -e ".[dev]"
	@touch $@ $(VENV)/.product
