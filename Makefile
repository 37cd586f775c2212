PYTHON ?= python3
# The newest releases of some peers need Python 3.12.
PEER_PYTHON ?= $(PYTHON)
BIN := .venv/bin
# pip compiles no module here, so Python must be free to keep those that it uses.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench bench-national notebooks dist

demo: .venv/.core
	$(BIN)/sylvar demo --out sylvar-demo

# BLAS threads would only fight pytest's workers for the cores.
test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.all .venv-zonal/.peers .venv-xdem/.peers
	$(BIN)/python benchmarks/run.py $(ONLY)

bench-national: .venv/.core
	$(BIN)/python benchmarks/national.py

notebooks: .venv/.notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

dist: | $(BIN)/python
	$(BIN)/python -m pip install --quiet build
	$(BIN)/python -m build

.venv-%/.peers: benchmarks/peers/%.txt
	$(PEER_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
