"""Sketches that stand alone: small summaries of sets, which estimate sizes and overlaps."""

from lshindex.sketches.setsketch import SetSketch

__all__ = ["SetSketch"]
