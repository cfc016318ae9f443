PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo develop test lint clean

demo: $(VENV)/.installed
	$(BIN)/skpd fit --images example_data/images/*.nii.gz --outcome example_data/tmt.csv --covariates age,sex --out demo_out --force
	$(BIN)/skpd permute --n 500 --out demo_out
	$(BIN)/skpd export --out demo_out
	@echo "The data are simulated. Open the report: $(CURDIR)/demo_out/export/report.html"

develop: $(VENV)/.installed-dev

test: develop
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) demo_out

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
