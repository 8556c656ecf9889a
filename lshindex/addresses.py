"""Tells an address, such as s3://bucket/key, from a local path, and formats it without its credentials."""

import os
import re
from typing import NamedTuple

from lshindex import lazy
from lshindex.errors import InvalidValueError

S3_PROTOCOLS = ("s3", "s3a")
GOOGLE_PROTOCOLS = ("gs", "gcs")
AZURE_PROTOCOLS = ("abfs", "az", "abfss")
"""In Azure's addresses, the part before @ is a container's name, which is not secret."""
WEB_PROTOCOLS = ("http", "https")
HUB_PROTOCOL = "hf"
"""The Hugging Face Hub's."""

# fsspec chains protocols with "::", as in simplecache::s3://bucket/key.
_ADDRESS = lazy.pattern(r"((?:[a-zA-Z]\w+::)*[a-zA-Z][\w+.-]+)://(.*)", re.DOTALL)
_COLLAPSED = lazy.pattern(r"(s3a?|gs|gcs|az|abfss?|hdfs|hf|https?|s?ftp|memory):/(.*)", re.DOTALL)
"""Matches an address that has been through `pathlib.Path`, which leaves only one of the two slashes."""
_LOGIN = lazy.pattern(r"(?:[^/@:?\[]*:(?!\d+[/?])[^@]*(?=@)|[^/?@]*)(?:@[^/?@]*)*@")
"""A password may hold a slash or an @. Digits between a colon and a slash are a port."""
_S3_LOGIN = lazy.pattern(r"(?!arn:)[^/]*:.*@|[^/]*@", re.DOTALL)
"""S3 has no ports, and a secret key may well start with digits and a slash."""
_WEB_QUERY = lazy.pattern(r"[?#].*", re.DOTALL)
_OTHER_QUERY = lazy.pattern(r"\?[\w.-]+=.*", re.DOTALL)
"""Outside HTTP, a question mark is more often a glob wildcard than the start of a query string."""
_INSIDE_TEXT = lazy.pattern(r"[a-zA-Z][\w+.-]+://\S*[^\s'\").]")


class Spelling(NamedTuple):
    """The parts of protocol://login@place?query. The login keeps its @ and the query its ?, and both are secret."""

    protocol: str
    login: str
    place: str
    query: str

    def __repr__(self) -> str:
        return f"{self.protocol}://{self.place}"


def as_address(name: str | os.PathLike[str]) -> Spelling | None:
    """Parse an address, or return None for a local path."""
    text = os.fsdecode(name)
    match = _ADDRESS.fullmatch(text)
    if match is None and ((match := _COLLAPSED.fullmatch(text)) is None or os.path.isdir(f"{match[1]}:")):
        return None
    protocol, rest = match[1].lower(), match[2]
    rest, chained, _ = rest.partition("::") if re.search(r"::\w+://", rest) else (rest, "", "")
    login = found[0] if (found := (_S3_LOGIN if protocol in S3_PROTOCOLS else _LOGIN).match(rest)) else ""
    if protocol in AZURE_PROTOCOLS and ":" not in login:
        login = ""
    rest = rest.removeprefix(login)
    query = found[0] if (found := (_WEB_QUERY if protocol in WEB_PROTOCOLS else _OTHER_QUERY).search(rest)) else ""
    return Spelling(protocol + chained, login, rest.removesuffix(query), query)


def without_credentials(text: object) -> str:
    """Format a path, an address or a message, with the login and the query removed from every address."""
    return _INSIDE_TEXT.sub(lambda match: str(as_address(match[0])), str(text))


def require_local_index(name: str | os.PathLike[str]) -> None:
    if address := as_address(name):
        raise remote_index(address)


def require_local_work(name: str | os.PathLike[str]) -> None:
    if address := as_address(name):
        raise InvalidValueError(
            f"{address} is an address, but sketches are saved on a disk. Give the path of a local folder."
        )


def remote_index(address: object) -> InvalidValueError:
    return InvalidValueError(
        f"{address} is an address, but an index must be on a local disk. Give the path of a local folder, "
        "and copy a closed index to or from the store with the store's own tools."
    )
