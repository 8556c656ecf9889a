"""Spilling only the sets that collide gives the same result as spilling them all."""

import codecs
import gzip
import json
import logging
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

from lshindex import dedup, read
from lshindex.errors import StorageError
from lshindex.files.dataset import Dataset
from lshindex.files.formats import jsonl
from lshindex.jobs.dedup import colliders
from lshindex.search.plan import ALWAYS_SCANNED

FIRST = ALWAYS_SCANNED + 500
"""After this many records, no set is spilled only for being among the first."""


@pytest.fixture(autouse=True)
def reread(monkeypatch, tmp_path):
    """Treat small files as large ones, and list the positions that are read again."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(colliders, "LEAST_BYTES", 0)
    monkeypatch.setattr(colliders, "_INPUT_BYTES_PER_SLOT", 1)
    monkeypatch.setattr(colliders, "SHARE_WORTH_SPILLING", 0.5)  # an eighth of these records are empty, and collide
    monkeypatch.setattr(jsonl, "BLOCK_BYTES", 8 << 10)
    positions, seek = [], Dataset.seek
    monkeypatch.setattr(Dataset, "seek", lambda inputs, wanted: positions.extend(wanted) or seek(inputs, wanted))
    return positions


def records(*stretches):
    """Make records from pairs of a count, and the share of those that are edited copies of any earlier record."""
    rng, texts = random.Random(0), []
    for count, share in stretches:
        for _ in range(count):
            if texts and rng.random() < share:
                words = [*rng.choice(texts), *(f"é{rng.randrange(10**6)}" for _ in range(rng.choice([0, 0, 1, 3, 6])))]
            else:
                words = [f"w{rng.randrange(10**6)}" for _ in range(rng.choice([0, 3, 20, 20, 25, 25, 30, 30]))]
            texts.append(words)
    return [
        {"id": f"r{row}", "text": " ".join(words), "shop": rng.choice(["a", "a", "b", None]), "age": rng.randrange(9)}
        for row, words in enumerate(texts)
    ]


def save(path, rows):
    Path(path).write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows))
    return path


def outcome(caplog, source, **options):
    caplog.clear()
    with caplog.at_level(logging.INFO, "lshindex"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dedup(source, **options)
    said = [*caplog.messages, *(str(each.message) for each in caught)]
    return result.duplicates, result.kept, result.labels, result.empty_count, said


@pytest.fixture
def both_ways(caplog, monkeypatch):
    def compare(source, **options):
        selective = outcome(caplog, source, **options)
        with monkeypatch.context() as patch:
            patch.setattr(colliders, "LEAST_BYTES", np.inf)
            assert outcome(caplog, source, **options) == selective
        assert selective[0]
        return selective[0]

    return compare


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"threshold": 0.5, "workers": 1},
        {"threshold": 1.0, "workers": 3},
        {"measure": "cosine"},
        {"exact": False},
        {"exact": False, "threshold": 0.2, "registers": 64, "workers": 1},
        {"exact": False, "measure": "cosine", "registers": 96},
        {"keep": "last", "recall": 0.5},
        {"keep": "longest", "seed": 7},
        {"keep": "max:age", "same": "shop"},
        {"shingles": "word:1", "weighted": True},
    ],
    ids=str,
)
def test_every_option_gives_one_result(both_ways, reread, options):
    both_ways(read(save("in.jsonl", records((3000, 0.15)))), **options)
    assert bool(reread) == (options.get("threshold") != 0.2)  # there, most rows collide by chance


@pytest.mark.parametrize(
    "options",
    [
        {"measure": "containment"},
        {"recall": 1.0},
        {"idf": True},
        {"against": ["w1 w2"]},
        {"report": "report.html"},
        {"work": "work"},
    ],
    ids=str,
)
def test_a_job_that_needs_every_set_reads_nothing_again(reread, options):
    assert dedup(read(save("in.jsonl", records((FIRST + 500, 0.15)))), **options).duplicates
    assert not reread


def test_an_index_gains_every_survivor(reread):
    source = read(save("in.jsonl", records((FIRST + 500, 0.15))))
    assert dedup(source, index="kept.lsh").duplicates == dedup(source, index="kept.lsh").duplicates
    assert not reread


def test_an_input_that_is_expensive_to_read_again_is_spilled(reread):
    plain = save("in.jsonl", records((FIRST + 500, 0.15)))
    Path("in.jsonl.gz").write_bytes(gzip.compress(Path(plain).read_bytes(), 1))
    Path("wide.jsonl").write_text(Path(plain).read_text(), "utf-16")
    found = [dedup(read(name)).duplicates for name in ("in.jsonl.gz", "wide.jsonl")]
    assert not reread
    assert found == [dedup(read(plain)).duplicates] * 2


def test_a_batch_so_small_that_it_is_scanned_keeps_the_matches_that_the_bands_miss(both_ways, reread):
    both_ways(read(save("in.jsonl", records((ALWAYS_SCANNED, 0.2)))), threshold=0.6, recall=0.01)
    assert not reread


def test_the_choice_follows_the_data_part_way_through(both_ways, reread):
    rows = records((FIRST + 1000, 0.0), (1000, 0.95), (1000, 0.0), (500, 0.1))
    found = both_ways(read(save("in.jsonl", rows)), workers=1)
    assert found == dedup([row["text"] for row in rows], keys=[row["id"] for row in rows]).duplicates
    before, among_copies, after = np.histogram(reread, FIRST + np.array([0, 1100, 1900, 3000]))[0]
    assert 100 < before < 600
    assert among_copies == 0
    assert 0 < after < 100


@pytest.mark.parametrize("guess", ["forgetful", "all", "on disk"])
def test_the_guess_and_the_place_of_the_hashes_change_no_result(both_ways, reread, monkeypatch, guess):
    changed = {"forgetful": "_MOST_SLOTS", "all": "SHARE_WORTH_SPILLING", "on disk": "_HELD_BYTES"}[guess]
    monkeypatch.setattr(colliders, changed, -1 if guess == "all" else 1)
    both_ways(read(save("in.jsonl", records((3000, 0.15)))))
    assert bool(reread) == (guess != "all")


def test_a_few_unspilled_rows_are_read_again_whether_or_not_they_collide(both_ways, reread):
    rows = records((FIRST, 0.0), (3000, 1.0))
    alone = [{"id": number, "text": f"alone {number} " * 50} for number in range(50)]
    both_ways(read(save("in.jsonl", [*rows[:1000], *rows[FIRST:], *alone])), workers=1)
    assert 4049 in reread


def test_records_are_found_again_among_blank_lines_bad_lines_and_several_files(both_ways, reread):
    rng, rows = random.Random(1), records((FIRST, 0.0), (1500, 0.05))
    lines = [json.dumps({"text": row["text"]}).encode() for row in rows]
    lines = [
        rng.choice([b"", b"", b"\n" * 300, b"  \r\n", b"{bad\n"]) + line + rng.choice([b"", b"\r"]) for line in lines
    ]
    alone = [json.dumps({"text": f"only file {number} has this line"}).encode() for number in range(4)]
    Path("a.jsonl").write_bytes(b"\n".join([*lines[:2000], alone[0]]))
    Path("b.jsonl").write_bytes(codecs.BOM_UTF8 + b"\n".join([alone[1], *lines[2000:2500], alone[2], b""]))
    Path("c.jsonl").write_bytes(codecs.BOM_UTF8 + alone[3])
    Path("d.jsonl").write_bytes(
        b"\n".join([*map(b"%s\n%s".__mod__, zip(lines[2500:], alone, strict=False)), *lines[2504:]])
    )
    found = both_ways(read([f"{name}.jsonl" for name in "abcd"], skip_bad=True), workers=1)
    assert {"b.jsonl:1", "c.jsonl:1"} <= {each.kept for each in found}
    assert {2000, 2001, 2502, 2503} <= set(reread)


def test_weighted_sets_are_read_again(both_ways, reread):
    rows = [{"id": row["id"], "tags": row["text"].split()} for row in records((3000, 0.15))]
    rows = [row | {"counts": [1 + int(tag[1:]) % 3 for tag in row["tags"]]} for row in rows]
    both_ways(read(save("in.jsonl", rows), set="tags", weight="counts"))
    assert reread


def _replace_unnoticed(old, new):
    def change(path):
        status = path.stat()
        path.write_bytes(path.read_bytes().replace(old, new))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    return change


CHANGES = {
    "grown": lambda path: path.write_bytes(path.read_bytes() * 2),
    "cut": lambda path: os.truncate(path, 1000),
    "removed": os.remove,
    "edited, with the same size and time": _replace_unnoticed(b"w1", b"w2"),
    "damaged, with the same size and time": _replace_unnoticed(b"{", b"["),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_the_passes_is_named(monkeypatch, change):
    rows = records((3000, 0.15))
    source = read([save("a.jsonl", rows[:2000]), save("b.jsonl", rows[2000:])])
    monkeypatch.setattr(Dataset, "_log_faults", lambda _: CHANGES[change](Path("b.jsonl")))
    with pytest.raises(StorageError, match=r"^b\.jsonl changed while it was being read"):
        dedup(source, duplicates="out.csv")
    assert not Path("out.csv").exists()
