# Every target sets up what it needs in .venv. To choose the interpreter: make PYTHON=/path/to/python3
VENV ?= .venv
BIN := $(VENV)/bin
NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for name in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$name $(NEW_ENOUGH) 2>/dev/null && echo $$name && break; done)

# The cuda extra is over a gigabyte, so the demo takes it only where there is a GPU.
# The tests take it wherever its wheels exist, since they compile the kernels even without one.
CUDA_WHEELS := $(filter Linux-x86_64 Linux-aarch64,$(shell uname -s)-$(shell uname -m))
GPU = $(and $(CUDA_WHEELS),$(shell nvidia-smi -L 2>/dev/null | grep '^GPU'))
comma := ,

.PHONY: demo test lint install clean

demo: $(VENV)/installed
	$(BIN)/jsct demo -o demo --overwrite

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8 --dist=worksteal $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: $(VENV)/installed

clean:
	rm -rf $(VENV) build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(or $(PYTHON),false) $(NEW_ENOUGH) || \
		{ echo "Python 3.11 or later is needed. Install it, or name it: make PYTHON=/path/to/python3" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[viewer$(if $(GPU),$(comma)cuda)]'
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev,cluster,viewer$(if $(CUDA_WHEELS),$(comma)cuda)]'
	@touch $@ $(VENV)/installed
