# Each target sets up its own environment. To use one that exists: make test VENV=path/to/it
VENV ?= .venv
PYTHON ?= python3
BIN := $(abspath $(VENV))/bin
# An environment holds one editable install, so the stamp names the checkout that it points to.
STAMP := $(VENV)/.torch-hebb-$(shell pwd | cksum | cut -d' ' -f1)

.PHONY: demo test lint docs

demo: $(STAMP)
	PATH="$(BIN):$$PATH" torch-hebb train --config configs/demo.yaml
	@echo "(tensorboard is in $(VENV)/bin)"

# The cache of compiled loops misses an edit to a constant that they import from other files.
test: $(STAMP)
	find torch_hebb -name '*.nb[ic]' -delete
	NUMBA_CACHE_DIR= OMP_NUM_THREADS=1 "$(BIN)/python" -m pytest --numprocesses=2 --dist=loadfile

lint: $(STAMP)
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: $(STAMP)
	PATH="$(BIN):$$PATH" mkdocs build --strict
	@echo "To read it, with search: $(VENV)/bin/mkdocs serve"

$(STAMP): pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install --editable ".[dev]"
	rm -f "$(VENV)"/.torch-hebb-*
	touch "$@"
