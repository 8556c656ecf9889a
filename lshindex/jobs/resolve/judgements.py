"""The pairs of rows that a person has judged, and the checks that they can all be obeyed."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from lshindex.batches.keys import Keys, decode_keys
from lshindex.errors import InvalidTypeError, InvalidValueError, brief
from lshindex.files.field_choice import matching_names
from lshindex.files.fields import listed
from lshindex.files.records import Records, is_table, open_records
from lshindex.jobs.resolve.columns import MISSING
from lshindex.jobs.resolve.table import as_records, read_columns, value_as_text
from lshindex.messages import Message, Option
from lshindex.results import Key
from lshindex.source import Items

_COLUMNS = ("a", "b", "match")
_VERDICTS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(("false", "f", "no", "n", "0"), False)
_NAMED_ROWS = 8
"""A message names at most this many rows of a chain of matches."""


class Judgements(NamedTuple):
    """Each array has two rows of the table in each of its own."""

    matches: np.ndarray
    others: np.ndarray


NO_JUDGEMENTS = Judgements(*np.zeros((2, 0, 2), np.int64))


def read_verdicts(known: Items) -> list[tuple[Key, Key, bool]]:
    """Read the argument `known`. A pair whose `match` is blank has not been judged yet, and is left out."""
    verdicts = []
    for a, b, match in _triples(known):
        if word := value_as_text(match).strip().casefold():
            if word not in _VERDICTS:
                raise InvalidValueError(
                    Message(
                        '`known=` has {} in "match" for {} and {}. Write true or false.', *map(brief, (match, a, b))
                    )
                )
            verdicts.append((a, b, _VERDICTS[word]))
    return verdicts


def _triples(known: Any) -> Iterable[Sequence[Any]]:
    if not isinstance(known, Records) and not is_table(known):
        known = known.tolist() if isinstance(known, np.ndarray) else known
        is_batch = isinstance(known, Iterable) and not isinstance(known, Mapping | bytes)
        known = list(known) if is_batch else [known]
        if not (is_batch and known and all(isinstance(each, Mapping) for each in known)):
            for each in known:
                if not (isinstance(each, list | tuple) and len(each) == 3 and all(map(np.isscalar, each[:2]))):
                    raise InvalidTypeError(
                        Message(
                            "`known=` takes a file or a table with the columns a, b and match, or a list of triples "
                            "such as ('r1', 'r2', True), not {}.",
                            brief(each),
                        )
                    )
            return cast(list[Sequence[Any]], known)
    records = as_records(known, has_keys=False)
    names = open_records(records).field_names()
    if names and (missing := [name for name in _COLUMNS if not matching_names(name, names)]):
        raise InvalidValueError(
            Message(
                '`known=` needs the columns "a", "b" and "match", and lacks {}. It has {}: rename those.',
                *map(listed, (missing, names)),
            )
        )
    return zip(*read_columns(records, _COLUMNS, Option("known")), strict=True)


def locate(verdicts: list[tuple[Key, Key, bool]], keys: Keys) -> Judgements:
    """Find the rows that some verdicts name. A file may have "7" for the key 7."""
    if not verdicts:
        return NO_JUDGEMENTS
    rows = {key: row for row, key in enumerate(decode_keys(keys))}
    spelled = {str(key): row for key, row in rows.items()}
    found: dict[bool, list[list[int]]] = {True: [], False: []}
    for *pair, match in verdicts:
        own = [rows.get(key, spelled.get(str(key).strip(), MISSING)) for key in pair]
        if MISSING in own:
            example = f", such as {brief(next(iter(rows)))}" if rows else ""
            raise InvalidValueError(
                Message(
                    "`known=` names the key {}, which no row has. Use the table's own keys{}.",
                    brief(pair[own.index(MISSING)]),
                    example,
                )
            )
        found[match].append(own)
    return Judgements(*(np.array(found[match], np.int64).reshape(-1, 2) for match in (True, False)))


def starting_clusters(judged: Judgements, keys: Keys, must_agree: Mapping[str, np.ndarray]) -> dict[int, int]:
    """Map each row that is in a match to one row of those that it is joined with, directly or through others.

    Raise an error if such rows were also judged to differ, or have two values in an array of `must_agree`. The key of
    each array says what demands that.
    """
    neighbours = collections.defaultdict(list)
    for a, b in judged.matches.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)

    def reached_from(start: int) -> dict[int, int]:
        """Search breadth first, and map each row to the one before it."""
        before, waiting = {start: start}, [start]
        for row in waiting:
            for other in neighbours.get(row, ()):
                if other not in before:
                    before[other] = row
                    waiting.append(other)
        return before

    def contradiction(a: int, b: int, reason: str) -> InvalidValueError:
        before, chain, names = reached_from(b), [a], decode_keys(keys)
        while chain[-1] != b:
            chain.append(before[chain[-1]])
        between = ", ".join(brief(names[row]) for row in chain[1:-1][:_NAMED_ROWS])
        return InvalidValueError(
            Message(
                "By `known=`, {} and {} are one entity{}, but {}. Correct one of those.",
                brief(names[a]),
                brief(names[b]),
                f", through {between}" * bool(between),
                reason,
            )
        )

    roots: dict[int, int] = {}
    for start in neighbours:
        if start not in roots:
            roots |= dict.fromkeys(members := list(reached_from(start)), start)
            for reason, values in must_agree.items():
                valued = {int(values[row]): row for row in members if values[row] != MISSING}
                if len(valued) > 1:
                    a, b, *_ = sorted(valued.values())
                    raise contradiction(a, b, reason)
    for a, b in judged.others.tolist():
        if roots.get(a, a) == roots.get(b, b):
            raise contradiction(a, b, "it also says that they are not")
    return roots
