# Every target sets up $(VENV) first, so each works in a fresh clone.
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
READY := $(VENV)/.dope-bench-ready

.PHONY: demo test test-slow families lint setup

demo: $(READY)
	$(BIN)/dope-bench run demo --output runs/demo
	$(BIN)/dope-bench report runs/demo --output runs/demo-report
	@echo
	@echo "One haystack gives no verdict. The published ones are in results/README.md, with their runs."
	@echo "For your own model: $(BIN)/dope-bench compare MODEL --length 24k"

test: $(READY)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile $(PYTEST_ARGS)

test-slow: $(READY)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 -m slow $(PYTEST_ARGS)

families: $(READY)
	$(BIN)/python -m pytest tests/engine/sweep.py $(PYTEST_ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

setup: $(READY)

$(READY): pyproject.toml constraints.txt $(wildcard autoload/*.p*)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $@
