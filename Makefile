PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# Without kept bytecode, each process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all quick lint docs notebooks pictures walkthrough benchmarks gpu-check install

demo: $(VENV)/.installed
	$(BIN)/tremora demo -o demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not longest"

test-all: $(VENV)/.installed-dev
	$(PYTEST)

quick: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow and not longest"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy src benchmarks/harness.py benchmarks/usual_way.py benchmarks/studies/*.py
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/make.py

pictures: $(VENV)/.installed-dev
	$(BIN)/python docs/pictures/make.py
	$(BIN)/python docs/pictures/classes.py

walkthrough:
	$(PYTHON) tests/walkthrough.py

benchmarks: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run_all.py

gpu-check: $(VENV)/.installed-dev
	$(BIN)/tremora doctor
	$(BIN)/pytest -q -m gpu tests/device tests/cli/test_commands.py
	$(BIN)/python benchmarks/gpu_check.py

install: $(VENV)/.installed

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --upgrade pip

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --editable ".[dev]"
	touch $@ $(VENV)/.installed
