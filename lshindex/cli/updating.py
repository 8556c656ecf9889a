"""The commands that change what an index holds."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lshindex.cli import options
from lshindex.cli.indexes import given, open_index, open_or_create, refuse_indexes, stored_key
from lshindex.cli.messages import counted, say
from lshindex.cli.progress import progress
from lshindex.cli.reading import open_inputs, reading


def add(
    path: options.IndexPath,
    paths: options.InputPaths,
    text: options.TextFields = None,
    set_field: options.SetField = None,
    id_field: options.IdField = None,
    weight: options.Weight = None,
    encoding: options.Encoding = None,
    skip_bad: options.SkipBad = False,
    shingles: options.Shingles = None,
    registers: options.Registers = None,
    seed: options.Seed = None,
    exact: Annotated[
        bool | None,
        Option("--exact/--no-exact", help="Store the elements' hashes too, to verify scores. Default: no."),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Add records to an index, creating it if need be.

    All are added, or none. A key that is already stored is replaced. --shingles, --registers, --seed,
    --exact and the use of --weight are fixed when the index is created.

    \b
    Example:
      lshindex add news.lsh monday.jsonl tuesday.jsonl.gz
    """
    refuse_indexes(paths, swapped=path.is_file())
    inputs = open_inputs(paths, text, set_field, id_field, skip_bad, encoding, weight)
    settings = given(shingles=shingles, registers=registers, seed=seed, exact=exact, weighted=inputs.weighted or None)
    with (
        open_or_create(path, workers=workers, **settings) as index,
        reading(inputs, then="Storing", shingles=index.info()["shingles"]),
        index.transaction(),
    ):
        before = len(index)
        if scheduler is None:
            added = index._add_source(inputs)
        else:
            from lshindex import distributed

            added = distributed.add(index, inputs, scheduler=scheduler, workers=workers)
        total = len(index)
    replaced = before + added - total
    if replaced and not inputs.has_ids:
        say(
            "Warning: records without ids are keyed by file and line, so these replaced any that came from a file "
            "of the same name. To keep both, give them ids, or rename the file."
        )
    replacing = f", of which {replaced:,} replaced a stored one" if replaced else ""
    skipped = f", and skipped {inputs.skipped:,}" if inputs.skipped else ""
    say(f"Added {counted(added, 'record')}{replacing}{skipped}. {path} holds {total:,}.")


def remove(
    path: options.IndexPath,
    keys: Annotated[list[str], Argument(metavar="KEY", help="The keys of the records.")],
) -> None:
    """Remove records from an index.

    If a key is missing, nothing is removed.

    \b
    Example:
      lshindex remove news.lsh 4 16
    """
    distinct = dict.fromkeys(keys)
    with open_index(path, readonly=False) as index:
        with index.transaction():
            for key in distinct:
                index.remove(stored_key(index, key))
        say(f"Removed {counted(len(distinct), 'record')}. {path} holds {len(index):,}.")


def merge(
    path: options.IndexPath,
    others: Annotated[list[Path], Argument(metavar="OTHER", readable=False, help="Indexes with the same settings.")],
) -> None:
    """Add the records of other indexes to an index.

    All are merged, or none. Where a key is in several, the last index wins.

    \b
    Example:
      lshindex merge news.lsh monday.lsh tuesday.lsh
    """
    with open_index(path, readonly=False) as index:
        with progress("Merging"), index.transaction():
            for other_path in others:
                with open_index(other_path) as other:
                    index.merge(other)
        say(f"Merged. {path} holds {counted(len(index), 'record')}.")
