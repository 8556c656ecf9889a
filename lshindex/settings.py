"""The settings that decide what is stored for a set."""

import dataclasses
import re
from typing import Any, NamedTuple

from lshindex import arguments
from lshindex.errors import InvalidTypeError, InvalidValueError, brief

BASE = 1.001
"""The SetSketch paper's b. Levels are so fine that registers seldom agree by chance, and they still fit two bytes."""
RATE = 20.0
"""The paper's a. A set of one element leaves a register at 0 with a chance of about exp(-20)."""
WEIGHTED_RATE = 2e7
"""The rate for weighted sets: `RATE` divided by the least weight, 1e-6."""
MAX_REGISTERS = 1 << 16
"""The inserts hold a register's number in 16 bits."""

_SHINGLES = re.compile(r"(word|char):([1-9][0-9]{0,3})((?:\+plain|\+loose|\+symbols)*)")


class Shingler(NamedTuple):
    """The parts of a `shingles` setting. As a `str`, it is the canonical form that an index stores."""

    characters: bool
    """Whether the units are characters, and not words."""
    width: int
    """The units in a shingle."""
    plain: bool = False
    """Whether accents and invisible characters are removed."""
    symbols: bool = False
    """Whether each symbol is a word."""
    loose: bool = False
    """Whether variant spellings in other scripts are unified too. This includes all that `plain` does."""
    name: bool = False
    """Whether this is the setting "name": trigrams without spaces, and whole words too. See `ingest/names.py`."""

    @classmethod
    def parse(cls, value: Any) -> "Shingler":
        if isinstance(value, str) and value.partition("+")[0] == "name":
            if value != "name":
                raise InvalidValueError(
                    f'The shingles "name" take no modifier, so {brief(value)} cannot be used. Give "name" alone, '
                    'which already does all that "+plain" and "+loose" do. To keep symbols, use "char:3+symbols".'
                )
            return NAME
        found = _SHINGLES.fullmatch(value) if isinstance(value, str) else None
        modifiers = found[3].split("+")[1:] if found else []
        if found is None or len(set(modifiers)) < len(modifiers):
            raise (InvalidValueError if isinstance(value, str) else InvalidTypeError)(
                f'shingles must be "word:N" or "char:N", with N from 1 to 9999, not {brief(value)}. '
                'Either may end in "+symbols", "+plain" or both, as in "word:5+symbols". '
                '"+loose" may take the place of "+plain". For names and titles there is also "name".'
            )
        loose = "loose" in modifiers
        return cls(found[1] == "char", int(found[2]), "plain" in modifiers and not loose, "symbols" in modifiers, loose)

    def __str__(self) -> str:
        if self.name:
            return "name"
        folding = "+loose" if self.loose else "+plain" * self.plain
        return f"{'char' if self.characters else 'word'}:{self.width}{folding}{'+symbols' * self.symbols}"


NAME = Shingler(characters=True, width=3, loose=True, name=True)
"""The setting "name". It folds a text as `+loose` does."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """The settings of an index, which are fixed when it is created. `Index` describes each of them."""

    shingles: str = "word:5"
    registers: int = 256
    seed: int = 0
    exact: bool = False
    weighted: bool = False
    idf: bool = False

    @property
    def has_weights(self) -> bool:
        """Whether stored sets have weights: their own if `weighted`, or with `idf` those that the index has learnt."""
        return self.weighted or self.idf

    @property
    def rate(self) -> float:
        return WEIGHTED_RATE if self.weighted else RATE

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def as_stored(self) -> dict[str, Any]:
        """Leave out `idf` unless it is set, since format 2 does not know it."""
        return {name: value for name, value in self.as_dict().items() if name != "idf" or value}

    def require_comparable(self, other: "Settings", us: str, them: str) -> None:
        """Raise an error if the same set would have different registers under the other settings."""
        theirs = other.as_dict()
        del theirs["exact"]
        arguments.require_same(self.as_dict(), theirs, us, them)


def chosen_settings(**given: Any) -> dict[str, Any]:
    """Check the settings that a caller gave, and leave out those that are None."""
    checks = {
        "shingles": lambda _, value: str(Shingler.parse(value)),
        "registers": lambda name, value: arguments.whole_number(name, value, 64, MAX_REGISTERS),
        "seed": lambda name, value: arguments.whole_number(name, value, 0, (1 << 64) - 1),
        "exact": arguments.flag,
        "weighted": arguments.flag,
        "idf": arguments.flag,
    }
    chosen: dict[str, Any] = {name: checks[name](name, value) for name, value in given.items() if value is not None}
    if chosen.get("idf"):
        arguments.require_fit_for_idf(exact=chosen.get("exact", True), weighted=chosen.get("weighted", False))
        return {"idf": True, **chosen, "exact": True}  # `idf` comes first, so that a mismatch names it
    return chosen
