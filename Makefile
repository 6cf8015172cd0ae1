PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-slow test-long lint format chaos study bench clean

demo: $(READY)
	$(BIN)/covstream demo $(ARGS)

test: $(READY)
	$(BIN)/pytest -m 'not slow' --numprocesses=2 --dist=loadfile $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m 'slow and not long' $(ARGS)

test-long: $(READY)
	.ci/tools
	.ci/long-tools
	$(BIN)/pytest -m long $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

chaos: $(READY)
	CHAOS_FAULTS=$${CHAOS_FAULTS:-100} $(BIN)/pytest --capture=no tests/faults/test_chaos.py

bench: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks $(ARGS)

study: $(READY)
	$(BIN)/python -m tests.study $(ARGS)

clean:
	rm -rf .venv .tools dist

$(READY): pyproject.toml .ci/constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint .ci/constraints.txt --editable '.[dev]'
	touch $@
