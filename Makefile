ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
# DVC runs the stages with the `python` on PATH.
ACTIVE := PATH="$$PWD/$(BIN):$$PATH"

.PHONY: setup repro test test-slow types pytest

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

repro: setup
	$(ACTIVE) $(BIN)/tgrd run

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(MAKE) --no-print-directory --jobs 2 types pytest

# Side by side, since mypy alone would leave a core idle.
types: setup
	$(BIN)/mypy

# glibc then reuses freed memory, and does not ask the system for it again.
REUSING := MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TOP_PAD_=16777216

# -rs lists each skipped test with its reason.
PYTEST := $(ACTIVE) $(REUSING) OMP_NUM_THREADS=1 $(BIN)/pytest -q -rfEs -n 2 --dist loadgroup --no-loadscope-reorder

pytest: setup
	$(PYTEST) -m "not slow"

# The tests on a real Slurm, on the make-believe GPU, and through many processes.
test-slow: setup
	$(PYTEST) -m slow
