"""Choosing some parts of a benchmark on its command line."""

from argparse import ArgumentParser
from collections.abc import Collection


def chosen_parts(parser: ArgumentParser, given: list[str], known: Collection[str]) -> list[str]:
    """The parts that were named, or else all. argparse's own `choices` would refuse an empty list."""
    if unknown := [name for name in given if name not in known]:
        parser.error(f"choose from {', '.join(known)}, not {', '.join(unknown)}")
    return given or list(known)
