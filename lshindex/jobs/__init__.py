"""Whole jobs, each with one entry for Python, the command and a cluster."""
