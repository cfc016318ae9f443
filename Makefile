PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo develop test test-lowest lint clean

demo: $(VENV)/.installed
	$(BIN)/skpd fit --images example_data/images/*.nii.gz --outcome example_data/tmt.csv --covariates age,sex --out demo_out --force
	$(BIN)/skpd permute --n 500 --out demo_out
	$(BIN)/skpd export --out demo_out
	@echo "The data are simulated. Open the report: $(CURDIR)/demo_out/export/report.html"

develop: $(VENV)/.installed-dev

test: develop
	$(BIN)/pytest $(PYTEST_ARGS)

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest $(PYTEST_ARGS)

lint: develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) $(LOWEST) demo_out

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed

# Each "name>=version" of pyproject.toml is held at that version. The oldest releases need the oldest Python allowed.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/lowest.txt --editable '.[dev]'
	touch $@
