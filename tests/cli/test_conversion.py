"""Values that are converted without pydantic are those that Typer would give."""

import pytest
import typer

from lshindex.cli.app import app

WORDS = [
    *("", " ", "0", "1", "-1", "+7", "007", " 3 ", "1_000", "1__0", "_1", "1.0", "1.5", ".5", "5.", "1e-1", "1e3"),
    *("nan", "inf", "-Infinity", "0x10", "٣", "１", "9" * 40, "1\x1c", "\x0b1", "1 0", "1_0.5"),
    *("csv", "CSV", "cosine", "a//b", "s3://bucket/key", "true", "é", "\udcff"),
]


def outcome(converter, value, parameter):
    try:
        return repr(converter.coerce(value, param=parameter, ctx=None))
    except typer.BadParameter as error:
        return f"Error: {error.message}"


@pytest.mark.parametrize("command", ["dedup", "query", "pairs", "merge"])
def test_every_parameter_converts_as_in_typer(command):
    built = typer.main.get_command(app).commands[command]
    built.make_context(command, [], resilient_parsing=True)
    for parameter in built.params:
        ours, typers = parameter.get_runtime_param(), type(parameter).get_runtime_param(parameter)
        assert type(ours) is not type(typers)
        is_list = parameter.multiple or parameter.nargs == -1
        for value in [None, parameter.default, *(((word, "x") if is_list else word) for word in WORDS)]:
            assert outcome(ours, value, parameter) == outcome(typers, value, parameter), (parameter.name, value)
