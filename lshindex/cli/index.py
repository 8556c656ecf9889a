"""The commands that change or maintain an index."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from lshindex.arguments import field_names
from lshindex.cli import options
from lshindex.cli.inputs import (
    open_index,
    read_inputs,
    stored_key,
)
from lshindex.cli.messages import say, terminal_display
from lshindex.cli.options import ResultFormat
from lshindex.cli.output import chosen_format, show, show_rows
from lshindex.errors import InvalidValueError, MissingKeyError, counted
from lshindex.settings import chosen_settings


def add(
    *,
    path: options.IndexPath,
    paths: options.InputPaths,
    store: Annotated[
        list[str] | None,
        Option("--store", metavar="FIELD", help="Store this field too, for --show and --where. Repeat it for several."),
    ] = None,
    reading: options.Reading,
    sketching: options.Sketching,
    exact: Annotated[
        bool | None,
        Option("--exact/--no-exact", help="Store the elements' hashes too, to verify scores. Default: no."),
    ] = None,
    idf: Annotated[bool, Option("--idf", help="Let rare elements count for more. It implies --exact.")] = False,
    mirror: Annotated[
        bool, Option("--mirror", help="The inputs are the whole collection: remove the keys that they lack.")
    ] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Add records to an index, creating it if need be.

    All are added, or none. A key that is already stored is replaced. --shingles, --registers, --seed,
    --exact, --idf and the use of --weight are fixed when the index is created.

    \b
    Examples:
      lshindex add news.lsh monday.jsonl tuesday.jsonl.gz
      lshindex add shop.lsh products.csv --text name --store name --store price
      lshindex add pages.lsh pages/ --mirror
      lshindex add firms.lsh firms.csv --text name --idf --shingles name
    """
    records = read_inputs(paths, reading)

    from lshindex.files.detect import holds_index
    from lshindex.jobs.add import add_records

    for swapped in filter(holds_index, map(Path, paths) if path.is_file() else ()):
        raise InvalidValueError(f"{swapped} is an index. Give it before the inputs.")
    settings = chosen_settings(**sketching.chosen(exact), idf=idf or None)
    added = add_records(path, records, settings, store or (), workers, scheduler, terminal_display(), mirror)
    replacing = f", of which {added.replaced:,} replaced a stored one" if added.replaced else ""
    skipped = f", and skipped {records.skipped:,}" if records.skipped else ""
    mirrored = f" Left {added.unchanged:,} unchanged, and removed {added.removed:,}." if mirror else ""
    written = counted(added.records - added.unchanged, "record")
    say(f"Added {written}{replacing}{skipped}.{mirrored} {path} holds {added.total:,}.")


def list_records(
    context: Context,
    path: options.IndexPath,
    where: options.Where = None,
    shown: Annotated[
        list[str] | None, Option("--show", metavar="FIELD", help="Add this stored field. Repeat it for several.")
    ] = None,
    count: Annotated[bool, Option("--count", help="Print only how many there are.")] = False,
    result_format: options.Format = None,
) -> None:
    """List the records of an index, in the order of their keys.

    \b
    Examples:
      lshindex list news.lsh --where "site!=wire" --show title
      lshindex list news.lsh --where "year>=2020" --count
    """
    if count and shown:
        context.fail("--count prints only a number, so there is no place for --show. Leave out one of them.")

    from lshindex.jobs.stored_records import record_tables
    from lshindex.jobs.where import where_from_text

    with open_index(path) as index, index.snapshot():
        conditions = where_from_text(where or (), index)
        if count:
            print(index.count(conditions))
        else:
            show(record_tables(index, conditions, field_names("show", shown)), result_format)


def reweigh(path: options.IndexPath, workers: options.Workers = None) -> None:
    """Update the weights of an index that was made with --idf.

    Adding and removing records leaves the weights as they are. This learns them from the records that it now holds.

    \b
    Examples:
      lshindex reweigh products.lsh
    """
    with open_index(path, readonly=False, workers=workers) as index:
        with terminal_display().waiting("Weighing"):
            index.reweigh()
        say(f"Learnt the weights of {path} from {counted(index.info()['weights_learnt_from'], 'record')}.")


def remove(
    context: Context,
    path: options.IndexPath,
    keys: Annotated[list[str] | None, Argument(metavar="KEY", help="The keys of the records.")] = None,
    where: options.Where = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List the records that would go, and remove none.")] = False,
    result_format: options.Format = None,
) -> None:
    """Remove records from an index, by key or by their stored fields.

    If a key is missing, nothing is removed. A record whose value the filter cannot judge stays.

    \b
    Examples:
      lshindex remove news.lsh 4 16
      lshindex remove news.lsh --where "day<2024-01-01" --dry-run
    """
    if bool(keys) == bool(where):
        context.fail("Give the KEY of each record to remove, or else --where.")

    from lshindex.jobs.where import where_from_text

    with open_index(path, readonly=dry_run) as index, nullcontext() if dry_run else index.transaction():
        conditions = where_from_text(where or (), index, removing=True)
        named = [stored_key(index, key) for key in dict.fromkeys(keys or ())]
        for missing in (key for key in named if key not in index):
            raise MissingKeyError(missing)
        if dry_run:
            doomed = named or list(index.keys(conditions))
            show_rows(["key"], list(zip(doomed)), result_format)
            outcome = f"Would remove {counted(len(doomed), 'record')}. {path} is unchanged, and"
        else:
            for key in named:
                index.remove(key)
            removed = index.remove_where(conditions) if where else len(named)
            outcome = f"Removed {counted(removed, 'record')}. {path}"
        remaining = len(index)
    say(f"{outcome} holds {remaining:,}.")


def merge(
    path: options.IndexPath,
    others: Annotated[
        list[Path], Argument(metavar="OTHER", parser=options.index_path, help="Indexes with the same settings.")
    ],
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


def info(path: options.IndexPath, result_format: options.Format = None) -> None:
    """Show the settings and the size of an index.

    \b
    Examples:
      lshindex info news.lsh
    """
    with open_index(path) as index:
        facts = index.info()
    if fields := facts.pop("fields"):
        facts["fields"] = ", ".join(f"{name} ({' or '.join(kinds)})" for name, kinds in fields.items())
    if chosen_format(result_format) is ResultFormat.TABLE:
        rows = [(name, f"{value:.3f}" if isinstance(value, float) else value) for name, value in facts.items()]
        show_rows(["name", "value"], rows, result_format)
    else:
        show_rows(list(facts), [list(facts.values())], result_format)
    if facts.get("weights_learnt_from") == 0:
        say(f"{path} has learnt no weights, so every element weighs 1. `lshindex reweigh` learns them.")
    if facts["format"] == 1:
        say(f"{path} has format 1. `lshindex compact` upgrades it to format 2, which is faster to search.")


def check(path: options.IndexPath) -> None:
    """Verify that an index is undamaged.

    \b
    Examples:
      lshindex check news.lsh
    """
    with open_index(path) as index:
        with terminal_display().waiting("Checking"):
            index.check()
        say(f"{path} is undamaged, and holds {counted(len(index), 'record')}.")


def compact(path: options.IndexPath) -> None:
    """Free the space of removed and replaced records.

    It also upgrades an index in format 1.

    \b
    Examples:
      lshindex compact news.lsh
    """
    with open_index(path, readonly=False) as index, terminal_display().waiting("Compacting"):
        index.compact()
    say(f"Compacted {path}.")


def backup(
    path: options.IndexPath,
    copy: Annotated[Path, Argument(metavar="COPY", parser=options.index_path, help="The folder to create.")],
) -> None:
    """Copy an index, even while it is in use.

    \b
    Examples:
      lshindex backup news.lsh news-monday.lsh
    """
    with open_index(path) as index, terminal_display().waiting("Copying"):
        index.backup(copy)
    say(f"Copied {path} to {copy}.")


def recover(
    damaged: Annotated[Path, Argument(metavar="DAMAGED", parser=options.index_path, help="The index to read.")],
    new: Annotated[Path, Argument(metavar="NEW", parser=options.index_path, help="The folder to create.")],
    workers: options.Workers = None,
) -> None:
    """Copy what can still be read of a damaged index into a new one.

    \b
    Examples:
      lshindex recover news.lsh news-recovered.lsh
    """
    from lshindex.jobs.recover import recover_with

    recovery = recover_with(damaged, new, workers, terminal_display())
    say(f"Copied {counted(recovery.copied, 'record')} from {damaged} to {new}.")
    for note in recovery.notes or ["Nothing was lost."]:
        say(note)
