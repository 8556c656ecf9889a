"""Comparisons with other libraries. Run each from the repository as `python -m benchmarks.NAME`."""
