"""Keep the peers' answers between runs: they take most of the time, and do not change with lshindex."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from benchmarks import peers

Answer = TypeVar("Answer")


def peer_answers(
    folder: Path | None,
    ask: Callable[..., Iterable[Answer]],
    peer: ModuleType,
    sets: list[list[bytes]],
    *settings: object,
) -> list[Answer]:
    """Give `ask(peer, sets, *settings)`, from the folder if the input, the code and the peer are the same."""
    if folder is None:
        return list(ask(peer, sets, *settings))
    code = [inspect.getsource(module) for module in (inspect.getmodule(ask), peers, peer) if module]
    digest = hashlib.sha256(repr((code, ask.__name__, version(peer.NAME), settings, sets)).encode())
    file = folder / f"{peer.NAME}-{digest.hexdigest()[:32]}.pickle"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(list(ask(peer, sets, *settings))))
        partial.replace(file)
    return pickle.loads(file.read_bytes())
