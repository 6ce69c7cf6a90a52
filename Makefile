# Every target makes .venv itself. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
# Python compiles and caches only the modules that are imported, which is quicker than compiling them all.
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-extra test-kubernetes lint docs

demo: .venv/installed
	$(BIN)/sirfarm generate recipes/quickstart.toml
	$(BIN)/sirfarm info quickstart.zarr

test: .venv/test-tools
	$(PYTEST) -m 'not extra and not gpu'

test-extra: .venv/tools
	$(PYTEST) -m 'extra and not gpu'

# As root, with the programs that docs/kubernetes.md lists.
test-kubernetes: .venv/test-tools
	PATH="$$PATH:$(abspath $(BIN))" $(BIN)/python -m tests.deploy.rig

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Warnings are errors: a broken link, or a page that no toctree in docs/index.md lists, fails the build.
docs: .venv/docs-tools
	rm -rf site docs/api
	$(BIN)/sphinx-build --fail-on-warning --quiet docs site

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/test-tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[test]'
	touch $@ .venv/installed

.venv/docs-tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[docs]'
	touch $@ .venv/installed

.venv/tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/test-tools .venv/docs-tools .venv/installed
