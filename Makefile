PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint docs notebooks wheel paper benchmarks

demo: $(VENV)/.base
	$(BIN)/python -m twistjax

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# FLAGS=--inplace stores the new pictures.
notebooks: $(VENV)/.dev
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute $(FLAGS)

wheel: $(VENV)/.dev
	.ci/check-wheel $(abspath $(BIN))/python

# FLAGS=--quick only checks that it runs.
paper: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper $(FLAGS)

benchmarks: $(VENV)/.peers
	for name in gains safety rejection samplers overheads scaling inference; do \
		$(BIN)/python -m benchmarks.$$name $(FLAGS) || exit 1; done
	$(BIN)/python -m benchmarks.peers --particles-python $(VENV)-particles/bin/python $(FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(INSTALL) -e . && touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[dev]' && touch $@ $(VENV)/.base

# `particles` needs NumPy below 2, so it runs apart. The copy beside JAX only supplies its data.
$(VENV)/.peers: $(VENV)/.dev
	$(INSTALL) -e '.[peers]' && $(INSTALL) --no-deps particles
	$(PYTHON) -m venv $(VENV)-particles
	$(VENV)-particles/bin/python -m pip install --quiet particles 'numpy<2' && touch $@
