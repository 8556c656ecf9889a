"""The commands that change what an index holds."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lshindex.cli import options
from lshindex.cli.indexes import open_index, stored_key
from lshindex.cli.messages import say
from lshindex.cli.progress import terminal_display
from lshindex.cli.reading import Reading
from lshindex.errors import InvalidValueError, counted
from lshindex.settings import chosen_settings


def add(
    path: options.IndexPath,
    paths: options.InputPaths,
    text: options.TextFields = None,
    set_field: options.SetField = None,
    id_field: options.IdField = None,
    no_id: options.NoId = False,
    weight: options.Weight = None,
    encoding: options.Encoding = None,
    skip_bad: options.SkipBad = False,
    extract: options.Extract = False,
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
    Examples:
      lshindex add news.lsh monday.jsonl tuesday.jsonl.gz
    """
    records = Reading(text, set_field, id_field, no_id, weight, encoding, skip_bad, extract)(paths)
    settings = chosen_settings(shingles=shingles, registers=registers, seed=seed, exact=exact)

    from lshindex.files.dispatch import holds_index
    from lshindex.jobs.add import AddOptions, add_records

    for swapped in filter(holds_index, paths if path.is_file() else ()):
        raise InvalidValueError(f"{swapped} is an index. Give it before the inputs.")
    asked = AddOptions(settings=settings, workers=workers, scheduler=scheduler)
    added = add_records(path, records, asked, terminal_display())
    replacing = f", of which {added.replaced:,} replaced a stored one" if added.replaced else ""
    skipped = f", and skipped {records.skipped:,}" if records.skipped else ""
    say(f"Added {counted(added.records, 'record')}{replacing}{skipped}. {path} holds {added.total:,}.")


def remove(
    path: options.IndexPath,
    keys: Annotated[list[str], Argument(metavar="KEY", help="The keys of the records.")],
) -> None:
    """Remove records from an index.

    If a key is missing, nothing is removed.

    \b
    Examples:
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
    Examples:
      lshindex merge news.lsh monday.lsh tuesday.lsh
    """
    with open_index(path, readonly=False) as index:
        with terminal_display().waiting("Merging"), index.transaction():
            for other_path in others:
                with open_index(other_path) as other:
                    index.merge(other)
        say(f"Merged. {path} holds {counted(len(index), 'record')}.")
