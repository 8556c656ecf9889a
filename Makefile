# Each target creates the environment that it needs.
PYTHON ?= python3

.PHONY: demo test lint

demo: .venv/.product
	.venv/bin/python examples/demo.py

test: .venv/.dev
	.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/.dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.dev: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@ .venv/.product
