"""Fuzz some parsers, or all, side by side. The exit status is 1 if anything was found, or a target did not run."""

import argparse
import importlib.util
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from fuzz import TARGETS, load

_EXECUTIONS = re.compile(r"stat::number_of_executed_units: (\d+)")


class Outcome(NamedTuple):
    executions: int
    cpu_seconds: float
    findings: list[Path]


def run(name: str, seconds: int, folder: Path) -> Outcome:
    """Fuzz one target. A crash or a hang ends the engine, which is then started again for the time that is left."""
    findings = folder / "findings"
    findings.mkdir(parents=True, exist_ok=True)
    log = folder / "log.txt"
    log.write_bytes(b"")
    deadline, cpu_seconds, executions = time.monotonic() + seconds, 0.0, 0
    while (left := round(deadline - time.monotonic())) > 0:
        with log.open("ab") as output:
            command = [sys.executable, "-m", "fuzz.engine", name, str(left), str(folder)]
            engine = subprocess.Popen(command, stdout=output, stderr=output)
            usage = os.wait4(engine.pid, 0)[2]
        cpu_seconds += usage.ru_utime + usage.ru_stime
        before, executions = executions, sum(map(int, _EXECUTIONS.findall(log.read_text(errors="replace"))))
        if executions == before:
            print(f"The engine for {name} ended without counting any input. See {log}.", file=sys.stderr)
            break
    return Outcome(executions, cpu_seconds, sorted(path for path in findings.iterdir() if path.suffix != ".txt"))


def main() -> int:
    parser = argparse.ArgumentParser("python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"any of {', '.join(TARGETS)}; all by default")
    parser.add_argument("--seconds", type=int, default=600, help="how long to run, by the clock (600)")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"), help="for corpora and findings (build/fuzz)")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="give this one input to the target, and stop")
    options = parser.parse_args()
    names = list(dict.fromkeys(options.targets or TARGETS))
    if unknown := set(names) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}. Choose from {', '.join(TARGETS)}.")
    if options.replay:
        if len(names) != 1:
            parser.error("--replay takes one target.")
        load(names[0]).check(options.replay.read_bytes())
        return 0
    if not importlib.util.find_spec("atheris"):
        parser.error("atheris is not installed. Install it with: pip install -e '.[fuzz]'")
    with ThreadPoolExecutor(len(names)) as pool:
        outcomes = list(pool.map(lambda name: run(name, options.seconds, options.folder / name), names))
    for name, (executions, cpu_seconds, findings) in zip(names, outcomes, strict=True):
        print(f"{name}: {executions:,} executions, {cpu_seconds:.0f} CPU seconds, {len(findings)} findings")
        for path in findings:
            print(f"  python -m fuzz {name} --replay {path}")
    return int(any(outcome.findings or not outcome.executions for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
