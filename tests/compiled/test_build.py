"""A copy of the package with its machine code, as a wheel installs it, and the same code on other CPUs."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lshindex.cli.app import app
from lshindex.compiled import build, library, loader
from tests.test_format import EXPECTED

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
BEST = library.supported_levels()[0]

COMMANDS = """
dedup in.jsonl -o kept.jsonl --duplicates dropped.csv --report report.html
dedup in.jsonl --no-exact --shingles char:3+plain --same kind --keep longest
dedup in.jsonl --idf --measure cosine --shingles word:1+symbols --mark -o marked.parquet
dedup marked.parquet --text text --measure containment --against in.csv --no-within
dedup in.jsonl --text parts[].text --index kept.lsh --work work
dedup weights.csv --set item --weight amount --id basket
pairs in.csv --show kind -o pairs.jsonl
pairs in.jsonl -t 0.1 --measure coverage
pairs in.csv -k 3 --same kind
pairs in.jsonl -k 3 --no-exact
link in.csv in.jsonl --report report.html -o links.csv
link in.csv in.jsonl -k 3 --same kind
resolve in.csv -o entities.csv --report report.html
passages in.jsonl in.csv --min-words 2 --report report.html
trim in.jsonl --min-words 2 --against in.csv -o trimmed.jsonl --report report.html
add a.lsh in.jsonl --store kind
add b.lsh in.csv --store kind --exact
query a.lsh --file in.csv -k 3 --where kind>0
query b.lsh --file in.csv --show kind -o matches.csv
query b.lsh --key 1 -k 3 --measure containment
merge b.lsh kept.lsh
add e.lsh in.jsonl --idf --shingles name --store kind
add e.lsh in.csv --mirror
reweigh e.lsh
query e.lsh guests -k 3
list b.lsh --where kind!=1 --show kind
remove b.lsh --where kind=1
info b.lsh
check b.lsh
compact b.lsh
backup b.lsh c.lsh
recover c.lsh d.lsh
""".strip().splitlines()

EVERYTHING = """
import importlib, pkgutil, sys
import lshindex
from lshindex import sketches
from lshindex.cli import main
from lshindex.compiled import jit, library, loader

assert library._listed_files()
for command in sys.argv[1:]:
    assert main(command.split()) == 0, command
for sketch in [
    *(sketches.SetSketch(range(9), base=base, variant=variant) for base in (2, 1.001, 1.00001) for variant in (1, 2)),
    *(sketches.HyperLogLog(range(9), base=base) for base in (2, 1.1, 1.001)),
    *(sketches.MaxLogHash(range(9), one_permutation=one) for one in (False, True)),
    sketches.HyperMinHash(range(9)), sketches.MinHash(range(9)), sketches.ExpSketch({1: 2}),
]:
    sketch.compare(sketch)

# Some kernels need special inputs, such as an oversized bucket. A kernel's first call is all that could compile it.
for found in pkgutil.walk_packages(lshindex.__path__, "lshindex."):
    if found.name.split(".")[-1] not in ("__main__", "compiler", "entry", "llvm"):
        for value in vars(importlib.import_module(found.name)).values():
            if isinstance(value, jit.Kernel):
                loader.load(value.__wrapped__, library.machine_code(value.__wrapped__))
print(lshindex.__file__, *sorted({"numba", "llvmlite"} & set(sys.modules)))
"""


@pytest.fixture
def installed(tmp_path):
    """Return a function that runs a program with the copy, and with an empty cache."""
    package = tmp_path / "lshindex"
    shutil.copytree(ROOT / "lshindex", package, ignore=shutil.ignore_patterns("code"))
    build.build(tmp_path / "built", [BEST])
    (tmp_path / "built").rename(package / "compiled" / "code")

    def run(program, *arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": ""}
        command = [sys.executable, "-c", program, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_no_command_or_option_compiles_or_imports_numba(installed, tmp_path):
    registered = {command.name or command.callback.__name__ for command in app.registered_commands}
    assert {command.split()[0] for command in COMMANDS} == registered
    texts = [f"Café number {i // 2} opens, and {i // 3} guests from the town come to see it" for i in range(40)]
    rows = [{"id": i, "text": text, "kind": i % 2, "parts": [{"text": text}]} for i, text in enumerate(texts)]
    (tmp_path / "in.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    (tmp_path / "in.csv").write_text("id,text,kind\n" + "".join(f'{i},"{t}",{i % 2}\n' for i, t in enumerate(texts)))
    (tmp_path / "weights.csv").write_text("basket,item,amount\n1,a,2\n1,b,0.5\n2,a,2\n")
    done = installed(EVERYTHING, *COMMANDS)
    imported = [] if loader.LINKS_ITSELF else ["llvmlite"]
    assert done.stdout.splitlines()[-1] == " ".join([str(tmp_path / "lshindex" / "__init__.py"), *imported])
    assert "compil" not in done.stderr.lower()
    assert not (tmp_path / "cache").exists()


def test_an_edit_compiles_the_kernels_that_it_changes_and_no_other(installed, tmp_path):
    program = "from lshindex.sketches import MinHash; print(MinHash([1]).values[0], MinHash(['a']).values[0])"
    before = installed(program).stdout.split()
    path = tmp_path / "lshindex" / "hashing" / "functions.py"
    path.write_text(path.read_text().replace("values[i])) + GOLDEN", "values[i])) - GOLDEN"))
    after = installed(program).stdout.split()
    assert [old == new for old, new in zip(before, after, strict=True)] == [False, True]
    assert [path.name.split("-")[0] for path in (tmp_path / "cache").rglob("*/*/*/*")] == ["hash_integers"]


def test_a_module_that_is_edited_and_imported_again_gets_new_code(installed):
    installed("""
import importlib, pathlib, numpy as np
from lshindex.hashing import functions

def hash_of_one():
    functions.hash_integers(np.array([1]), hashes := np.empty(1, np.uint64))
    return hashes[0]

before, path = hash_of_one(), pathlib.Path(functions.__file__)
path.write_text(path.read_text().replace("values[i])) + GOLDEN", "values[i])) ^ ~GOLDEN"))
importlib.reload(functions)
assert hash_of_one() != before
""")


def test_a_damaged_manifest_only_costs_the_digests(installed, tmp_path):
    (manifest,) = tmp_path.rglob("manifest-*")
    manifest.write_bytes(manifest.read_bytes()[:-1])
    installed("import lshindex; assert lshindex.dedup([[1], [1]]).groups == {0: [1]}")
    assert not (tmp_path / "cache").exists()


def registers(*emulator, prelude=""):
    program = f"""
import json
from lshindex.compiled import library
from tests.golden.inputs import sketch_digests
{prelude}
print(json.dumps([library.supported_levels()[0], sketch_digests()]))
"""
    return json.loads(subprocess.check_output([*emulator, sys.executable, "-c", program], cwd=ROOT))


@pytest.mark.parametrize("level", library.supported_levels()[1:])
def test_every_level_that_this_cpu_runs_gives_the_same_registers(level):
    assert registers(prelude=f"library.supported_levels = lambda: [{level!r}]") == [level, EXPECTED["registers"]]


@pytest.mark.parametrize(
    ("cpu", "level"), [("Nehalem", "x86-64-v2"), ("SandyBridge", "x86-64-v2"), ("Haswell", "x86-64-v3")]
)
def test_an_older_cpu_gets_code_that_it_can_run(cpu, level, monkeypatch):
    monkeypatch.delenv("OPENBLAS_CORETYPE", raising=False)  # it would make NumPy use this CPU's instructions
    if level not in library.supported_levels() or not (qemu := shutil.which("qemu-x86_64-static")):
        pytest.skip("emulating an older CPU needs x86-64, and Debian's package qemu-user-static")
    registers(prelude=f"library.supported_levels = lambda: [{level!r}]")  # compiles at full speed, if need be
    assert registers(qemu, "-cpu", cpu) == [level, EXPECTED["registers"]]
