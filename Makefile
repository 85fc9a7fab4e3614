PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# Every call and kernel on a shared model; sizing, climbing and adapting on NumPy functions; and the
# samplers. `test-rest` runs every other test.
CORE := $(patsubst %,tests/test_%.py,every_call every_kernel planning importance panel_climb ridge_check \
	random resampling logpmf arrays space)

.PHONY: demo test test-rest test-all test-newest test-oldest lint docs notebooks wheel paper benchmarks quick

demo: $(VENV)/.base
	$(BIN)/python -m twistjax

test: $(VENV)/.dev
	$(PYTEST) $(CORE)

test-rest: $(VENV)/.dev
	$(PYTEST) $(addprefix --ignore ,$(CORE))

test-all: $(VENV)/.dev
	$(PYTEST)

# The tracing reads JAX's insides, so it is also tested on the newest JAX, which needs a newer Python.
NEWEST ?= $(lastword $(sort $(wildcard /usr/bin/python3.1[3-9] $(HOME)/.pyenv/versions/3.1[3-9]*/bin/python3)))
test-newest:
	$(or $(NEWEST),python3.13) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --upgrade jax '.[plot]' pandas pytest scipy
	$(VENV)-newest/bin/pytest -q tests/test_tracing.py tests/test_steering.py -k 'tracing or explain or (unbiased and (loops or branches or small))'
	JAX_SCAN3=1 JAX_REMAT3=1 $(VENV)-newest/bin/pytest -q tests/test_tracing.py

# Every lower bound of pyproject.toml, taken exactly.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet -e . blackjax pandas polars pyarrow pypomp pytest pytest-xdist xarray \
		$$(grep -E '^(dependencies|plot|arviz|numpyro|scoringrules) =' pyproject.toml | grep -oE '[a-z]+>=[0-9.]+' | tr '>' =)
	$(VENV)-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# FLAGS=--inplace stores the new pictures.
NOTEBOOKS ?= notebooks/*.ipynb
notebooks: $(VENV)/.dev
	ls $(NOTEBOOKS) | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute $(FLAGS)

wheel: $(VENV)/.dev
	.ci/check-wheel $(abspath $(BIN))/python

paper: $(VENV)/.dev
	$(BIN)/python -m benchmarks.paper $(FLAGS)
	$(BIN)/python -m benchmarks.tables

# Those with a table in docs/benchmarks.md, and the rest. `peers` has one too.
SHOWN := gains first_calls tolerance calls regions reactions training fitting panels posteriors weekly
OTHERS := paper killed rejection samplers overheads devices cores inference peers.published scaling
PEERS := $(BIN)/python -m benchmarks.peers --particles-python $(VENV)-particles/bin/python

benchmarks: $(VENV)/.peers
	for name in $(SHOWN); do $(BIN)/python -m benchmarks.$$name $(FLAGS) || exit 1; done
	$(PEERS) --only bootstrap $(FLAGS)
	$(BIN)/python -m benchmarks.tables

# Only checks that they run, so their code is not optimised.
quick: export JAX_DISABLE_MOST_OPTIMIZATIONS=1
quick: $(VENV)/.peers
	$(BIN)/python -m benchmarks.quick $(SHOWN) $(OTHERS)
	$(PEERS) --quick
	$(BIN)/python -m benchmarks.tables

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
