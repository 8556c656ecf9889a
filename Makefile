# Each target creates the environment that it needs.
PYTHON ?= python3

.PHONY: faults demo test guarded lint

demo: .venv/.product
	.venv/bin/python examples/demo.py

test: .venv/.dev
	.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile

# The kernels' tests, with a page that faults when touched after every NumPy array, and then before it.
KERNEL_TESTS ?= tests/estimators tests/hashing tests/ingest tests/search tests/sketches tests/files/test_jsonl_scan.py \
	tests/test_dedup.py tests/test_format.py tests/test_index.py tests/test_measures.py tests/test_weights.py

guarded: .venv/.dev
	.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile --guard end $(KERNEL_TESTS)
	.venv/bin/python -m pytest -n auto --maxprocesses 4 --dist loadfile --guard start $(KERNEL_TESTS)

# A fault at every step of every write, the store at other page sizes, and a soak with real signals.
faults: .venv/.dev
	.venv/bin/python -m pytest -n auto tests/store/test_every_step.py --every-step
	for size in 4096 16384 32768; do .venv/bin/python -m pytest -n auto tests/store --page-size $$size || exit; done
	.venv/bin/python -m benchmarks.interrupts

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
