import json
import re
import signal
import subprocess
import sys
import urllib.request
from datetime import timedelta
from pathlib import Path

import pytest

from examples import search_service
from lshindex import Index

STORM = "A storm closed the harbour"


@pytest.fixture
def index():
    with Index(shingles="word:1", exact=True) as index:
        yield index


@pytest.fixture
def client(index):
    return search_service.create_app(index).test_client()


def put(client, tenant, name, text, **more):
    assert (
        client.put(f"/{tenant}/documents/{name}", json={"title": f"On {name}", "text": text, **more}).status_code == 200
    )


def names(client, tenant, **query):
    return [match["name"] for match in client.get(f"/{tenant}/search", query_string={"q": STORM, **query}).json]


def test_a_tenant_sees_its_own_best_matches_and_no_others(client):
    assert names(client, "small") == []
    for number in range(12):
        put(client, "large", number, STORM)
    put(client, "small", "0", "a calm harbour")
    assert client.get("/small/search?k=1&q=storm+harbour").json == [{"name": "0", "title": "On 0", "score": 0.5}]
    assert len(names(client, "large")) == 10
    assert names(client, "nobody") == []
    assert client.delete("/small/documents/0").json == {"removed": 1}
    assert names(client, "small") == []
    assert "0" in names(client, "large")


def test_an_expired_document_is_hidden_at_once_and_removed_by_a_sweep(client, index, monkeypatch):
    put(client, "acme", "brief", STORM, days=1)
    put(client, "acme", "lasting", STORM)
    assert names(client, "acme") == ["brief", "lasting"]
    later = search_service.now() + timedelta(2)
    monkeypatch.setattr(search_service, "now", lambda: later)
    assert names(client, "acme") == ["lasting"]
    assert search_service.remove_expired(index) == 1
    assert list(index) == ["acme/lasting"]


@pytest.mark.parametrize(
    "body", [[], {"text": STORM}, {"title": 1, "text": STORM}, {"title": "", "text": "", "days": 0}]
)
def test_a_bad_document_is_refused(client, index, body):
    answer = client.put("/acme/documents/a", json=body)
    assert (answer.status_code, list(answer.json), len(index)) == (400, ["error"], 0)


@pytest.mark.parametrize("query", ["", "q=storm&k=0"])
def test_a_bad_search_is_refused(client, query):
    answer = client.get(f"/acme/search?{query}")
    assert (answer.status_code, list(answer.json)) == (400, ["error"])


def test_the_script_serves_on_loopback(tmp_path):
    command = [sys.executable, Path(search_service.__file__), tmp_path / "notes.lsh", "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as server:
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.]+:\d+", line)))
            assert address.startswith("http://127.0.0.1:")
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            body = json.dumps({"title": "Storm", "text": STORM}).encode()
            headers = {"Content-Type": "application/json"}
            direct.open(urllib.request.Request(f"{address}/acme/documents/7", body, headers, method="PUT")).close()
            with direct.open(f"{address}/acme/search?q=harbour") as answer:
                assert json.load(answer) == [{"name": "7", "title": "Storm", "score": 1.0}]
        finally:
            server.send_signal(signal.SIGTERM)


def test_a_search_without_words_is_told_what_to_give(client):
    response = client.get("/acme/search")
    assert response.status_code == 400
    assert "?q=" in response.json["error"]
