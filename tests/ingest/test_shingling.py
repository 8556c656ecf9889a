import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshindex.ingest import texts, unicode
from lshindex.settings import Shingler
from tests import oracle
from tools import unicode_table

pytestmark = [pytest.mark.slow, pytest.mark.kernels]

on_unicode_14 = pytest.mark.skipif(unicodedata.unidata_version != "14.0.0", reason="needs Python 3.11's Unicode")

AWKWARD = "aZ_9 \n,.éßİﬁ½…™ΣςǰÅ\u0301\u0323\u0345\u0e01\u0e34\u0e48\u0e33"
AWKWARD += "今天，ｶﾞか\u3099\u1100\u1161\u11a8가\0\ud800𐐀𠀀😀\ufe0f\ufdfa\xa0\x85"
ASSIGNED = np.flatnonzero((unicode.table().properties & unicode.UNASSIGNED) == 0).tolist()
characters = st.sampled_from(AWKWARD) | st.sampled_from([code for code in ASSIGNED if code < 0x20000]).map(chr)
pieces = characters | st.sampled_from(["word ", "Word", "x" * 31, "y" * 70, " " * 63, "今" * 22])
any_text = st.lists(pieces, max_size=60).map("".join)
specs = st.sampled_from(["word:1", "word:2", "word:5", "char:1", "char:3", "char:70"])


@settings(max_examples=500)
@given(any_text, specs)
def test_shingles_follow_the_definition(text, spec):
    assert texts.shingles_of(text, Shingler.parse(spec)) == oracle.shingles(text, spec)


@given(st.lists(any_text, min_size=1, max_size=5), specs)
def test_a_batch_hashes_each_texts_own_shingles(batch, spec):
    hashes, starts = texts.hash_texts(texts.from_strings(batch), Shingler.parse(spec))
    for i, text in enumerate(batch):
        assert set(hashes[starts[i] : starts[i + 1]].tolist()) == set(
            map(oracle.hash_element, oracle.shingles(text, spec))
        )


@pytest.mark.parametrize("tail", ["é", "今", "𠀀", "𐐀", "€", "今a", "a今今"])
def test_a_character_may_straddle_a_block(tail):
    for length in range(56, 70):
        for text in ("a" * length + tail, "a" * length + tail + "b c", " " * length + tail + tail):
            assert texts.shingles_of(text, Shingler.parse("word:2")) == oracle.shingles(text, "word:2")


def test_every_assigned_character_folds_as_in_python():
    codes = [code for code in ASSIGNED if code < 0x32000 or code >> 12 == 0xE0]
    data, spans = texts.folded(texts.from_strings([f"a{chr(code)}\u0e48" for code in codes]))[0]
    data = data.tobytes()
    for code, (start, end) in zip(codes, spans.tolist(), strict=True):
        expected = unicodedata.normalize("NFKC", f"a{chr(code)}\u0e48").casefold()
        assert data[start:end].lower().decode("utf-8", "surrogatepass") == expected, hex(code)


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        ("The QUICK, brown fox", "word:3", {"the quick brown", "quick brown fox"}),
        ("red  fox", "word:5", {"red fox"}),
        ("ab, c", "char:3", {"ab ", "b c"}),
        ("今天，上午 OK", "word:3", {"今天上", "天上午", "上午 ok"}),
        (" !!!  ? ", "char:2", {"!!! ?"}),
        (" \t\n\xa0", "word:5", set()),
        ("\u2764\ufe0f", "word:5", {"\u2764\ufe0f"}),
        # Unicode 15 gave U+1E030 a normal form, and added U+1FAE8, an emoji, and U+31350, a Han character.
        ("e\u0301\U0001e030 \U0001fae8 \U00031350\U00031350", "word:1", {"é\U0001e030", "\U00031350"}),
    ],
)
def test_known_shingles(text, spec, expected):
    assert texts.shingles_of(text, Shingler.parse(spec)) == expected


def test_a_newer_python_normalises_only_what_unicode_14_assigns(monkeypatch):
    seen, normalize = [], unicodedata.normalize
    monkeypatch.setattr(unicodedata, "unidata_version", "99.0.0")
    monkeypatch.setattr(unicodedata, "normalize", lambda form, text: seen.append(text) or normalize(form, text))
    assert unicode.fold("E\u0301\U0001e030½") == "é\U0001e0301⁄2"
    assert seen == ["E\u0301", "½"]


@on_unicode_14
def test_the_shipped_table_is_unicode_14():
    with np.load(unicode.TABLE_FILE) as shipped:
        for name, array in unicode_table.build().items():
            assert np.array_equal(shipped[name], array)
