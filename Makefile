# Each target builds the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
STUDIES ?= ths iga irsd dycognet mgs conformance
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test bench weights reproduction

demo: .venv/core-installed
	$(BIN)/mimodet simulate --rx 64 --tx 32 --qam 16 --snr 8:2:16 -d lmmse -d ep --bound mf --out runs/demo

# The tests run in two processes. Idle OpenMP threads would spin on the other's core.
test: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 MIMODET_THREADS=2 $(BIN)/pytest --numprocesses 2 --dist worksteal

bench: .venv/dev-installed
	$(INSTALL) '.[bench]'
	$(BIN)/python -m benchmarks $(ONLY) $(FLAGS)

weights: .venv/dev-installed
	cd src/mimodet/detectors/learned/weights && PATH="$(CURDIR)/$(BIN):$$PATH" sh "$(CURDIR)/recipes/weights.sh"

reproduction: .venv/dev-installed
	for study in $(STUDIES); do $(BIN)/mimodet reproduce $$study --out runs/$$study || exit; done
	$(BIN)/python recipes/reproduction.py $(STUDIES:%=runs/%)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/core-installed
