export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export UCX_TLS ?= self,sm,tcp
BIN := .venv/bin
RANKS ?= 3

.PHONY: setup demo test paper benchmark package

setup: .venv/installed

.venv/installed: pyproject.toml scripts/setup.sh
	@sh scripts/setup.sh
	@touch $@

demo: setup
	$(BIN)/python demos/demo_square.py

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m pytest -q
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m pytest -q -p no:cacheprovider -m "not serial"

paper: setup
	$(BIN)/python demos/paper.py

benchmark: setup
	$(BIN)/python -m pip install --quiet --editable ".[peer]"
	$(BIN)/python benchmarks/run.py

package: setup
	$(BIN)/python -m pip install --quiet --editable ".[package]"
	sh scripts/check_package.sh
