PYTHON ?= python3
# What pip is asked for. For a CPU build: make test TORCH="torch --index-url https://download.pytorch.org/whl/cpu"
TORCH ?= torch
BIN := .venv/bin

.PHONY: install demo test lint

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(TORCH)
	$(BIN)/pip install -e ".[dev]"
	touch $@

demo: install
	$(BIN)/torchjet demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
