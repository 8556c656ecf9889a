"""Inputs that invite quadratic time, judged by the work that they take. benchmarks/tenfold.py times them."""

import random
import resource

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.giant_bucket import copies
from benchmarks.tenfold import FOOTER, unrelated
from lshindex import Index, dedup, pairs, read
from lshindex.errors import StorageError
from lshindex.jobs.dedup import originals
from lshindex.search.join import lists
from lshindex.search.postings.tally import STRIPE_ROWS


@pytest.fixture
def searched(search_work):
    """The work of each call that searches a stored side."""
    return search_work(originals)


@pytest.fixture
def joined(monkeypatch):
    """How many postings a join counts for the first rank of each call, or a whole block's where it turns to a scan."""
    postings, follow = [], lists.follow_lists

    def counting(join, view, first, stop, live, space, tally):
        needs_scan = follow(join, view, first, first + 1, live, space, tally)[2]
        postings.append(STRIPE_ROWS if needs_scan else int(tally.state["counted"][0]))
        return follow(join, view, first, stop, live, space, tally)

    monkeypatch.setattr(lists, "follow_lists", counting)
    return postings


def with_footers(count, seed=0, footer=FOOTER):
    """A few short texts must not spoil it for the others."""
    return [text + footer for text in unrelated(count, seed)] + [f"short {seed} {n}" for n in range(50)]


@pytest.mark.parametrize("footer", [FOOTER, " " + unrelated(1, 9, 60)[0]], ids=["short", "long"])
@pytest.mark.parametrize("idf", [False, True])
@pytest.mark.parametrize("measure", ["containment", "coverage"])
def test_a_join_does_not_read_the_list_of_a_footer(joined, measure, idf, footer):
    texts = with_footers(4000, footer=footer)
    assert not dedup(texts, measure=measure, idf=idf, workers=1).duplicates
    assert not list(pairs(texts, threshold=0.8, measure=measure, idf=idf, workers=1))
    assert max(joined) < 100


@pytest.mark.parametrize("idf", [False, True])
def test_a_batch_by_coverage_stops_reading_the_list_of_a_footer(searched, idf):
    batch, stored = with_footers(4000), with_footers(4000, 1)
    assert not dedup(batch, against=stored, measure="coverage", idf=idf, within=False, workers=1).duplicates
    assert searched[0] > 512 * 4000 and max(searched[3:]) < 512 * 100


@pytest.mark.parametrize("stored_as", ["against", "index"])
@pytest.mark.parametrize("measure", ["jaccard", "containment", "coverage"])
def test_a_batch_stops_meeting_a_crowd_in_another_group(searched, measure, stored_as):
    crowd = list(copies(4000))
    stored = pa.table({"text": crowd[:2000] + unrelated(2000, words=200), "group": ["a"] * 2000 + ["b"] * 2000})
    batch = pa.table({"id": range(-2000, 0), "text": crowd[2000:], "group": ["b"] * 2000})
    with Index(exact=True) as index:
        index.add_many(read(stored, text="text"), fields=["group"])
        options = {stored_as: index, "measure": measure, "same": "group", "within": False, "workers": 1}
        assert not dedup(read(batch, text="text", id="id"), **options).duplicates
    assert searched[0] > 512 * 2000 and searched[-1] < 512 * 200


def mixed_sets(count, seed, weighted):
    """Sets of all sizes, from a few common elements and many rare ones. Some hold only common ones."""
    chance, sets = random.Random(seed), []
    for _ in range(count):
        elements = chance.sample(range(8), chance.choice([0, 1, 2, 4, 4, 5]) if chance.random() < 0.999 else 8)
        rare = 0 if len(elements) == 8 else chance.choice([2, 2, 3, 5, 10])
        first = chance.randrange(100, 6000)
        elements += range(first, first + rare)
        sets.append({element: chance.choice([0.1, 0.2, 0.3]) for element in elements} if weighted else elements)
    return sets


@pytest.mark.parametrize("threshold", [0.75, 0.8, 1.0])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("same", [(), "group"])
def test_thinned_lists_give_a_join_the_same_answer(monkeypatch, same, weighted, threshold):
    sets, answers = mixed_sets(3000, 0, weighted), []
    if same and weighted:
        rows = [(n, e, w, n % 2) for n, each in enumerate(sets) for e, w in each.items()]
        table = pa.table(list(zip(*rows, strict=True)), ["id", "set", "weight", "group"])
        sets = read(table, id="id", set="set", weight="weight")
    elif same:
        sets = read(pa.table({"set": sets, "group": np.arange(3000) % 2}), set="set")
    for cost in (-1, np.inf):  # always thin, and never
        monkeypatch.setattr(lists, "BUILDING_COST", cost)
        options = {"threshold": threshold, "measure": "containment", "weighted": weighted, "same": same}
        answers.append((dedup(sets, **options).duplicates, list(pairs(sets, **options))))
    assert answers[0] == answers[1] and len(answers[0][0]) > 20


@pytest.mark.parametrize("same", [(), "group"])
@pytest.mark.parametrize(
    ("measure", "threshold", "settings"),
    [
        ("coverage", 0.75, {"exact": True}),
        ("coverage", 0.8, {"exact": True, "weighted": True}),
        ("containment", 0.8, {"exact": True}),
        ("jaccard", 0.6, {"exact": True}),
        ("jaccard", 0.6, {"exact": False}),
    ],
)
def test_a_batchs_own_tables_give_the_same_answer(monkeypatch, same, measure, threshold, settings):
    weighted, answers = settings.get("weighted", False), []
    batch = mixed_sets(1000, 1, weighted)
    rows = [(n, e, each[e] if weighted else 1, str(n % 3)) for n, each in enumerate(batch) for e in each]
    table = pa.table(list(zip(*rows, strict=True)), ["id", "set", "weight", "group"])
    records = read(table, id="id", set="set", weight="weight" if weighted else None)
    with Index(**settings) as index:
        for first in range(0, 4500, 1500):
            fields = [{"group": n % 3} for n in range(1500)]
            index.add_many(range(first, first + 1500), mixed_sets(1500, first + 2, weighted), fields=fields)
        index.remove_many(range(0, 4500, 7))
        monkeypatch.setattr(originals, "BUILDING_COST", 0)
        for least_work in (0, np.inf):  # always build them, and never
            monkeypatch.setattr(originals, "_LEAST_WORK", least_work)
            options = {"measure": measure, "threshold": threshold, "exact": settings["exact"], "same": same}
            answers.append(dedup(records, against=index, within=False, **options).duplicates)
    assert answers[0] == answers[1] and len(answers[0]) > 5


@pytest.fixture
def few_descriptors():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.parametrize("kind", ["files", "idf", "indexes"])
def test_more_sources_than_could_be_open_at_once_and_the_first_with_a_match_is_named(tmp_path, few_descriptors, kind):
    texts, sources = unrelated(61, words=100), []
    for n in range(60):  # each text has a near copy in one source, and an equal one in the next
        table = {"id": [f"near {n}", f"equal {n}"], "text": [texts[n + 1] + " more", texts[n]], "from": [n, n]}
        sources.append(read(pa.table(table), id="id", text="text"))
        if kind == "indexes":
            with Index(tmp_path / str(n), exact=True) as index:
                index.add_many(sources.pop(), fields=["from"])
            sources.append(tmp_path / str(n))
    result = dedup(texts, against=sources, idf=kind == "idf", show="from", report=tmp_path / "report.html")
    assert [each.kept for each in result.duplicates] == ["equal 0", *(f"near {n}" for n in range(60))]
    assert result.to_arrow().columns[-1].to_pylist() == [0, *range(60)]


def test_a_protected_index_that_is_replaced_by_an_unlike_one_is_refused(tmp_path):
    Index(tmp_path / "protected", exact=True).close()

    def texts():
        (tmp_path / "protected").rename(tmp_path / "earlier")
        Index(tmp_path / "protected", exact=True, seed=1).close()
        yield "red fox"

    with pytest.raises(StorageError, match="other settings"):
        dedup(texts(), against=tmp_path / "protected")
