"""A reader of every format that follows docs/format.md, and uses nothing of lshindex."""

import datetime as dt
import json
import struct
from types import SimpleNamespace

import lmdb
import numpy as np
import xxhash

from tests.oracle import hash_bytes

WORD = 1 << 64
ENTRY_BITS, LEAST_BITS, MOST_BITS = (48, 48, 32), (49, 44, 30), (49, 44, 64)


def live_rows(folder):
    """The rows that are not removed, in the order of their keys. Each is looked up in every table on the way."""
    with lmdb.open(str(folder), readonly=True, lock=False) as env, env.begin() as txn:
        values = dict(txn.cursor())
    settings, format = json.loads(unsealed(values[b"settings"])), int(values[b"format"].split()[1])
    merge, runs = read_manifest(unsealed(values[b"manifest"]), format)
    found, place = [], 0
    for position, run in enumerate(runs):
        in_merge, first = position < merge.inputs and not merge.dropped, place
        for member in run.members:
            arrays = read_segment(values, member, settings, format, not run.shapes) if member.live else None
            for row in rows_of(values, member, arrays) if arrays else ():
                found.append(row)
                for kind, hash_ in row.hashes:
                    if format == 1:
                        assert kind == 2 or row.number in format_1_rows(arrays, kind, hash_)
                    elif not run.shapes:
                        assert row.number in slice_rows(*arrays["tables"][kind], kind, hash_)
                    elif in_merge and is_merged(merge, kind, hash_):
                        assert place + row.number in stored_rows(values, merge, kind, hash_)
                    else:
                        assert place - first + row.number in stored_rows(values, run, kind, hash_)
            place += member.rows
    return sorted(found, key=lambda row: row.key_bytes)


def unsealed(value):
    assert xxhash.xxh3_64_intdigest(value[:-8]) == int.from_bytes(value[-8:], "little")
    return value[:-8]


def read_manifest(data, format):
    def take(layout):
        nonlocal data
        size = struct.calcsize(layout)
        fields, data = struct.unpack(layout, data[:size]), data[size:]
        return fields

    def shapes():
        return [shape for shape in (take("4B") for _ in range(3)) if any(shape)]

    def member():
        names = ["id", "rows", "key_bytes", "elements", "checksum", "removed", "field_bytes"]
        fields = dict(zip(names, (*take("<6Q"), 0) if format == 1 else take("<7Q"), strict=True))
        return SimpleNamespace(**fields, live=fields["rows"] - fields["removed"])

    merge, runs = SimpleNamespace(inputs=0), []
    if format > 1:
        merge.id, merge.inputs, merge.written, dropped = take("<QIII")
        merge.shapes, merge.dropped = shapes(), take(f"<{dropped}Q")
    while data:
        id, count = take("<QI") if format > 1 else (None, 1)
        runs.append(run := SimpleNamespace(id=id, shapes=shapes() if format > 1 else []))
        run.members = [member() for _ in range(count)]
    return merge, runs


def read_segment(values, member, settings, format, has_tables):
    data, at, n, exact = values[b"S" + member.id.to_bytes(8)], 48, member.rows, settings["exact"]
    assert xxhash.xxh3_64_intdigest(data) == member.checksum

    def take(kind, *shape):
        nonlocal at
        array = np.ndarray(shape, kind, data, at)
        at += -(-array.nbytes // 64) * 64
        return array

    arrays = {"registers": take("<u2", n, settings["registers"]), "sizes": take("<f8", n), "prints": take("<u8", n)}
    arrays |= {"key_starts": take("<i8", n + 1), "keys": take("u1", member.key_bytes), "tables": []}
    if format == 1:
        arrays["B"] = max(1, (n - 1).bit_length() - 3)
        arrays |= {"entries": take("<u8", 33, n), "buckets": take("<u8", 33, 2 ** arrays["B"] + 1)}
    arrays |= {"starts": take("<i8", n + 1 if exact else 0), "elements": take("<u8", member.elements)}
    weights = take("<f8", member.elements if settings["weighted"] or settings.get("idf") else 0)
    if settings.get("idf"):
        assert weights.tolist() == [learnt_weight(values, element) for element in arrays["elements"].tolist()]
    listed = json.loads(unsealed(values[b"fields"])) if b"fields" in values else {}
    arrays["fields"] = read_fields(take("u1", member.field_bytes).tobytes(), n, listed)
    for kind, entries in enumerate([32 * n, n, member.elements][: 2 + exact] if format > 1 and has_tables else ()):
        width, row_bits = ENTRY_BITS[kind], max(n - 1, 1).bit_length()
        bucket_bits = max(1, (max(entries - 1, 0) // 12).bit_length(), LEAST_BITS[kind] - (width - row_bits))
        shape = (bucket_bits, 0, min(MOST_BITS[kind], bucket_bits + width - row_bits), row_bits)
        size = 8 * (2**bucket_bits + 1) + -(-entries * width // 64) * 8 + 8
        arrays["tables"].append((take("u1", size).tobytes(), shape))
    assert len(data) == max(at, 4080)
    return arrays


def learnt_weight(values, element):
    checksum, _ = struct.unpack("<2Q", unsealed(values[b"learnt"]))
    if not checksum:
        return 1.0
    assert values[b"weights"].endswith(checksum.to_bytes(8, "little"))
    table = unsealed(values[b"weights"])
    homes, _, usual = struct.unpack_from("<QQd", table)
    for held, weight in list(struct.iter_unpack("<Qd", table[24:]))[(element >> 32) * homes >> 32 :]:
        if held == 0 or held >= element:
            return weight if held == element else usual
    return usual


def read_fields(data, n, listed):
    """A dict for each row. Each column's hashes and order are checked on the way."""
    records, at = [{} for _ in range(n)], 0

    def take(code, count):
        nonlocal at
        items = struct.unpack_from(f"<{count}{code}", data, at)
        at += struct.calcsize(f"<{count}{code}")
        return items

    for column in range(int.from_bytes(data[:8], "little")):
        name_hash, at, cells, text_bytes, name_bytes = struct.unpack_from("<5Q", data, 8 + 40 * column)
        numbers, order = take("q", cells), take("I", cells)
        rows = take("I", cells) if cells < n else range(n)
        starts = take("I", cells + 1) if text_bytes else [0] * (cells + 1)
        kinds, (texts,), (name,) = take("B", cells), take("s", text_bytes), take("s", name_bytes)
        assert hash_bytes(name) == name_hash
        name, ranks = name.decode("utf-8", "surrogatepass"), []
        for cell, (row, kind, number) in enumerate(zip(rows, kinds, numbers, strict=True)):
            text = texts[starts[cell] : starts[cell + 1]]
            if kind:
                assert kind in listed[name]
                records[row][name] = value_of(kind, number, text)
            ranks.append((kind, text if kind == 9 else records[row][name] if kind == 4 else number))
        assert list(order) == sorted(range(cells), key=ranks.__getitem__)
    return records


def value_of(kind, number, text):
    if kind == 9:
        assert number % WORD == hash_bytes(text)
        return text.decode("utf-8", "surrogatepass")
    if kind <= 4:
        return [None, bool(number), number, *struct.unpack("<d", struct.pack("<q", number))][kind - 1]
    time = dt.datetime(1970, 1, 1) + dt.timedelta(**{"days" if kind == 5 else "microseconds": number})
    return [time.date(), time, time.replace(tzinfo=dt.UTC), time.time()][kind - 5]


def rows_of(values, member, arrays):
    removed = int.from_bytes(unsealed(values[b"D" + member.id.to_bytes(8)]), "little") if member.removed else 0
    for number in (number for number in range(member.rows) if not removed >> number & 1):
        key = arrays["keys"][slice(*arrays["key_starts"][number : number + 2])].tobytes()
        hashes = [(0, band_hash(arrays["registers"][number].tolist(), band)) for band in range(32)]
        hashes.append((1, hash_bytes(key)))
        if len(arrays["starts"]):
            hashes += [(2, each) for each in arrays["elements"][slice(*arrays["starts"][number : number + 2])].tolist()]
        yield SimpleNamespace(
            number=number,
            key=key_of(key),
            key_bytes=key,
            size=arrays["sizes"][number],
            hashes=hashes,
            fields=arrays["fields"][number],
        )


def key_of(data):
    if data[0] == 4:
        return data[1:].decode("utf-8", "surrogatepass")
    return int.from_bytes(data[1:]) - 2**63 if data[0] == 2 else int.from_bytes(data[5:], signed=True)


def band_hash(registers, band):
    width, hash_, shift = len(registers) // 32, band << 59, 59
    for value, bits in zip(registers[band * width : (band + 1) * width], (12, 8, 6, 6, 6, 6), strict=False):
        shift -= bits
        hash_ |= value % 2**bits << shift
    return hash_


def is_merged(merge, kind, hash_):
    earlier = sum(2 ** shape[1] for shape in merge.shapes[:kind])
    return earlier + (hash_ >> 64 - merge.shapes[kind][1]) < merge.written


def stored_rows(values, run, kind, hash_):
    shape = run.shapes[kind]
    key = struct.pack(">cQBI", b"T", run.id, kind, hash_ >> 64 - shape[1])
    return slice_rows(unsealed(values[key]), shape, kind, hash_)


def slice_rows(data, shape, kind, hash_):
    (bucket_bits, slice_bits, known_bits, row_bits), width = shape, ENTRY_BITS[kind]
    buckets = 2 ** (bucket_bits - slice_bits)
    start, filter_, stop = struct.unpack_from("<3I", data, 8 * ((hash_ >> 64 - bucket_bits) % buckets))
    wanted = (hash_ >> 64 - known_bits << 64 - known_bits << bucket_bits) % WORD >> 64 - width
    for field in range(min(2, (known_bits - bucket_bits) // 5)):
        assert filter_ >> (wanted >> width - 5 * (field + 1)) % 32 & 1
    places = (8 * (buckets + 1) + position * width // 8 for position in range(start, stop))
    entries = [int.from_bytes(data[at : at + width // 8], "little") for at in places]
    assert len(entries) <= 32 or entries == sorted(entries)
    return [entry - wanted for entry in entries if entry >> row_bits == wanted >> row_bits]


def format_1_rows(arrays, kind, hash_):
    table, wanted = (32, hash_) if kind else (hash_ >> 59, (hash_ << 5) % WORD)
    bucket = wanted >> 64 - arrays["B"]
    start, stop = (word % 2**32 for word in arrays["buckets"][table, bucket : bucket + 2].tolist())
    return [entry % 2**20 for entry in arrays["entries"][table, start:stop].tolist() if entry >> 20 == wanted >> 20]
