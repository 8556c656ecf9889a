"""Measuring the time and the memory of calls and processes."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status)
"""
"""A process's peak of memory starts from its parent's, so commands are started by this small one."""


def seconds(action: Callable[..., object], *args: object, **options: object) -> float:
    start = time.perf_counter()
    action(*args, **options)
    return time.perf_counter() - start


def best_of(runs: int, action: Callable[[], Any]) -> tuple[float, Any]:
    """The least time of several runs, and the last one's result."""
    results: list[Any] = [None]
    return min(seconds(lambda: results.__setitem__(0, action())) for _ in range(runs)), results[0]


def in_turns(rounds: int, actions: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Each action's median time. Taking turns spreads a change in the machine's load over all of them."""
    times = [[seconds(action) for action in actions.values()] for _ in range(rounds)]
    return {name: sorted(each)[rounds // 2] for name, each in zip(actions, zip(*times, strict=True), strict=True)}


class Usage(NamedTuple):
    wall_seconds: float
    cpu_seconds: float
    peak_bytes: int


def median_usage(usages: Sequence[Usage]) -> Usage:
    """The run with the median time."""
    return sorted(usages)[len(usages) // 2]


def run_process(command: Sequence[object], **environment: str) -> Usage:
    """Run a command, and take the operating system's account of it."""
    launch = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(f"{command} ended with status {done.returncode}:\n{done.stderr}")
    wall_seconds, cpu_seconds, peak = map(float, done.stdout.split())
    return Usage(wall_seconds, cpu_seconds, int(peak) * _MAXRSS_UNIT)


@contextlib.contextmanager
def peak_private_memory() -> Iterator[list[int]]:
    """Sample the bytes that are not the system's cache of a file, into a list of one."""
    peak, done = [0], threading.Event()

    def sample() -> None:
        while not done.wait(0.02):
            status = Path("/proc/self/status").read_text()
            peak[0] = max(peak[0], 1024 * int(status.partition("RssAnon:")[2].split()[0]))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()
