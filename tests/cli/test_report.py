"""The pages that `--report` writes, as a browser shows them."""

import json
import re
from pathlib import Path

import pytest

from tests.jobs.resolve.people import people

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright", reason="Playwright is not installed")
    from tools.browser import CHROMIUM, chromium

    if CHROMIUM is None:
        pytest.skip("there is no chromium on the PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def report(run, browser):
    """Run a command and open its report, which must request nothing and stay within the window."""
    page, requests = browser.new_page(viewport={"width": 800, "height": 600}), []
    page.on("request", lambda request: requests.append(request.url))

    def report(*arguments, command="dedup"):
        outcome = run(command, *arguments, "--report", "report.html")
        assert outcome.status == 0, outcome.err
        page.goto(address := Path("report.html").resolve().as_uri())
        assert set(requests) == {address}
        assert page.evaluate("document.documentElement.scrollWidth") <= 800
        assert page.locator("script, img, link, iframe").count() == (command == "resolve")  # its own script
        return page

    yield report
    page.close()


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_the_page_tells_what_went_and_what_nearly_did(report, save, story):
    sizes = {"a": 100, "same": 100, "close": 95, "edge": 80, "miss": 70}
    save("in.jsonl", {key: story(1, size) for key, size in sizes.items()} | {"blank": "", "z": story(500, 600)})
    page = report("in.jsonl")
    assert texts(page, "#summary dd")[:6] == ["7", "4", "3", "1", "0", "4"]
    assert texts(page, "#dropped .key") == ["a", "edge", "a", "close", "a", "same"]
    assert texts(page, "#dropped .score") == ["0.800", "0.950", "1.000"]
    assert texts(page, "#dropped del")[1] == "w100 w101 w102 w103 w104"
    assert texts(page, "#near-miss .key") == ["a", "miss"]
    assert texts(page, "#groups .key") == ["a", "same", "close", "edge"]
    bars = page.locator(".bin").evaluate_all(
        "bins => bins.filter(b => b.querySelector('i').offsetHeight).map(b => b.title)"
    )
    assert bars == ["0.7 to under 0.725: 1", "0.8 to under 0.825: 1", "0.95 to under 0.975: 1", "1: 1"]


def test_markup_in_texts_keys_and_names_stays_text(report, save, story):
    markup = "</div></style><script>document.title='x'</script><img src=x.png> &amp; {{ 7 * 7 }} <!--"
    save("<b>.jsonl", {"<i>'\"": f"{markup} red", "\x1b\u202e\ud800": f"{markup} \0", "k" * 5000: f"{markup} red"})
    page = report("<b>.jsonl", "-t", 0.7)
    assert page.title() == "Duplicates in <b>.jsonl"
    assert texts(page, "#dropped .key")[:2] == ["<i>'\"", r"\u001b\u202e\ud800"]
    assert texts(page, "#dropped .record")[:2] == [f"{markup} red", rf"{markup} \u0000"]


def test_a_record_in_an_index_has_no_text_and_one_in_a_protected_input_has(report, save, index):
    save("test.jsonl", {"new": "one two three four five six seven"})
    save("in.jsonl", {"new": "One two three four five six seven", "old": " ".join(f"w{n}" for n in range(1, 105))})
    page = report("in.jsonl", "--index", index, "--against", "test.jsonl")
    assert texts(page, "#dropped .tag") == ["from --against", "from --index"]
    assert (texts(page, "del"), texts(page, "ins")) == (["one"], ["One"])
    assert texts(page, "#dropped .absent") == ["This record is in an index, which stores no text."]


def test_sets_are_shown_as_sets(report, save):
    save("in.jsonl", {"a": [*range(20), "x"], "b": [99, *reversed(range(20))]}, field="items")
    page = report("in.jsonl", "--set", "items")
    assert (texts(page, "del"), texts(page, "ins")) == (["'x'"], ["99"])


def test_an_empty_input_has_a_report_too(report):
    Path("in.jsonl").write_text("")
    assert "Nothing was dropped." in texts(report("in.jsonl"), "#dropped p")


def test_the_page_stays_small_and_changes_no_result(run, save, story):
    many = {f"{'k' * 200}{n}": story(n // 50 * 100, n // 50 * 100 + 20 + n % 50) for n in range(5000)}
    save("in.jsonl", many | {"long": story(10**6, 10**6 + 50_000), "longer": story(10**6 - 9000, 10**6 + 50_000)})
    assert run("dedup", "in.jsonl", "--report", "r.html").rows() == run("dedup", "in.jsonl").rows()
    page = Path("r.html").read_text()
    assert len(page) < 100_000
    assert not re.search(r"https?:|url\(|@import", page)


def test_the_page_of_link_shows_matches_misses_close_calls_and_taken_candidates(report, save):
    ours = {"sure": "oak", "tied": "steel kettle", "late": "OAK", "miss": "iron pan", "none": "jug", "blank": ""}
    save("a.jsonl", ours)
    save("b.jsonl", {"o": "Oak", "k1": "Steel kettle", "k2": "steel kettle!", "p": "iron gate with hinges"})
    page = report("a.jsonl", "b.jsonl", "--show", "text", command="link")
    assert texts(page, "#summary dd")[:6] == ["6", "4", "2", "4", "1", "0"]
    assert texts(page, "#matches .key") == ["sure", "o", "tied", "k1"]
    assert texts(page, "#near-miss .key") == ["miss", "p"]
    assert texts(page, "#near-miss .field bdi") == ["iron pan", "iron gate with hinges"]
    assert texts(page, "#near-miss ins") == ["gate", "with", "hinges"]
    assert texts(page, "#matches ins, #matches del") == []
    assert texts(page, "#close .key") == ["tied", "k1", "tied", "k2"]
    assert texts(page, "#taken .key") == ["late", "o"]
    assert "2 with no candidate at all. Not drawn either: 1 whose" in page.inner_text("#scores")
    drawn = "bins => bins.filter(b => b.querySelector('i').offsetHeight).map(b => b.title)"
    assert page.locator(".bin.matched").evaluate_all(drawn) == ["1: 2"]
    (bar,) = page.locator(".bin.near-miss").evaluate_all(drawn)
    low, high, count = map(float, re.findall(r"[\d.]+", bar))
    assert low <= float(texts(page, "#near-miss .score")[0]) < high <= 0.3
    assert count == 1


@pytest.mark.parametrize("threshold", [0, 1])
def test_markup_stays_text_on_the_page_of_link(report, save, threshold):
    markup = "</div></style><script>document.title='x'</script><img src=x.png> &amp; {{ 7 * 7 }} <!--"
    save("<b>&.jsonl", {"<i>\x1b": markup}, field="<u>")
    options = ["--text", "<u>", "--show", "<u>", "-t", threshold, "-k", 2]
    page = report("<b>&.jsonl", "<b>&.jsonl", *options, command="link")
    assert page.title() == "Links from <b>&.jsonl to <b>&.jsonl"
    assert texts(page, "#matches .key") == [r"<i>\u001b"] * 2
    assert texts(page, "#matches .record") == texts(page, "#matches .field bdi") == [markup] * 2
    assert page.locator("u").count() == 0


MARKUP = "</mark></a></div><script>document.title='x'</script><img src=x.png> &amp; {{ 7 * 7 }} <!--"


def test_passages_are_ranked_marked_and_linked(report, save, story):
    copied, other = f"{story(1, 30)} {MARKUP} end", story(100, 130)
    save("a.jsonl", {"little": f"{story(500, 900)} {other}", "<i>much": f"My {copied}", "none": story(1000, 1100)})
    save("b.jsonl", {"source": f"{other} {story(2000, 7000)} {copied}"})
    page = report("a.jsonl", "b.jsonl", "--show", "id", command="passages")
    assert texts(page, "#summary dd")[:4] == ["3", "1", "2", "2"]
    assert texts(page, "#ranking td:first-child") == ["<i>much", "little"]
    assert texts(page, "#pair1 mark") == [copied, copied]
    assert texts(page, "#pair1 .record")[0] == f"My {copied}"
    assert "characters are not shown" in texts(page, "#pair1 .record")[1]
    page.click("#pair1 .record:first-child mark")
    assert page.locator("#pair1 .record:last-child :target").count() == 1
    assert 0 <= page.locator("#pair1 .record:last-child mark").bounding_box()["y"] < 600
    broken = "links => links.filter(link => !document.getElementById(link.hash.slice(1))).length"
    assert page.locator("a").evaluate_all(broken) == 0


def test_within_one_input_both_records_are_ranked_and_a_pair_is_shown_once(report, save, story):
    save("in.jsonl", {"long": story(1, 200), "short": story(1, 50)})
    page = report("in.jsonl", command="passages")
    assert texts(page, "#ranking td:first-child") == ["short", "long"]
    assert texts(page, "#pairs .score") == ["100% shared", "26% shared"]


def test_the_most_repeated_passages_are_shown_in_their_context(report, save, story):
    footer, rare = f"{story(1, 50)} {MARKUP} end", story(100, 150)
    save("in.jsonl", {f"<b>{n}": f"own{n}\n{footer}\nbye{n}" for n in range(4)} | {"x": f"a\n{rare}"})
    save("test.jsonl", {"q": rare})
    page = report("in.jsonl", "--against", "test.jsonl", command="trim")
    assert texts(page, "#repeated .key") == ["<b>1", "<b>0", "x", "q"]
    assert texts(page, "#repeated .score b") == ["3", "1"]
    assert texts(page, "#repeated mark") == [f"{footer}\n", rare]
    assert texts(page, "#repeated .record")[:2] == [f"own{n}\n{footer}\nbye{n}" for n in (1, 0)]


@pytest.mark.parametrize(("command", "said"), [("passages", "No passage was found"), ("trim", "Nothing was cut")])
@pytest.mark.parametrize("records", [{}, {1: "", 2: "a few words"}])
def test_a_report_of_no_passages(report, save, command, said, records):
    save("in.jsonl", records)
    assert said in report("in.jsonl", command=command).inner_text("body")


def test_doubtful_pairs_can_be_judged_and_saved_for_the_next_run(report, run):
    rows = [row | {"id": f"<b>'\"={at}", "note": MARKUP} for at, row in enumerate(people(300))]
    rows[0]["note"] = ""
    rows[1]["note"] += " more"
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("earlier.csv").write_text('a,b,match\n"<b>\'""=0","<b>\'""=1",no\n')
    page = report("in.jsonl", "--truth", "who", "--known", "earlier.csv", command="resolve")
    assert texts(page, "#fields .key") == ["first", "last", "born", "town", "postcode", "phone", "note"]
    assert sum(map(int, texts(page, "#sizes .count"))) == int(texts(page, "#summary dd")[1])
    assert texts(page, "#merges .value").count(MARKUP) > 40
    merge, miss = page.locator("#merges .pair").first, page.locator("#near-miss .pair").first
    merge.get_by_label("Different").check()
    miss.get_by_label("Same").check()
    assert page.inner_text("#judged") == "3"
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(download.value.suggested_filename)
    labels = dict(run("resolve", "in.jsonl", "--truth", "who", "--known", "known.jsonl").rows("key", "entity"))
    assert [len(set(map(labels.get, texts(pair, ".key")))) for pair in (merge, miss)] == [2, 1]
    assert len(Path("known.jsonl").read_text().splitlines()) == 3


@pytest.mark.parametrize("table", ["name\n", "name\nAda\n", "name,town\n,\n-,\n"])
def test_a_report_of_no_entities(report, table):
    Path("in.csv").write_text(table)
    assert texts(report("in.csv", command="resolve"), "#merges .aside")[-1] == "There is none."
