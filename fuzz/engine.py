"""One process of atheris on one target. It records each kind of failure once, and goes on."""

import sys
import traceback
from pathlib import Path

import atheris

import fuzz

_PROJECT = Path(__file__).resolve().parent.parent
_SOURCES = (str(_PROJECT / "lshindex"), str(_PROJECT / "fuzz"))
_LONGEST_INPUT = 2048
# An input takes milliseconds. The limit is by the clock, so it leaves room for a busy machine.
_HANG_SECONDS = 120


def _kernel_modules() -> list[str]:
    """Name the modules that numba compiles, which it cannot do once atheris has rewritten their bytecode."""
    paths = (path for path in _PROJECT.glob("lshindex/**/*.py") if b"lshindex.compiled" in path.read_bytes())
    return [".".join(path.relative_to(_PROJECT).with_suffix("").parts) for path in paths]


def _record(error: Exception, data: bytes, findings: Path) -> None:
    """Keep the shortest input for each type of error and the line of the project's that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    place = [frame for frame in frames if frame.filename.startswith(_SOURCES)][-1]
    path = findings / f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
    if not path.exists() or len(data) < path.stat().st_size:
        path.write_bytes(data)
        path.with_suffix(".txt").write_text("".join(traceback.format_exception(error)), errors="backslashreplace")


def main(name: str, seconds: str, folder: Path) -> None:
    with atheris.instrument_imports(include=["lshindex", "fuzz"], exclude=_kernel_modules()):
        target = fuzz.load(name)
    for function in getattr(target, "GUIDES", ()):
        atheris.instrument_func(function)

    def check(data: bytes) -> None:
        try:
            target.check(data)
        except Exception as error:
            _record(error, data, folder / "findings")

    corpus, words = folder / "corpus", folder / "words.dict"
    corpus.mkdir(exist_ok=True)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
        check(seed)  # Kernels compile now, when it cannot be taken for a hang.
    words.write_text("".join('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in target.WORDS))
    flags = {
        "dict": words,
        "max_len": _LONGEST_INPUT,
        "max_total_time": seconds,
        "timeout": _HANG_SECONDS,
        "report_slow_units": _HANG_SECONDS,
        "artifact_prefix": f"{folder}/findings/",
        "print_final_stats": 1,
    }
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
