"""Checks on callers' arguments. Most return the value in a plain type, or raise an error that names the argument."""

import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lshindex.addresses import as_address
from lshindex.errors import InvalidTypeError, InvalidValueError, SettingsMismatchError, UsageError, brief
from lshindex.messages import Message


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InvalidTypeError(f"{name} must be an integer, not {brief(value)}.")
    if int(value) < least or (most is not None and int(value) > most):
        allowed = f"{least} or more" if most is None else f"from {least} to {most}"
        raise InvalidValueError(f"{name} must be {allowed}, not {brief(value)}.")
    return int(value)


def real_number(name: str, value: object) -> float:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise InvalidTypeError(f"{name} must be a number, not {brief(value)}.")
    try:
        return float(value)
    except OverflowError:
        raise InvalidValueError(f"{name} is too large: {brief(value)}.") from None


def share(name: str, value: object) -> float:
    """Check a number from 0 to 1."""
    number = real_number(name, value)
    if not 0.0 <= number <= 1.0:
        raise InvalidValueError(f"{name} must be from 0 to 1, such as 0.8, not {brief(value)}.")
    return number


def field_name(argument: str, value: object) -> str | None:
    if not isinstance(value, str | None):
        raise InvalidTypeError(f"{argument} must be the name of a field, as a str, not {brief(value)}.")
    return value


def field_names(argument: str, value: object) -> tuple[str, ...]:
    """Return the names in an argument that takes a field or a list of them, each once."""
    names = () if value is None else value if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InvalidTypeError(f"{argument} must be the name of a field, or a list of names, not {brief(value)}.")
    return tuple(dict.fromkeys(names))


def output_paths(**paths: Any) -> None:
    """Check the arguments that each name a file to write, or are None."""
    for name, path in paths.items():
        if not isinstance(path, str | os.PathLike | None):
            raise InvalidTypeError(f"{name} must be the path of a file to write, not {brief(path)}.")
    if (report := paths.get("report")) is None:
        return
    if Path(str(report := as_address(report) or os.fspath(report))).suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"The report is a web page, but {report} does not end in .html.")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool) and type(value).__name__ != "bool":  # NumPy's bool has the same name
        raise InvalidTypeError(f"{name} must be True or False, not {brief(value)}.")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidValueError(f"{name} must be one of {', '.join(choices)}, not {brief(value)}.")
    return value


def seed_bits(value: object) -> int:
    """Check a seed, and return it as the signed 64-bit integer that kernels take."""
    seed = whole_number("seed", value, 0, (1 << 64) - 1)
    return seed - (seed >> 63 << 64)


def require_same(ours: dict[str, Any], theirs: dict[str, Any], us: str, them: str) -> None:
    """Raise an error for the first setting that differs. `us` and `them` name the two sides in the message."""
    for name, value in theirs.items():
        if ours[name] != value:
            raise SettingsMismatchError(
                f"The setting {name} differs: {us} has {ours[name]!r}, and {them} has {value!r}. "
                f"Use the same {name} for both."
            )


def require_fit_for_idf(
    *, exact: bool = True, weighted: bool = False, survivors: bool = False, stored: bool = False, cluster: bool = False
) -> None:
    """Raise an error if `idf` is combined with something that it cannot work with. Each argument flags one case."""
    for applies, reason in (
        (
            survivors,
            "The weights would change with each batch, so `index=` must keep weights of its own. "
            "Create that index first, with `idf=True`. Or give the earlier batches' kept files under `against=`",
        ),
        (
            stored,
            "A stored index was sketched without those weights, so it cannot take part. "
            "Build it with `idf=True`, or give the records that it was built from",
        ),
        (
            cluster,
            "A worker of a cluster sees only a part, so it runs on one machine. "
            "Leave out the scheduler, and compute a Dask collection first",
        ),
        (weighted, "That would replace the input's own weights. Leave out `weight=`"),
        (not exact, "It keeps every element to count them, so its scores are always exact. Leave out `exact=False`"),
    ):
        if applies:
            purpose = "`idf=True` weighs each element by how many records of the whole input hold it"
            raise UsageError(Message(f"{purpose}. {reason}, or leave out `idf=True`."))
