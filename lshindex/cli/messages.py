"""Lines for a person, on standard error."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lshindex.errors import AccuracyWarning

# Controls, line separators, the marks that reorder a line, and surrogates, which cannot be encoded.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

# These log a lost connection, with a traceback. The error that follows says so in one line.
_DASK_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core", "distributed.utils")


def printable(text: str) -> str:
    """Escape what a terminal would obey rather than show. The escapes are valid in JSON too."""
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def say(line: str) -> None:
    """Print one line. If nobody is reading, the work still goes on."""
    with suppress(BrokenPipeError):
        print(printable(line), file=sys.stderr, flush=True)


class _LineHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A message that is `labelled` starts with its own word for what went wrong, such as "Skipped:".
        plain = record.levelno < logging.WARNING or getattr(record, "labelled", False)
        say(("" if plain else "Warning: ") + record.getMessage())


@contextmanager
def library_messages() -> Iterator[None]:
    """Show the library's log as plain lines, and each of its warnings once."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    def mute(_: logging.LogRecord) -> bool:
        return False

    logger, handler = logging.getLogger("lshindex"), _LineHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    for name in _DASK_LOGGERS:
        logging.getLogger(name).addFilter(mute)  # a level would not do: Dask sets its own when it is imported
    try:
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        for name in _DASK_LOGGERS:
            logging.getLogger(name).removeFilter(mute)
