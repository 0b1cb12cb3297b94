export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export UCX_TLS ?= self,sm,tcp
export PYTHONPATH := $(CURDIR)/fixtures:$(CURDIR)/demos
BIN := .venv/bin
RANKS ?= 3

.PHONY: setup demo lint check test test-long test-rest paper benchmark package

setup: .venv/installed

.venv/installed: pyproject.toml scripts/setup.sh
	@sh scripts/setup.sh
	@touch $@

demo: setup
	$(BIN)/python demos/demo_square.py

# The two groups of tests run side by side, so each has caches of its own.
LONG := XDG_CACHE_HOME=$(CURDIR)/.cache/long NUMBA_CACHE_DIR=$(CURDIR)/.cache/long
REST := XDG_CACHE_HOME=$(CURDIR)/.cache/rest NUMBA_CACHE_DIR=$(CURDIR)/.cache/rest
PYTEST := $(BIN)/python -m pytest -q -p no:cacheprovider

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(REST) $(PYTEST) -m quick

test: lint
	$(MAKE) --jobs=2 --output-sync --no-print-directory test-long test-rest
	$(LONG) $(BIN)/mpirun -n 2 $(PYTEST) -m "long and not serial"
	$(REST) $(BIN)/mpirun -n $(RANKS) $(PYTEST) -m "not long and not serial"

test-long: setup
	$(LONG) $(PYTEST) -m long

test-rest: setup
	$(REST) $(PYTEST) -m "not long"

paper: setup
	$(BIN)/python benchmarks/paper.py

benchmark: setup
	$(BIN)/python -m pip install --quiet --editable ".[peer]"
	$(BIN)/python benchmarks/run.py

package: setup
	$(BIN)/python -m pip install --quiet --editable ".[package]"
	sh scripts/check_package.sh
