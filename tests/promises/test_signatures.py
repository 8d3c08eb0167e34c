"""Every call that fitted a released signature still fits, and means the same. Never regenerate the records."""

import functools
import inspect
from pathlib import Path

import pytest

import torchquant as tq

RECORDS = sorted((Path(__file__).parents[1] / "fixtures").glob("signatures-*.txt"))
RELEASED = [line for record in RECORDS for line in record.read_text(encoding="utf-8").splitlines()]
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def parsed(arguments):
    return inspect.signature(eval(f"lambda {arguments}: None", vars(tq).copy())).parameters


def breaks(old, new):
    """The names of the parameters that would break a program written against `old`."""
    broken = [name for name, p in new.items() if name not in old and p.default is p.empty and p.kind not in VARIADIC]
    places = [name for name, p in new.items() if p.kind in POSITIONAL]
    for place, (name, parameter) in enumerate(old.items()):
        moved = parameter.kind in POSITIONAL and places[place : place + 1] != [name]
        if name not in new or moved or parameter.default not in (parameter.empty, new[name].default):
            broken.append(name)
    return broken


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_released_signature(line):
    name, called, arguments = line.partition("(")
    value = functools.reduce(getattr, name.split("."), tq)
    if not called:
        assert isinstance(value, property)
        return
    current = inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters
    current = {name: parameter for name, parameter in current.items() if name != "self"}
    assert not breaks(parsed(arguments.removesuffix(")")), current)


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a=0, b=1, c=2, *, d=3", []),
        ("b, a=1", ["a", "b"]),
        ("a, b=2", ["b"]),
        ("a, *, b=1", ["b"]),
        ("a, b=1, *, c", ["c"]),
        ("a", ["b"]),
    ],
)
def test_a_break_would_be_seen(new, broken):
    assert breaks(parsed("a, b=1"), parsed(new)) == broken
