"""The one policy for requests to every kind of store: which failures are retried, and what the user is told.

A failure is transient if the same request may succeed later: a broken connection, a timeout, or a busy server. A
library's own message is never quoted or chained, since it may contain a signed URL or a secret header. Only the class
of the exception and the store's error code are passed on.
"""

import errno
import logging
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from lshindex import lazy
from lshindex.errors import StorageError
from lshindex.threads import sleep

if TYPE_CHECKING:
    from email import utils as email_utils
else:
    email_utils = lazy.module("email.utils")

_T = TypeVar("_T")
_log = logging.getLogger("lshindex")

WAITS = (1, 2, 4, 8, 16)
"""The most seconds to wait before each retry, unless the server names a time."""
LONGEST_WAIT = 300
"""The longest wait that a server may ask for, in seconds. The Hugging Face Hub counts calls per five minutes."""

_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_TRANSIENT_CODES = ("RequestTimeout", "BadDigest", "XAmzContentSHA256Mismatch")
"""S3 sends these with the status 400, when an upload has stalled or was damaged on its way."""
_REFUSING_STATUSES = (401, 403, 407)

# The libraries are optional, so their exceptions are recognized by the names of their classes and base classes.
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "ProfileNotFound"}
_REFUSALS = {"PermissionError", "ClientAuthenticationError", "RefreshError"}
_CONNECTION = lazy.pattern(
    r"Connect|Timeout|Payload|IncompleteRead|ResponseStreaming|ResponseParser|HTTPClientError|TransportError|ProxyError"
    r"|Service(Request|Response)Error"
)


class RemoteError(StorageError):
    """A request to a store failed or was refused. No record is to blame, so `skip_bad` never skips this error."""


class AbsentError(RemoteError):
    """A store has answered that there is nothing at an address."""


class _Diagnosis(NamedTuple):
    cause: str
    cure: str
    kind: type[RemoteError] = RemoteError
    is_transient: bool = False


def send_request(failure: str, request: Callable[[], _T], *, repeatable: bool = True) -> _T:
    """Call `request`, and retry it after a transient failure if it is `repeatable`.

    Raises a `RemoteError` whose message starts with `failure`, such as "Cannot read s3://a/b".
    """
    waits = iter(WAITS if repeatable else ())
    while True:
        try:
            return request()
        except (MemoryError, RemoteError):
            raise
        except Exception as error:  # each protocol's library has errors of its own
            found, asked = _diagnose(error), _retry_after(error)
        # The errors below are raised outside `except`, so that the library's error is not chained.
        if not found.is_transient or (wait := next(waits, None)) is None:
            raise found.kind(f"{failure}: {found.cause}. {found.cure}")
        if asked is not None and asked > LONGEST_WAIT:
            raise RemoteError(f"{failure}: {found.cause}, and asks for a wait of {asked:,} seconds. Try again then.")
        # A random wait keeps threads that failed together from retrying together.
        seconds = wait * random.SystemRandom().uniform(0.5, 1) if asked is None else asked
        _log.warning(f"{failure}: {found.cause}. Trying again in {seconds:.0f} s.")
        sleep(seconds)


def _diagnose(error: BaseException) -> _Diagnosis:
    causes = list(_causes(error))
    names = [kind.__name__ for cause in causes for kind in type(cause).__mro__]
    status = next(filter(None, map(_status, causes)), None)
    code = next(filter(None, map(_code, causes)), None)
    detail = code or (f"HTTP {status}" if status else type(causes[-1]).__name__)
    if missing := _NO_CREDENTIALS.intersection(names):
        return _Diagnosis(
            f"no credentials were found ({min(missing)})",
            "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a profile of ~/.aws in AWS_PROFILE. "
            "For a public bucket, set FSSPEC_S3_ANON=true.",
        )
    if "GatedRepoError" in names:
        return _Diagnosis("access was refused, since it is gated", "Accept its terms on the Hub, and set HF_TOKEN.")
    if "RepositoryNotFoundError" in names:  # the Hub does not reveal whether a private repository exists
        return _Diagnosis(
            "its repository does not exist, or access was refused", "Check the name. If it is private, set HF_TOKEN."
        )
    if status in _TRANSIENT_STATUSES or code in _TRANSIENT_CODES:
        problem = "is limiting requests" if status == 429 else "is busy or failing"
        return _Diagnosis(f"the server {problem} ({detail})", "Try again later.", is_transient=True)
    if status in _REFUSING_STATUSES or _REFUSALS.intersection(names):
        return _Diagnosis(f"access was refused ({detail})", "Check the credentials, and what they are allowed to do.")
    if "SSLCertVerificationError" in names:
        return _Diagnosis(
            "the server's certificate is not trusted", "Check the address and this system's certificates."
        )
    if any(map(_CONNECTION.search, names)):
        cure = "Check the network and the endpoint, and try again."
        return _Diagnosis(f"the connection failed ({detail})", cure, is_transient=True)
    if code == "NoSuchBucket":
        return _Diagnosis("its bucket does not exist", "Check the bucket's name, and the endpoint.")
    if isinstance(error, FileNotFoundError) or status in (404, 410):
        return _Diagnosis("it does not exist", "Check the address.", AbsentError)
    if isinstance(error, NotImplementedError):
        return _Diagnosis("its protocol cannot do that", "Use a local path, or another kind of address.")
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return _Diagnosis("a disk is full", "Free some space, or set TMPDIR to a folder on a larger disk.")
    return _Diagnosis(f"the request failed ({detail})", "Check the address and the store's settings, and try again.")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """Return the HTTP status of a failed request, which each library keeps under another name."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if type(error) is OSError and str(error).startswith("Forbidden"):  # gcsfs keeps only this word
        return 403
    status = getattr(response, "status_code", None) or getattr(error, "status", None) or vars(error).get("code")
    return int(status) if status and re.fullmatch(r"[45][0-9]{2}", str(status)) else None


def _code(error: BaseException) -> str | None:
    """Return the error code of S3 or Azure, such as AccessDenied, or else the system's error message."""
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else getattr(error, "error_code", None)
    if isinstance(code, str) and (plain := re.fullmatch(r"[A-Z][A-Za-z]?[a-z][A-Za-z0-9]+", code)):
        return plain[0]
    if isinstance(error, OSError) and error.__cause__ is None and type(error).__module__ == "builtins" and error.errno:
        return os.strerror(error.errno) if isinstance(error.errno, int) else None
    return None


def _retry_after(error: BaseException) -> int | None:
    """Return the seconds that the server asks us to wait, if it says. Retry-After holds either seconds or a date."""
    for cause in _causes(error):
        response = getattr(cause, "response", cause)
        if isinstance(response, dict):
            headers = response.get("ResponseMetadata", {}).get("HTTPHeaders", {})
        else:
            headers = getattr(response, "headers", None) or {}
        value = headers.get("retry-after", "").strip()
        if value.isdecimal():
            return int(value)
        if date := email_utils.parsedate_tz(value):
            return max(email_utils.mktime_tz(date) - int(time.time()), 0) if date[0] <= 9999 else None
        if used_up := re.search(r"\br=0;\s*t=([0-9]+)", headers.get("ratelimit", "")):  # the Hub's header
            return int(used_up[1])
    return None
