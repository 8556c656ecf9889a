"""Sketches that stand alone: small summaries of sets, which estimate sizes and overlaps."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lshindex.sketches.expsketch import ExpSketch
    from lshindex.sketches.hyperloglog import HyperLogLog
    from lshindex.sketches.hyperminhash import HyperMinHash
    from lshindex.sketches.maxloghash import MaxLogHash
    from lshindex.sketches.minhash import MinHash
    from lshindex.sketches.setsketch import SetSketch

__all__ = [
    "ExpSketch",
    "HyperLogLog",
    "HyperMinHash",
    "MaxLogHash",
    "MinHash",
    "SetSketch",
]


def __getattr__(name: str) -> Any:
    """Load a sketch from the module of its name when it is first used, since an index needs only one of them."""
    if name not in __all__:
        raise AttributeError(f"module 'lshindex.sketches' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{name.lower()}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
