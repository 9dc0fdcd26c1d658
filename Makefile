PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-slow lint reference benchmarks

demo: $(READY)
	$(BIN)/torchbandit demo

test: $(READY)
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: $(READY)
	$(BIN)/python -m tools.reference

benchmarks: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[peers]"
	$(BIN)/python -m benchmarks.classifier_lasso
	$(BIN)/python -m benchmarks.cluster_log
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.real
	$(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.live
	$(BIN)/python -m benchmarks.periods
	$(BIN)/python -m benchmarks.workers
	$(BIN)/python -m benchmarks.evaluation
	$(BIN)/python -m benchmarks.allocation
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.router
	$(BIN)/python -m benchmarks.operations
	$(BIN)/python -m benchmarks.waves

# Python compiles a module when it is first imported, and most of what pip would compile never is.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
