"""Interrupt a writer with real signals, and check that nothing it acknowledged is lost, and that it never hangs.

python -m benchmarks.interrupts [--interrupts 20000]

A timer's signal raises KeyboardInterrupt at a random moment. The next write is made inside the `except` block, while
the traceback still holds every frame that was cut short. The timer's range follows the machine's speed, so that about
half of the signals come after a write has returned, and no part of a write is out of their reach.
"""

import argparse
import collections
import faulthandler
import random
import signal
import sys
import tempfile
from pathlib import Path

from benchmarks.kills import KEYS, Model, after, changes, holds, perform, tiny_limits
from lshindex import Index

HANG_SECONDS = 120
REOPEN_EVERY = 50
FIRST_RANGE_SECONDS = 0.003
RANGE_STEP = 1.1  # the timer's range grows by this factor if no write returned within it, and otherwise shrinks


class Timer:
    """Raises KeyboardInterrupt once for each time that it is set."""

    def __init__(self) -> None:
        self.armed = False
        signal.signal(signal.SIGALRM, self._ring)

    def set(self, seconds: float) -> None:
        self.armed = True
        signal.setitimer(signal.ITIMER_REAL, seconds)

    def _ring(self, *_: object) -> None:
        if self.armed:
            self.armed = False
            raise KeyboardInterrupt


def interrupt_writes(path: Path, interrupts: int) -> collections.Counter[str]:
    """Count the interrupts by what they cut short. Raise AssertionError if a write was lost or torn."""
    model: Model = {}
    tally: collections.Counter[str] = collections.Counter()
    timer, rng, endless, index = Timer(), random.Random(0), changes(0), Index(path, exact=True)
    with tiny_limits():
        for _ in range(100):  # this loads every kernel
            perform(index, change := next(endless))
            model = after(model, change)
    sys.unraisablehook = lambda _: tally.update(["dropped by Python, in a finaliser"])
    longest = FIRST_RANGE_SECONDS
    with tiny_limits():
        for number in range(interrupts):
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
            run, begun, done = [next(endless) for _ in range(4)], 0, 0
            try:
                timer.set(rng.uniform(1e-5, longest))
                for change in run:
                    begun += 1
                    perform(index, change)
                    done += 1
                while timer.armed:
                    index.query_many([[1]] * 1100, k=1)  # enough for several threads
            except KeyboardInterrupt:
                index.add(KEYS, [-number])
                model[KEYS] = frozenset([-number])
            longest = longest / RANGE_STEP if done else longest * RANGE_STEP
            for change in run[:done]:
                model = after(model, change)
            if number % REOPEN_EVERY == 0:
                index.close()
                index = Index(path)
                index.check()
            if not holds(index, model):
                for change in run[done:begun]:
                    model = after(model, change)
                assert holds(index, model), f"interrupt {number} lost or tore a write"
            tally[run[done][0] if begun > done else "between writes"] += 1
            tally["acknowledged writes"] += done + 1
    faulthandler.cancel_dump_traceback_later()
    index.close()
    with Index(path) as index:
        assert holds(index, model), "a write was gone after a reopen"
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--interrupts", type=int, default=20_000)
    interrupts = parser.parse_args().interrupts
    with tempfile.TemporaryDirectory() as folder:
        tally = interrupt_writes(Path(folder, "index.lsh"), interrupts)
    print(f"{interrupts:,} interrupts, {tally.pop('acknowledged writes'):,} acknowledged writes, none lost or torn.")
    print(", ".join(f"{name}: {count:,}" for name, count in tally.most_common()))


if __name__ == "__main__":
    main()
