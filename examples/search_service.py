"""A search service for several tenants, whose documents expire. It needs Flask: pip install flask

    python examples/search_service.py notes.lsh --port 8000
    curl -X PUT localhost:8000/acme/documents/7 --json '{"title": "Storm", "text": "The harbour is closed", "days": 30}'
    curl 'localhost:8000/acme/search?q=harbour+closed'

One index holds every tenant. Each search is filtered by tenant before its best matches are chosen, so a small tenant
is never crowded out by a large one. The tenant is taken from the address: a real service takes it from the login.
"""

import argparse
import threading
from datetime import UTC, datetime, timedelta
from typing import Any

from flask import Flask, abort, request
from werkzeug.exceptions import HTTPException

from lshindex import Index

DEFAULT_DAYS, MOST_DAYS = 30, 36_500
MOST_MATCHES = 100
MOST_REQUEST_BYTES = 1 << 20
SECONDS_BETWEEN_SWEEPS = 3600


def now() -> datetime:
    return datetime.now(UTC)


def remove_expired(index: Index) -> int:
    """Searches leave out what has expired in any case. This frees its space."""
    return index.remove_where({"expires": {"<=": now()}})


def create_app(index: Index) -> Flask:
    """The threads of the server share the index. A key is "tenant/name", and neither part can hold a slash."""
    app = Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = MOST_REQUEST_BYTES

    @app.put("/<tenant>/documents/<name>")
    def store(tenant: str, name: str) -> dict[str, Any]:
        match request.get_json():
            case {"title": str(title), "text": str(text), **others}:
                days = others.get("days", DEFAULT_DAYS)
            case _:
                abort(400, 'Send a JSON object with a "title" and a "text".')
        if not isinstance(days, int | float) or not 0 < days <= MOST_DAYS:
            abort(400, f'"days" must be a number above 0, and at most {MOST_DAYS}.')
        expires = now() + timedelta(days)
        index.add(f"{tenant}/{name}", text, fields={"tenant": tenant, "title": title, "expires": expires})
        return {"expires": expires.isoformat()}

    @app.delete("/<tenant>/documents/<name>")
    def delete(tenant: str, name: str) -> dict[str, Any]:
        return {"removed": index.remove_many([f"{tenant}/{name}"])}

    @app.get("/<tenant>/search")
    def search(tenant: str) -> list[dict[str, Any]]:
        if "q" not in request.args:
            abort(400, "Give the words to search for, as in ?q=harbour+closed.")
        k = min(request.args.get("k", 10, type=int), MOST_MATCHES)
        where = {"tenant": tenant, "expires": {">": now()}}
        results = []
        for match in index.query(request.args["q"], k=k, measure="containment", where=where):
            try:
                title = index.fields(match.key)["title"]
            except KeyError:  # another request has just removed it
                continue
            results.append({"name": str(match.key).partition("/")[2], "title": title, "score": match.score})
        return results

    @app.errorhandler(HTTPException)
    def refuse(error: HTTPException) -> tuple[dict[str, Any], int]:
        return {"error": error.description}, error.code or 500

    @app.errorhandler(ValueError)
    def refuse_value(error: ValueError) -> tuple[dict[str, Any], int]:
        return {"error": str(error)}, 400

    return app


def sweep(index: Index, stopping: threading.Event) -> None:
    while not stopping.wait(SECONDS_BETWEEN_SWEEPS):
        remove_expired(index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("index", help="the index's folder, which is created if need be")
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    with Index(arguments.index, shingles="word:1+plain", exact=True) as index:
        remove_expired(index)
        stopping = threading.Event()
        sweeper = threading.Thread(target=sweep, args=(index, stopping))
        sweeper.start()
        try:
            create_app(index).run("127.0.0.1", arguments.port)
        finally:
            stopping.set()
            sweeper.join()


if __name__ == "__main__":
    main()
