PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
PEERS ?= .venv-peers
BIN := $(VENV)/bin

# Offline copies of the published data sets, where a folder of them lies beside the checkout.
ifneq ($(wildcard ../shared/data),)
export EPI_DATA_DIR ?= $(abspath ../shared/data)
endif

.PHONY: demo figures verify test test-slow test-bounds test-oldest-numba lint docs site bench clean
.DELETE_ON_ERROR:

demo: $(VENV)/installed
	@if $(BIN)/epi data fetch dpc-regions >/dev/null 2>&1; then \
	  $(BIN)/epi fit configs/piemonte_stochastic.yaml; \
	else \
	  echo "The Piemonte data cannot be had here (epi data fetch dpc-regions says why), so this fits its synthetic study."; \
	  $(BIN)/epi fit configs/synthetic_diffusion_nu2.yaml; \
	fi

figures: figures/index.html

verify:
	@$(BIN)/python -m studies verify

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m slow

# Between them, these tests run every compiled function that indexes an array.
ENGINE_TESTS := tests/compiler tests/solvers tests/likelihoods tests/rng tests/samplers tests/strata/test_twins.py \
  tests/delays/test_delayed.py tests/crossing/test_events.py tests/decisions/test_policies.py

test-bounds: $(VENV)/installed-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 -m "not slow" $(ENGINE_TESTS)

test-oldest-numba: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 -m "not slow" $(ENGINE_TESTS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/python docs/make_keys.py > docs/reference/keys.md
	rm -rf runs/docs
	$(BIN)/epi predict epi_cli/workflows/init/starter.yaml --set fit.until=49 --out runs/docs --quiet
	cp runs/docs/figures/forecast.png docs/

site: $(VENV)/installed-dev
	$(BIN)/mkdocs build

bench: $(VENV)/installed $(PEERS)/installed
	EPI_PEERS_PYTHON=$(abspath $(PEERS))/bin/python $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) $(OLDEST) $(PEERS) figures site dist .hypothesis .import_linter_cache .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("epi needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/installed

$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --editable '.[dev]' \
	  numba==$$(sed -n 's/.*"numba>=\([0-9.]*\).*/\1/p' $< | head -1)
	@touch $@

# The packages that benchmarks compare with live apart: they are no dependency.
$(PEERS)/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	@touch $@

# studies/ says which run each figure needs. Its rules add figures-STUDY and figure-STUDY-NUMBER.
ifneq ($(filter figure% verify,$(MAKECMDGOALS)),)
SOURCES := $(shell find epi_cli -type f -not -name '*.pyc')
ENGINES := $(filter-out epi_cli/report/%,$(SOURCES))
DRAWING := $(filter epi_cli/report/%,$(SOURCES)) $(wildcard studies/*.py) studies/figures/drawings.py

figures/rules.mk: $(wildcard studies/*.py studies/*/*.py configs/*.yaml) | $(VENV)/installed
	@$(BIN)/python -m studies rules

figures/index.html: studies/gallery.html.jinja
	$(BIN)/python -m studies gallery
	@echo "The gallery is $(abspath $@)"

include figures/rules.mk
endif
