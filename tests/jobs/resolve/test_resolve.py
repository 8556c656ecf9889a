"""`resolve` as a user meets it."""

import collections
import csv
import datetime
import json
import logging
import random
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshindex
from lshindex import resolve
from tests.jobs.resolve.people import people

pytestmark = pytest.mark.kernels

ROWS = people(700)
FIELDS = ["first", "last", "born", "town", "postcode", "phone"]


def partition(result):
    return {frozenset([key, *others]) for key, others in result.groups.items()}


@pytest.fixture(scope="module")
def plain():
    return resolve(ROWS, truth="who")


def test_duplicates_are_found_and_labelled_by_their_first_row(plain):
    assert plain.quality.precision > 0.99
    assert plain.quality.recall > 0.97
    assert plain.compared == FIELDS
    members = collections.defaultdict(list)
    for row, label in zip(ROWS, plain.labels, strict=True):
        members[label].append(row["id"])
    assert all(label == keys[0] for label, keys in members.items())
    assert plain.groups == {label: keys[1:] for label, keys in members.items() if keys[1:]}


@pytest.mark.parametrize("duplicated", [0, 0.01])
def test_a_table_with_few_duplicates_or_none_gets_few_wrong_merges(duplicated):
    rows = people(3000, duplicated)
    result, who = resolve(rows, truth="who"), {row["id"]: row["who"] for row in rows}
    assert sum(len(set(map(who.get, group))) > 1 for group in partition(result)) <= 3
    assert result.quality.recall > 0.9


@pytest.mark.parametrize("duplicated", [0, 0.3])
def test_people_who_share_a_home_stay_apart(duplicated, caplog):
    rows = people(1500, duplicated)
    strangers = people(300, 0, seed=1)
    homes = [row for row in rows if all(row.values())]
    for row, other in zip(list({row["who"]: row for row in homes}.values()), strangers, strict=False):
        rows.append(
            row | {"id": f"x{row['id']}", "who": -1 - row["who"], "first": other["first"], "born": other["born"]}
        )
    result = resolve(rows, truth="who")
    assert sum(row["id"] != label for row, label in zip(rows[-300:], result.labels[-300:], strict=True)) < 45
    assert result.quality.recall > 0.95
    assert ('differ in "born", "first"' in caplog.text) == (not duplicated)


def test_in_a_table_of_two_fields_a_surname_alone_makes_no_match():
    rows = [{"first": row["first"], "last": row["last"]} for row in people(2000, 0)]
    labels = resolve(rows).labels
    assert sum(row["first"] != rows[label]["first"] for row, label in zip(rows, labels, strict=True)) < 20


def test_a_table_in_which_nothing_is_learnt_suggests_naming_the_fields(caplog):
    rng = random.Random(0)
    rows = [row | {f"order{at}": rng.getrandbits(40) for at in range(5)} for row in ROWS]
    with caplog.at_level(logging.INFO, "lshindex"):
        resolve(rows, truth="who")
    assert "Name only the others with text=" in caplog.text
    assert resolve(lshindex.read(pa.Table.from_pylist(rows), text=FIELDS), truth="who").quality.f1 > 0.98


def test_the_order_of_rows_and_the_threads_change_nothing(plain):
    assert partition(resolve(random.Random(1).sample(ROWS, len(ROWS)), truth="who", workers=3)) == partition(plain)
    assert resolve(ROWS, truth="who", workers=1).labels == plain.labels


def test_columns_that_say_nothing_do_no_harm(plain):
    start, rng = datetime.datetime(2024, 5, 1, 9), random.Random(0)
    rows = [
        row
        | {
            "n": at,
            "ref": f"ROW-{at + 7:05}",
            "land": "NZ",
            "at": start + datetime.timedelta(seconds=at // 9),
            "uuid": str(uuid.UUID(int=rng.getrandbits(128))),
            "none": None,
        }
        for at, row in enumerate(ROWS)
    ]
    result = resolve(rows, truth="who")
    assert (result.labels, result.compared) == (plain.labels, FIELDS)
    reasons = {name: reason.split()[-1] for name, reason in result.ignored.items()}
    assert reasons == {"n": "rows", "ref": "rows", "land": "constant", "at": "stamp", "uuid": "id", "none": "empty"}


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y %H:%M", "%a %b %e %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT", "%B %d, %Y %I:%M %p", "%d-%b-%y %H:%M"],
)
def test_a_time_stamp_is_ignored_unless_it_is_named(form):
    table = pa.table(
        {"name": list("abcdefgh"), "at": [datetime.datetime(2024, 5, 1, 9, at // 2).strftime(form) for at in range(8)]}
    )
    assert resolve(table).ignored == {"at": "it is a time stamp"}
    assert resolve(lshindex.read(table, text=["name", "at"])).compared == ["name", "at"]


def test_a_row_number_may_have_digits_in_its_prefix():
    rows = [{"name": name, "ref": f"INV-2024-{at + 95}"} for at, name in enumerate("abcdefgh")]
    assert resolve(rows).ignored == {"ref": "it numbers the rows"}


def test_a_field_in_which_matches_never_agree_is_left_out():
    rng = random.Random(0)
    result = resolve([row | {"order": rng.getrandbits(50)} for row in ROWS], truth="who")
    assert list(result.ignored) == ["order"]
    assert result.quality.f1 > 0.97


def test_rows_with_almost_no_values_join_nobody(plain):
    common = {
        field: collections.Counter(row[field] for row in ROWS if row[field]).most_common(1)[0][0]
        for field in ("first", "town")
    }
    sparse = [{}, {"first": "N/A", "last": "-"}, {"first": common["first"]}, {"town": common["town"]}] * 30
    result = resolve(ROWS + [row | {"id": f"s{at}"} for at, row in enumerate(sparse)], truth="who")
    assert result.labels[len(ROWS) :] == [f"s{at}" for at in range(len(sparse))]
    assert result.quality.precision > 0.99
    assert result.placeholder_count == 60


def test_an_entity_with_far_more_rows_than_candidates_stays_whole():
    rng, name = random.Random(0), "Kalamazoo Brewing"
    many = [
        {
            "id": f"m{at}",
            "first": "Ada",
            "last": name[: at % 17] + rng.choice("xyz") + name[at % 17 :],
            "born": "1911-11-11",
            "phone": f"77001234{at % 9}",
        }
        for at in range(400)
    ]
    assert len(set(resolve(ROWS + many, truth="who").labels[len(ROWS) :])) == 1


def test_a_higher_threshold_gives_smaller_entities(plain):
    assert len(set(resolve(ROWS, truth="who", threshold=0.9999).labels)) > len(set(plain.labels))


def test_missing_names_further_placeholders():
    rows = [{"name": "Withheld on request", "mail": "WITHHELD ON REQUEST "}] * 2
    assert resolve(rows).labels == [0, 0]
    result = resolve(rows, missing="withheld on request")
    assert (result.labels, result.placeholder_count) == ([0, 1], 4)


@pytest.mark.parametrize("missing", [-999, -999.0, ["-999"], [-999.0, "x"]])
def test_a_placeholder_may_be_a_number(missing):
    assert resolve([{"age": -999.0}, {"age": 7.5}], missing=missing).placeholder_count == 1


def test_rows_without_fields_still_get_labels():
    assert resolve([{}, {}]).labels == [0, 1]


def test_a_frame_may_mix_numbers_and_texts_in_a_column():
    frame = pd.DataFrame({"name": ["Ada King"] * 4, "postcode": [90412, "SW1 4AA", "90412", float("nan")]})
    labels = resolve(frame, veto="postcode").labels
    assert labels[:3] == [0, 1, 0]
    assert labels[3] in (0, 1)
    with pytest.raises(ValueError, match='column "postcode" are not of one type'):
        resolve(lshindex.read(frame, id="postcode"))


@pytest.mark.parametrize(("true", "warns"), [([None, None], True), ([1, 2], True), ([1, 1], False)])
def test_a_truth_without_a_match_gets_a_warning(true, warns, caplog):
    resolve([{"name": "Ada King", "who": each} for each in true], truth="who")
    assert ('No two rows have the same value in "who"' in caplog.text) == warns


@pytest.mark.parametrize(
    "known",
    [
        {(0, 1, True)},
        np.array([[0, 1, 1]]),
        [(0, 1, 1.0), (0, 2, float("nan"))],
        pd.DataFrame({"id": [5, 5], "a": [0, 0], "b": [1, 2], "match": [True, None]}),
    ],
)
def test_judgements_may_come_from_sets_arrays_and_frames(known):
    assert resolve(["Ada King", "Lovelace", "Bo Yun"], known=known).labels == [0, 0, 2]


@pytest.mark.parametrize("known", [7, [(0, 1)], {(0, 1): True}, [([0], 1, True)]])
def test_judgements_of_another_shape_are_refused(known):
    with pytest.raises(lshindex.LshIndexError, match=r"known= takes .* triples"):
        resolve(["Ada King", "Lovelace"], known=known)


@pytest.mark.parametrize("pair", [("کیک یزدی", "كيك يزدي"), ("مُحَمَّد ١٢٣", "محمد 123"), ("サトウ商店", "さとう商店")])
def test_values_are_folded_loosely(pair):
    assert resolve([*pair, "Tom Berg"]).labels == [0, 0, 2]


def test_a_veto_keeps_the_parts_of_a_work_apart():
    title = "On the migration of swallows over the southern Alps, Part "
    rows = [
        {"title": title + "I", "doi": "x1"},
        {"title": title + "II", "doi": "x2"},
        {"title": title + "I", "doi": None},
    ]
    assert resolve(rows, veto="doi").labels == [0, 1, 0]
    assert resolve(rows[::-1], veto=["doi"]).labels == [0, 1, 0]


def test_no_entity_has_two_values_of_a_veto_or_of_same():
    rng = random.Random(0)
    rows = [
        row | {"card": rng.choice(["A", " a", "B", "", "N/A"]), "shop": rng.choice([1, 1, 1, 2, None])} for row in ROWS
    ]
    by_key = {row["id"]: row for row in rows}
    groups = [list(map(by_key.get, group)) for group in partition(resolve(rows, veto="card", same="shop", truth="who"))]
    assert len(groups) > 50
    assert all(len({row["card"].strip().upper() for row in group} & {"A", "B"}) < 2 for group in groups)
    assert all({row["shop"] for row in group} in ({1}, {2}) for group in groups)


def test_judgements_are_obeyed_in_every_form(plain, tmp_path):
    (a, [b, *_]), (c, d) = (
        next(iter(plain.groups.items())),
        [key for key in plain.labels if key not in plain.groups][:2],
    )
    known = [(a, b, False), (c, d, True)]
    (tmp_path / "known.csv").write_text(f"a,b,match\n{a},{b},no\n{c},{d},TRUE\n{a},{c},\n")
    dicts = [dict(zip(["a", "b", "match"], each, strict=True)) for each in known]
    for form in known, iter(known), dicts, pd.DataFrame(dicts), tmp_path / "known.csv":
        labels = dict(zip((row["id"] for row in ROWS), resolve(ROWS, truth="who", known=form).labels, strict=True))
        assert (labels[a] == labels[b], labels[c] == labels[d]) == (False, True)
    assert resolve(["Ada King"] * 3, known=[("0", "1", 0)]).labels in ([0, 1, 0], [0, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"veto": "dio"}, 'veto= names "dio".*"name", "doi"'),
        ({"truth": "who"}, 'truth= names "who"'),
        ({"same": "zip"}, '"zip"'),
        ({"known": [(0, 9, True)]}, "the key 9, which no row has"),
        ({"known": [(0, 1, "maybe")]}, "'maybe'.* for 0 and 1"),
        ({"known": [{"a": 0, "b": 1}]}, 'known= needs the columns .* and lacks "match"'),
        ({"known": [(0, 1, True), (1, 2, True), (2, 0, False)]}, "2 and 0 are one entity, through 1, but it also says"),
        ({"known": [(1, 1, False)]}, "1 and 1 are one entity"),
        ({"known": [(0, 1, True), (1, 2, True)], "veto": "doi"}, '0 and 2 are one entity, through 1, but .*"doi"'),
        ({"known": [(0, 2, True)], "same": "doi"}, "0 and 2 .* same="),
        ({"threshold": 30}, "from 0 to 1"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        resolve([{"name": "a", "doi": "x1"}, {"name": "b", "doi": None}, {"name": "c", "doi": "x2"}], **options)


@pytest.mark.parametrize("rows", [[{1, 2}], "people.csv", 7, lshindex.read(pa.table({"s": [[1]]}), set="s")])
def test_what_is_not_a_table_is_refused(rows):
    with pytest.raises((TypeError, ValueError), match=r"lshindex\.read|not sets"):
        resolve(rows)


@pytest.mark.parametrize("count", [0, 1, 2, 10])
@pytest.mark.parametrize("fields", [FIELDS, ["phone"]])
def test_a_tiny_table_works_and_says_that_it_is_tiny(count, fields, caplog):
    rows = people(max(count - 1, 1), 0)
    table = pa.Table.from_pylist(rows + rows[:1]).select(fields).slice(0, count)
    with caplog.at_level(logging.WARNING, "lshindex"):
        assert resolve(table).labels == [*range(count - 1), 0][:count]
    assert "too little to learn from" in caplog.text


def test_every_kind_of_input_gives_one_result(plain, run):
    frame = pd.DataFrame(ROWS)
    frame[:400].to_csv("a.csv", index=False)
    frame[400:].rename(columns=str.title).to_parquet("b.parquet")
    nested = [{"id": row["id"], "who": row["who"], "person": {name: row[name] for name in FIELDS}} for row in ROWS]
    Path("c.jsonl").write_text("".join(json.dumps(row) + "\n" for row in nested))
    for records in (
        frame,
        pl.DataFrame(ROWS),
        pa.Table.from_pylist(nested),
        lshindex.read(["a.csv", "b.parquet"]),
        lshindex.read("c.jsonl"),
    ):
        assert resolve(records, truth="who").labels == plain.labels
    assert resolve(lshindex.read("c.jsonl", text=[f"person.{name}" for name in FIELDS])).labels == plain.labels
    assert resolve(lshindex.read("a.csv", text=["last", "phone"]), veto="born").compared == ["last", "phone"]


@pytest.mark.parametrize("output", ["out.csv", "out.jsonl", "out.parquet"])
def test_the_command_writes_every_row_with_its_entity(plain, run, output):
    pd.DataFrame(ROWS).assign(land="NZ").to_csv("in.csv", index=False)
    outcome = run("resolve", "in.csv", "--truth", "who", "-o", output)
    assert (outcome.status, outcome.out) == (0, "")
    assert '"postcode", "phone".\nIgnored "land": it is constant.\nAgainst the truth: precision' in outcome.err
    lines = Path(output).read_text("latin-1").splitlines()
    written = (
        pq.read_table(output).to_pylist()
        if "parquet" in output
        else list(csv.DictReader(lines) if "csv" in output else map(json.loads, lines))
    )
    assert written == [
        row | {"who": str(row["who"]), "land": "NZ", "entity": label}
        for row, label in zip(ROWS, plain.labels, strict=True)
    ]
    assert 'already has a field "entity"' in run("resolve", output, "-o", "again.jsonl").error()


def test_a_row_of_empty_cells_keeps_its_place_unless_rows_have_ids(run):
    Path("in.csv").write_text(",\nname,town\nAda King,Ely\n,\n\nADA KING,Ely\n")
    assert resolve(lshindex.read("in.csv"), output="out.csv").labels == ["in.csv:3", "in.csv:4", "in.csv:3"]
    assert Path("out.csv").read_text().splitlines()[2] == ",,in.csv:4"
    assert resolve(lshindex.read("in.csv", id="name")).to_arrow()["key"].to_pylist() == ["Ada King", "ADA KING"]


def test_the_command_lists_labels_and_spares_its_inputs(plain, run):
    pd.DataFrame(ROWS).drop(columns="who").to_json("in.jsonl", orient="records", lines=True)
    assert run("resolve", "in.jsonl").rows("key", "entity") == list(
        zip((row["id"] for row in ROWS), plain.labels, strict=True)
    )
    assert "first row" in run("resolve", "in.jsonl", terminal=True).out
    Path("known.csv").write_text("a,b,match\n")
    assert "known.csv" in run("resolve", "in.jsonl", "--known", "known.csv", "-o", "known.csv").error()
    assert '--text names "nme"' in run("resolve", "in.jsonl", "--text", "nme", "-o", "out.csv").error()
    assert not Path("out.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("chicago-sites", 0.9), ("fake-1000", 0.97), ("febrl3", 0.99)])
def test_real_tables(shared_data, name, least):
    folder = shared_data / "tables" / "entities"
    frame = pd.read_csv(folder / f"{name}.csv", dtype=str).assign(
        who=(folder / f"{name}.entities.txt").read_text().split()
    )
    assert resolve(frame, truth="who").quality.f1 >= least
