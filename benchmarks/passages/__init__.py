"""Benchmarks of `passages` and `trim`."""
