"""Every public name explains itself, with its arguments, its errors and an example that works."""

import doctest
import functools
import inspect
import re

import pytest

import lshindex
from tests.manual import run_doctest

MODULES = (lshindex, lshindex.sketches, lshindex.distributed)
MADE_BY_THE_LIBRARY = ("DedupResult", "TrimResult", "ResolveResult", "Records")

_SECTION = re.compile(r"^(\w+):\n((?:    .*\n|\n)*)", re.M)


def _public_names():
    """Each exported name, and each method and property of an exported class. One that is inherited comes once."""
    found = {}
    for exported in (getattr(module, name) for module in MODULES for name in module.__all__):
        found[exported.__qualname__] = exported
        for name in dir(exported) if inspect.isclass(exported) else ():
            member = _function_of(inspect.getattr_static(exported, name))
            if inspect.isfunction(member) and member.__module__.startswith("lshindex") and not name.startswith("_"):
                found[member.__qualname__] = member
    return found


def _function_of(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return getattr(member, "__func__", member)


PUBLIC = _public_names()
each_name = pytest.mark.parametrize("name", PUBLIC)


def docstring(value):
    """A method may inherit its docstring, but a class may not."""
    return (inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value) or "") + "\n"


def entries(value, section):
    """The names that a section, such as "Args", describes."""
    return re.findall(r"^    \**([\w.]+): *\S", dict(_SECTION.findall(docstring(value))).get(section, ""), re.M)


def arguments(value):
    """What a caller passes. Only the library makes exceptions, results and `Records`."""
    if inspect.isclass(value) and (issubclass(value, Exception | tuple) or value.__name__ in MADE_BY_THE_LIBRARY):
        return []
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls")]


def test_methods_and_properties_are_among_the_names():
    assert {"dedup", "Index.query", "DedupResult.groups", "Sketch.from_bytes", "Sketch.values"} <= set(PUBLIC)


@each_name
def test_a_docstring_describes_the_arguments_and_errors(name):
    value = PUBLIC[name]
    assert sorted(entries(value, "Args")) == sorted(arguments(value))
    assert entries(value, "Raises") or not arguments(value)
    assert set(getattr(value, "_fields", ())) <= set(entries(value, "Attributes"))


@each_name
def test_a_docstring_has_an_example_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(PUBLIC[name]), {"__name__": "__main__"}, name, None, 0)
    assert [step for step in example.examples if not step.options.get(doctest.SKIP)]
    run_doctest(example)
