"""The check of LMDB's own pages refuses what would crash LMDB or lose data, and nothing that LMDB writes."""

import mmap
import random
import struct

import lmdb
import pytest

from lshindex.store import pages
from lshindex.store.manifest import DamageError

SIZE = mmap.PAGESIZE


class File:
    """A sound file, and the places in it that the tests damage."""

    def __init__(self, folder):
        with lmdb.open(str(folder), map_size=1 << 24, lib_version=0, sync=False) as env:
            for step in range(3):
                with env.begin(write=True) as txn:
                    txn.put(b"a", bytes(2 * SIZE + step))
                    for key in b"bcdefgh":
                        txn.put(bytes([key]), bytes(SIZE // 4 + step))
        self.path = folder / "data.mdb"
        self.data = self.path.read_bytes()
        self.header = SIZE  # The third transaction has the second header.
        self.branch = self.get("Q", self.header + 128) * SIZE
        self.leaf = self.get("I", self.node(self.branch, 0)) * SIZE
        self.value = self.get("Q", self.node(self.leaf, 0) + 9) * SIZE
        self.free_node = self.node(self.get("Q", self.header + 80) * SIZE, 0)
        self.free_list = self.free_node + 16

    def get(self, kind, at):
        return struct.unpack_from("=" + kind, self.data, at)[0]

    def node(self, page, number):
        return page + self.get("H", page + 16 + 2 * number)

    def damage(self, kind, at, value):
        data = bytearray(self.data)
        struct.pack_into("=" + kind, data, at, value)
        self.path.write_bytes(data)


HEADER_DAMAGE = {
    "no page size": lambda f: ("I", f.header + 40, 0),
    "two page sizes": lambda f: ("I", f.header + 40, 2 * SIZE),
    "flags of the free tree": lambda f: ("H", f.header + 44, 12),
    "flags of the keys' tree": lambda f: ("H", f.header + 92, 4),
    "a transaction in the wrong header": lambda f: ("Q", f.header + 144, 4),
    "the last possible transaction": lambda f: ("Q", f.header + 144, 2**64 - 1),
}
TREE_DAMAGE = {
    "depth": lambda f: ("H", f.header + 94, 3),
    "a root but no depth": lambda f: ("H", f.header + 94, 0),
    "a key that covers other nodes": lambda f: ("H", f.node(f.leaf, 1) + 6, 20),
    "a root far past the end": lambda f: ("Q", f.header + 128, 2**62),
    "root of the free tree": lambda f: ("Q", f.header + 80, 1),
    "a page with two parents": lambda f: ("I", f.node(f.branch, 1), f.leaf // SIZE),
    "a node on top of another": lambda f: ("H", f.leaf + 18, f.node(f.leaf, 0) - f.leaf),
    "an odd end of the free space": lambda f: ("H", f.leaf + 14, f.get("H", f.leaf + 14) - 1),
    "a value's pages run past the end": lambda f: ("I", f.value + 12, 2**31),
    "a value's pages are too few": lambda f: ("I", f.value + 12, 1),
    "a value's pages run into others": lambda f: ("I", f.value + 12, 4),
    "flags of a free list": lambda f: ("H", f.free_node + 4, 4),
    "a free list of a future transaction": lambda f: ("Q", f.free_node + 8, 9),
    "length of a free list": lambda f: ("Q", f.free_list, 1000),
    "a free page past the end": lambda f: ("Q", f.free_list + 8, 1000),
    "a free page in use": lambda f: ("Q", f.free_list + 8, f.leaf // SIZE),
    "a free header": lambda f: ("Q", f.free_list + 8 * f.get("Q", f.free_list), 1),
}


@pytest.mark.parametrize("name", HEADER_DAMAGE | TREE_DAMAGE)
def test_damage_is_refused(tmp_path, name):
    file = File(tmp_path)
    pages.require_sound_tree(str(file.path), SIZE)
    file.damage(*(HEADER_DAMAGE | TREE_DAMAGE)[name](file))
    with pytest.raises(DamageError):
        pages.require_sound_tree(str(file.path), SIZE)


@pytest.mark.parametrize("length", [0, 100, SIZE + 100, 2 * SIZE, 5 * SIZE + 20])
def test_a_file_cut_short_is_refused(tmp_path, length):
    file = File(tmp_path)
    file.path.write_bytes(file.data[:length])
    with pytest.raises(DamageError):
        pages.require_sound_tree(str(file.path), SIZE)


@pytest.mark.parametrize("seed", range(3))
def test_whatever_lmdb_writes_is_sound(tmp_path, seed):
    rng, reader = random.Random(seed), None
    with lmdb.open(str(tmp_path), map_size=1 << 30, lib_version=0, sync=False) as env:
        for _ in range(100):
            pages.require_sound_tree(str(tmp_path / "data.mdb"), SIZE)
            if rng.random() < 0.1:
                reader = None if reader else env.begin()  # While it lasts, free lists pile up.
            with env.begin(write=True) as txn:
                for _ in range(rng.choice([1, 5, 40])):
                    key = b"%d" % rng.randrange(60) * 20
                    if rng.random() < 0.4:
                        txn.delete(key)
                    else:
                        txn.put(key, bytes(int(2 ** rng.uniform(0, 19))))
        for compact in (False, True):
            (copy := tmp_path / f"copy-{compact}").mkdir()
            env.copy(str(copy), compact=compact)
            pages.require_sound_tree(str(copy / "data.mdb"), SIZE)
