"""The failures of a store, in our words.

A library's own message is never quoted or chained, since it may hold a signed address or a header with a key.
Only what cannot be secret is passed on: the class of the error, and the store's code for it.
"""

import os
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

from lshindex.errors import StorageError

_T = TypeVar("_T")

_REFUSING_STATUSES = ("HTTP 401", "HTTP 403")
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound")
_CONNECTION = re.compile(r"Connect|Timeout|Payload|IncompleteRead|BrokenPipe|ResponseStreaming|HTTPClientError")
"""Found in the names of the errors that Python, aiohttp and botocore raise for a broken connection."""


class RemoteError(StorageError):
    """A store has failed or refused. That is no fault of a record, so it is never skipped."""


class AbsentError(RemoteError):
    """A store has answered that there is nothing at an address."""


def asking(failure: str, request: Callable[[], _T]) -> _T:
    """Make a request. `failure` starts the message if it fails, as in "Cannot read s3://bucket/key"."""
    try:
        return request()
    except MemoryError:
        raise
    except Exception as error:  # each protocol's library has errors of its own
        kind, explanation = _explained(error)
    raise kind(f"{failure}: {explanation}")  # out here, the library's error does not become its context


def _explained(error: BaseException) -> tuple[type[RemoteError], str]:
    causes = list(_causes(error))
    names = [type(cause).__name__ for cause in causes]
    code = next(filter(None, map(_code, causes)), None)
    detail = code or names[-1]
    if name := next((name for name in names if name in _NO_CREDENTIALS), None):
        return RemoteError, (
            f"no credentials were found ({name}). Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile "
            "of ~/.aws in AWS_PROFILE. For a public bucket, set FSSPEC_S3_ANON=true."
        )
    if isinstance(error, PermissionError) or code in _REFUSING_STATUSES:
        return RemoteError, f"access was refused ({detail}). Check the credentials, and what they are allowed to do."
    if name := next(filter(_CONNECTION.search, names), None):
        return RemoteError, f"the connection failed ({name}). Check the network and the endpoint, and try again."
    if code == "NoSuchBucket":
        return RemoteError, "its bucket does not exist. Check the bucket's name, and the endpoint."
    if isinstance(error, FileNotFoundError) and not (code or "").startswith("HTTP 5"):
        return AbsentError, "it does not exist. Check the address."
    if isinstance(error, NotImplementedError):
        return RemoteError, "its protocol cannot do that. Use a local path, or another kind of address."
    return RemoteError, f"the request failed ({detail}). Check the address and the store's settings, and try again."


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _code(error: BaseException) -> str | None:
    """S3's word for a failure, such as AccessDenied, or a status of HTTP, or the system's word for it."""
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else getattr(error, "status", None)
    if re.fullmatch(r"[0-9]{3}", str(code)):
        return f"HTTP {code}"
    if isinstance(code, str) and re.fullmatch(r"[A-Z][a-z][A-Za-z]+", code):
        return code
    is_systems = isinstance(error, OSError) and error.__cause__ is None and isinstance(error.errno, int)
    return os.strerror(getattr(error, "errno", 0)) if is_systems else None
