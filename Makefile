# Each target sets up what it needs in a local virtual environment.

PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python3.10; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null \
	&& echo $$p && break; done)
# The major version of NumPy. Version 1 has no wheels from Python 3.13 on.
USUAL := $(if $(PYTHON),$(shell \
	$(PYTHON) -c 'import sys; print(1 if sys.version_info < (3, 13) else 2)'))
NUMPY ?= $(USUAL)
VENV ?= .venv$(if $(filter-out $(USUAL),$(NUMPY)),-numpy$(NUMPY))
NOTEBOOKS ?= notebooks/*.ipynb
BIN := $(VENV)/bin

.PHONY: demo test test-all test-bounds mutants lint notebooks install-check benchmark paper

demo: $(VENV)/has-plot
	$(BIN)/python examples/volatility.py

# The workers already fill the cores, so BLAS gets one thread.
# SEED=n gives each test other random numbers.
PYTEST = SEED=$(SEED) OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

test: $(VENV)/has-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/has-dev
	$(PYTEST) $(ARGS)

test-bounds: $(VENV)/has-dev
	NUMBA_BOUNDSCHECK=1 $(PYTEST) tests/test_properties.py $(ARGS)

mutants: $(VENV)/has-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m tests.mutants $(ARGS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ARGS=--inplace stores the new outputs.
notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter-execute $(ARGS) $(NOTEBOOKS)

install-check: $(VENV)/has-dev
	bash .ci/install-check $(BIN)/python

benchmark: $(VENV)/has-plot $(VENV)-cuthbert/ready $(VENV)-pypomp/ready \
		$(VENV)-dynamax/ready
	CUTHBERT_PYTHON=$(VENV)-cuthbert/bin/python PYPOMP_PYTHON=$(VENV)-pypomp/bin/python \
		DYNAMAX_PYTHON=$(VENV)-dynamax/bin/python $(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/has-plot
	$(BIN)/python -m experiments $(or $(ARGS),quick)

$(VENV)/has-%: setup.cfg pyproject.toml | $(BIN)/pip
	$(BIN)/python .ci/install.py $* $(NUMPY)
	touch $@

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "This needs Python 3.10 or later:" \
		"make PYTHON=/path/to/python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# JAX needs NumPy 2, so each peer has an environment of its own.
cuthbert_VERSION = 0.1.1
dynamax_VERSION = 1.0.3
pypomp_VERSION = 1.1.0
$(VENV)-%/ready: | $(BIN)/pip
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $*==$($*_VERSION)
	touch $@
