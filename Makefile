PYTHON ?= python3
VENV ?= .venv
# The benchmark's peers bring JAX and Jupyter, so they get an environment of their own.
PEERS ?= .venv-bench
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint bench install wheel

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --requirement requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: install
	$(BIN)/torchassim run configs/demo.yaml --out runs/demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The wheel is installed and run outside the checkout. It borrows the dependencies, as torch alone is gigabytes.
wheel: install
	$(BIN)/python tests/check_wheel.py

$(PEERS)/.installed:
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet dapper==1.7.1 cuthbert==0.1.1
	touch $@

bench: install $(PEERS)/.installed
	$(BIN)/python benchmarks/compare.py --peer-python $(PEERS)/bin/python
	$(BIN)/python benchmarks/learners.py
