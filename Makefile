PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow optimised notebooks lint docs bench-setup

demo: $(VENV)/.all
	$(BIN)/cosmiht demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 $(ARGS)

slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

optimised: $(VENV)/.dev
	OPTIMISED=1 $(BIN)/pytest -q -n 2 $(patsubst %,tests/test_%.py,threshold coding default bayes) $(ARGS)

notebooks: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m notebook

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench-setup: $(VENV)/.bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@
