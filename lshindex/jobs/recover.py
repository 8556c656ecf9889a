"""`recover`: a new index from what is left of a damaged one. `store/recovery.py` does the reading."""

import os
import stat

from lshindex import system
from lshindex.errors import StorageError
from lshindex.index import idf, internals
from lshindex.index.paths import open_or_create, require_creatable
from lshindex.progress import Display, display_for
from lshindex.results import Recovery
from lshindex.store.folder import DATA, path_name
from lshindex.store.recovery import Remains, scanned
from lshindex.threads import worker_count


def recover(
    damaged: str | os.PathLike[str],
    new: str | os.PathLike[str],
    *,
    workers: int | None = None,
    progress: bool = False,
) -> Recovery:
    """Copy every record that can still be read, with its fields, from a damaged index into a new one.

    The damaged index is only read. The new one has the same settings, and appears whole or not at all.

    Args:
        damaged: The folder of the damaged index.
        new: The folder to create.
        workers: The number of threads. By default there is one for each core.
        progress: Show a progress bar.

    Returns:
        The numbers of records copied and lost, and notes on all that is lost or in doubt.

    Raises:
        DamagedIndexError: No copy of the index's settings is left, so nothing can be recovered.
        OSError: `damaged` is not an index or is being written, or `new` is taken or cannot be written.

    Examples:
        >>> import lshindex
        >>> with lshindex.Index("damaged.lsh", exact=True) as index:
        ...     index.add_many(["a", "b"], [{1, 2, 3}, {4, 5}])
        >>> with open("damaged.lsh/data.mdb", "r+b") as file:
        ...     _ = file.write(bytes(100))
        >>> recovery = lshindex.recover("damaged.lsh", "new.lsh")
        >>> recovery.copied, list(lshindex.Index("new.lsh"))
        (2, ['a', 'b'])
    """
    return recover_with(damaged, new, workers, display_for(progress))


def recover_with(
    damaged: str | os.PathLike[str], new: str | os.PathLike[str], workers: int | None, display: Display
) -> Recovery:
    """Run `recover`, and show its progress on `display`."""
    name, new_name, threads = path_name(damaged), path_name(new), worker_count(workers)
    _require_free(name, new_name)

    def copy(remains: Remains) -> Recovery:
        _require_free(name, new_name)  # check again: the path may have been taken during the scan
        options = {**remains.settings.as_dict(), "workers": threads}
        with open_or_create(new_name, options, may_merge=False) as index:
            handle = internals(index).handle
            _copy_access(name, handle.folder)
            with handle.transaction(threads) as draft:
                draft.manifest = remains.with_field_records(draft.manifest)
                if (learnt := remains.weights() if remains.settings.idf else None) is not None:
                    draft.restart(learnt[0])
                with display.step("Recovering", remains.rows) as advance:
                    draft.add(remains.batches(threads, advance))
                if learnt is not None:
                    draft.set_changes(learnt[1])
                elif remains.settings.idf:
                    idf.reweigh(handle.environment, draft, threads, display)
            return remains.report(len(index))

    return scanned(name, copy, display)


def _require_free(damaged: str, new: str) -> None:
    if os.path.lexists(new) or os.path.exists(os.path.realpath(new)):
        raise StorageError(f"{new} exists already. Recover to a new path, or remove it first.")
    if os.path.realpath(new).startswith(os.path.realpath(damaged) + os.sep):
        raise StorageError(f"{new} is inside {damaged}, which must stay as it is. Choose another place.")
    require_creatable(new)


def _copy_access(original: str, folder: str) -> None:
    """Give the new index the original's owner and permissions, plus write access for the owner."""
    data = os.stat(os.path.join(original, DATA))
    for file in os.listdir(folder):
        system.copy_access(data, os.path.join(folder, file), also_allow=stat.S_IRUSR | stat.S_IWUSR)
    system.copy_access(os.stat(original), folder, also_allow=stat.S_IRWXU)
