# Every target sets up what it needs in VENV; only Python 3.11 or later and make are assumed.
# For another Python, give it an environment of its own: make test PYTHON=python3.14 VENV=.venv-3.14
PYTHON ?= python3
VENV ?= .venv
TESTS ?=
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet $(CONSTRAINTS)
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test pytest test-lowest lint notebooks benchmark clean

demo: $(VENV)/.base
	$(BIN)/dmpc run power-network

test: lint pytest

pytest: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile $(TESTS)

# The tests with every package at its lower bound in pyproject.toml. PYTHON must be 3.11.
# A newer pyparsing warns about the calls of that Matplotlib, and the plots' tests allow no warning.
test-lowest:
	mkdir -p $(VENV)-lowest
	grep -oE '[a-z0-9-]+>=[0-9a-z.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-lowest/bounds.txt
	echo 'pyparsing<3.3' >> $(VENV)-lowest/bounds.txt
	$(MAKE) pytest VENV=$(VENV)-lowest CONSTRAINTS="--constraint $(VENV)-lowest/bounds.txt"

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab notebooks

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv .venv-* results

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.notebooks $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable ".[$*]"
	touch $@
