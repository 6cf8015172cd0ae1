BIN := .venv/bin
READY := .venv/.installed-dev
# The demo needs the readers of files only when it is given one.
DEMO := .venv/.installed-$(if $(filter-out -%,$(ARGS)),local,broker)
# pip leaves the compiling to Python, which would otherwise repeat it at every start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-long lint lint-page format chaos study bench clean

demo: $(DEMO)
	$(BIN)/covstream demo $(ARGS)

test: $(READY)
	$(BIN)/pytest -m 'not slow and not long' --numprocesses=2 --dist=loadfile $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m 'slow and not long' --numprocesses=2 --dist=loadgroup $(ARGS)

test-long: $(READY)
	.ci/tools
	.ci/long-tools
	$(BIN)/pytest -m long $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-page:
	.ci/browser lint

format: $(READY)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

chaos: $(READY)
	CHAOS_FAULTS=$${CHAOS_FAULTS:-150} $(BIN)/pytest --capture=no tests/faults/test_chaos.py

bench: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.benchmarks $(ARGS)

study: $(READY)
	$(BIN)/python -m tests.study $(ARGS)

clean:
	rm -rf .venv .tools dist

.venv/.installed-%: pyproject.toml .ci/constraints.txt
	@PYTHON='$(PYTHON)' .ci/venv
	$(BIN)/pip install --quiet --no-compile --constraint .ci/constraints.txt --editable '.[$*]'
	@touch $@
