"""The list of commands, and the mapping from errors to messages and exit statuses."""

import gc
import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from lshindex import __version__, system
from lshindex.addresses import without_credentials
from lshindex.cli import dedup, index, link, passages, resolve, search, signals
from lshindex.cli.conversion import Command, Group
from lshindex.cli.messages import library_messages, say, spelled
from lshindex.cli.options import with_groups
from lshindex.errors import LshIndexError, UsageError

app = typer.Typer(
    cls=Group,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lshindex {__version__}")
        raise typer.Exit


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find near-duplicates and similar records among texts and sets.

    \b
    Examples:
      lshindex dedup news.jsonl -o kept.jsonl
      lshindex add news.lsh news.jsonl
      lshindex query news.lsh "Some text to look for"
    """
    if context.invoked_subcommand is None:
        typer.echo(context.get_help(), err=True)
        raise typer.Exit(2)


for _command in (
    dedup.dedup,
    link.link,
    resolve.resolve,
    passages.passages,
    passages.trim,
    search.pairs,
    search.query,
    index.add,
    index.remove,
    index.list_records,
    index.merge,
    index.reweigh,
    index.info,
    index.check,
    index.compact,
    index.backup,
    index.recover,
):
    app.command("list" if _command is index.list_records else None, cls=Command)(with_groups(_command))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for a failure, 2 for wrong usage, and over 128 for a signal."""
    return signals.ending_cleanly(lambda: _explaining_errors(arguments))


def _explaining_errors(arguments: Sequence[str] | None) -> int:
    # A key may be an integer of any size, and Python by default refuses to format a long one.
    digits = sys.get_int_max_str_digits()
    sys.set_int_max_str_digits(0)
    try:
        with library_messages():
            typed = list(sys.argv[1:] if arguments is None else arguments)  # some commands need their order
            return app(arguments, prog_name="lshindex", standalone_mode=False, obj=typed) or 0
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "lshindex"
        message = without_credentials(error.format_message())
        say(f"Error: {message}{'.' * message[-1:].isalnum()} See '{command} --help'.")
        return error.exit_code
    except UsageError as error:
        say(f"Error: {spelled(error)} See 'lshindex {(arguments or sys.argv[1:])[0]} --help'.")
        return 2
    except LshIndexError as error:
        say(f"Error: {spelled(error)}")
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        say(f"Error: {place}{error.strerror or error}.")
    except MemoryError:
        say("Error: Out of memory. Try fewer --workers, or a smaller input.")
    finally:
        sys.set_int_max_str_digits(digits)
    return 1


def run() -> int:
    """Run `main` as the entry point of a process, with the setup and the shutdown that only a process may do."""
    system.tune_own_process()
    status = main()
    if status - signals.STATUS_BASE in signals.SIGNALS:
        for number in signals.SIGNALS:
            signal.signal(number, signal.SIG_IGN)  # so that Python's cleanup at exit can finish
        # Python also flushes these at exit, which would fail on a closed terminal, and hang on a full pipe.
        for stream in filter(None, (sys.stdout, sys.stderr)):
            system.discard_writes(stream)
    gc.freeze()  # skips the final garbage collection, which is about 4% of a small job
    return status
