"""Benchmarks of `resolve`."""
