PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# With worksteal each process takes a run of neighbouring tests, so a shared fit is rarely made twice.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-all gpu lint docs setup

demo: setup
	$(BIN)/sphere-dk demo out=runs/demo overwrite=true

test: setup
	$(PYTEST) -m "not slow"

test-all: setup
	$(PYTEST)

gpu: setup
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no CUDA GPU.')"
	$(BIN)/pytest -k cuda
	$(BIN)/sphere-dk fit -m data=demo data.n=200000 holdout=0.1 model=spline,kriging,deepkriging \
		trainer=cpu,gpu out=runs/gpu overwrite=true

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/sphinx-build --fail-on-warning --quiet docs docs/_build

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@echo "Installing into .venv; the first time takes a few minutes."
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
