PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# With glibc, returning freed memory to the system and faulting it in again takes a tenth of the time.
KEEP_MEMORY := MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432
# Each worker has one core, where more threads only wait. `test-all` keeps them, for their faults.
ONE_THREAD := TF_NUM_INTRAOP_THREADS=1 OPENBLAS_NUM_THREADS=1
# The files keep the order that tests/conftest.py gives them.
PYTEST := $(KEEP_MEMORY) $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all lint docs bench clean
# Two pip runs must not write to the environment at once.
.NOTPARALLEL:

demo: $(VENV)/.installed
	$(BIN)/ddlayers demo --out out/demo

test: $(VENV)/.installed-test
	$(ONE_THREAD) $(PYTEST) -m "not slow"

test-all: $(VENV)/.installed-test
	$(PYTEST)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The PATH lets the notebooks' kernel find this environment's Python.
docs: $(VENV)/.installed-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/sphinx-build -W docs docs/_build/html

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks

# Keeps the environment, which is slow to rebuild, and results other than the demo's.
clean:
	rm -rf build dist out/demo docs/_build docs/jupyter_execute docs/tutorials
	rm -rf .mypy_cache .pytest_cache .ruff_cache
	find . -path ./$(VENV) -prune -o -name __pycache__ -type d -prune -exec rm -rf {} +

# The target is pip, so that an environment whose creation failed halfway is made again.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/pip
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@ $(VENV)/.installed
