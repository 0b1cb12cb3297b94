export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export UCX_TLS ?= self,sm,tcp
export PYTHONPATH := $(CURDIR)/fixtures
BIN := .venv/bin
RANKS ?= 3

.PHONY: setup demo docs gallery lint check test test-long test-rest paper benchmark package

setup: .venv/installed

.venv/installed: pyproject.toml scripts/setup.sh
	@sh scripts/setup.sh
	@touch $@

demo: setup
	@echo "The flow past a cylinder, by a plain DOLFINx solver and one added line:" && echo
	@sed -n '/^def solve_and_certify/,/eqflux.certify/p' demos/demo_cylinder.py && echo
	$(BIN)/python -u demos/demo_cylinder.py

docs: setup
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/site
	@echo "Open build/site/index.html."

gallery: setup
	$(BIN)/python docs/gallery.py

# The two groups of tests run side by side, so each has caches of its own.
LONG := XDG_CACHE_HOME=$(CURDIR)/.cache/long NUMBA_CACHE_DIR=$(CURDIR)/.cache/long
REST := XDG_CACHE_HOME=$(CURDIR)/.cache/rest NUMBA_CACHE_DIR=$(CURDIR)/.cache/rest
# On two cores a third rank triples the time, so only these tests get one.
WIDE := tests/admissible tests/bounds tests/patches tests/problem/test_bad_input.py \
	tests/problem/forms/test_certify.py tests/equilibration/test_local.py tests/test_estimate.py
PYTEST := $(BIN)/python -m pytest -q -p no:cacheprovider

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(REST) $(PYTEST) -m quick

test: lint docs
	$(MAKE) --jobs=2 --output-sync --no-print-directory test-long test-rest
	$(LONG) $(BIN)/mpirun -n 2 $(PYTEST) -m "long and not serial"
	$(REST) $(BIN)/mpirun -n 2 $(PYTEST) -m "not long and not serial" $(addprefix --ignore=,$(WIDE))
	$(REST) $(BIN)/mpirun -n $(RANKS) $(PYTEST) -m "not long and not serial" $(WIDE)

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
