"""Build the kernel corpus: the Linux source, cut into documents of 40 lines, as JSON Lines.

apt-get download linux-source-6.1
dpkg-deb --extract linux-source-6.1_*.deb package
python -m benchmarks.kernel_corpus package/usr/src/linux-source-6.1.tar.xz kernel.jsonl
"""

import argparse
import io
import tarfile
from collections.abc import Iterator
from pathlib import Path

import orjson

LINES_PER_DOCUMENT = 40


def source_files(archive: Path) -> Iterator[tuple[str, str]]:
    """Yield the path, without the archive's top folder, and the text of every UTF-8 file."""
    with tarfile.open(archive) as members:
        for member in members:
            # A link would repeat its target's text.
            if not member.isreg() or (content := members.extractfile(member)) is None:
                continue
            try:
                text = content.read().decode()
            except UnicodeDecodeError:
                continue
            yield member.name.split("/", 1)[-1], text


def documents(path: str, text: str) -> Iterator[dict[str, str]]:
    """Cut one file into documents, each named by its first line, counted from 1."""
    # str.splitlines also breaks at form feeds, which would shift the line numbers.
    lines = io.StringIO(text, newline="\n").readlines()
    for start in range(0, len(lines), LINES_PER_DOCUMENT):
        yield {"id": f"{path}:{start + 1}", "text": "".join(lines[start : start + LINES_PER_DOCUMENT])}


def build(archive: Path, corpus: Path) -> int:
    """Write the corpus and return its number of documents."""
    # An interrupted build must not be mistaken for a smaller corpus.
    partial = corpus.with_name(corpus.name + ".partial")
    count = 0
    with partial.open("wb") as output:
        for path, text in source_files(archive):
            for document in documents(path, text):
                output.write(orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE))
                count += 1
    partial.replace(corpus)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("archive", type=Path, help="linux-source-6.1.tar.xz")
    parser.add_argument("corpus", type=Path, help="the JSON Lines file to write")
    arguments = parser.parse_args()
    if not arguments.archive.is_file() or not tarfile.is_tarfile(arguments.archive):
        parser.error(f"{arguments.archive} is not a tar archive; --help says how to get it")
    count = build(arguments.archive, arguments.corpus)
    print(f"{arguments.corpus}: {count:,} documents, {arguments.corpus.stat().st_size / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
