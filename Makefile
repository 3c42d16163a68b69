PYTHON ?= python3
# The development environment alone pins torch. The package declares a range.
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint bench docs packaging

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/python -m torchfspa compile
	touch $@

.venv/peers: .venv/installed
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/pip install --quiet --no-deps qpth
	touch $@

.venv/docs: .venv/installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/peers
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/docs
	$(BIN)/mkdocs build --strict

packaging:
	TORCH="$(TORCH)" PYTHON="$(PYTHON)" bash .ci/packaging
