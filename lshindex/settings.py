"""The settings that decide what is stored for a set."""

import dataclasses
import re
from typing import Any

from lshindex import arguments
from lshindex.errors import InvalidTypeError, InvalidValueError, brief

BASE = 1.001
"""The SetSketch paper's b. Levels are so fine that registers seldom agree by chance, and they still fit two bytes."""
RATE = 20.0
"""The paper's a. A set of one element leaves a register at 0 with a chance of about exp(-20)."""
WEIGHTED_RATE = 2e7
"""The paper's rate for a size of 1, scaled to the least weight."""
MAX_REGISTERS = 1 << 16
"""The inserts hold a register's number in 16 bits."""


@dataclasses.dataclass(frozen=True)
class Settings:
    shingles: str = "word:5"
    registers: int = 256
    seed: int = 0
    exact: bool = False
    weighted: bool = False

    @property
    def rate(self) -> float:
        return WEIGHTED_RATE if self.weighted else RATE

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def require_comparable(self, other: "Settings", us: str, them: str) -> None:
        """Refuse settings under which the same set has other registers."""
        theirs = other.as_dict()
        del theirs["exact"]
        arguments.require_same(self.as_dict(), theirs, us, them)


def chosen_settings(**given: Any) -> dict[str, Any]:
    """Check the settings that a caller gave, and leave out those that are None."""
    checks = {
        "shingles": _shingles,
        "registers": lambda name, value: arguments.whole_number(name, value, 64, MAX_REGISTERS),
        "seed": lambda name, value: arguments.whole_number(name, value, 0, (1 << 64) - 1),
        "exact": arguments.flag,
        "weighted": arguments.flag,
    }
    return {name: checks[name](name, value) for name, value in given.items() if value is not None}


def _shingles(name: str, value: Any) -> str:
    cure = f'{name} must be "word:N" or "char:N", with N from 1 to 9999, not {brief(value)}.'
    if not isinstance(value, str):
        raise InvalidTypeError(cure)
    if not re.fullmatch(r"(word|char):[1-9][0-9]{0,3}", value):
        raise InvalidValueError(cure)
    return value
