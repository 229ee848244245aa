"""Programs written for a release keep working: its interface may grow, and may not otherwise change."""

import argparse
import json
from dataclasses import make_dataclass
from pathlib import Path

import pytest

from tests.release.interface import (
    VERSIONS,
    breaks,
    command_breaks,
    describe,
    describe_command,
    find,
    program_parser,
)

RELEASES = {
    version: json.loads((Path(__file__).parent / f"interface_{version}.json").read_text())
    for version in VERSIONS
}


@pytest.mark.parametrize(
    ("version", "path"), [(version, path) for version, record in RELEASES.items() for path in record["names"]]
)
def test_a_released_name_still_serves(version, path):
    old = RELEASES[version]["names"][path]
    if isinstance(old, str):
        assert find(path) is find(old)
    else:
        assert list(breaks(old, describe(find(path), old.get("members", ())))) == []


@pytest.mark.parametrize("version", RELEASES)
def test_released_names_are_still_exported(version):
    for path, old in RELEASES[version]["names"].items():
        package, name = path.rsplit(".", 1)
        if isinstance(old, str) or package in ("torch_muygps.sklearn", "torch_muygps.xarray"):
            assert name in find(f"{package}.__all__"), path


@pytest.mark.parametrize("version", RELEASES)
def test_the_released_commands_still_serve(version):
    assert list(command_breaks(RELEASES[version]["command line"], describe_command(program_parser()))) == []


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, *, c=2, **rest: 0, []),
        (lambda a=0, b=1, d=3, *, e=4, c=2, **others: 0, []),
        (lambda a, b=1, c=2, **rest: 0, []),
        (lambda a, *, c=2, **rest: 0, ["b is gone"]),
        (lambda x, b=1, *, c=2, **rest: 0, ["a is gone", "x is new and required"]),
        (lambda b=1, a=0, *, c=2, **rest: 0, ["a has moved", "b has moved"]),
        (lambda a, d=3, b=1, *, c=2, **rest: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["b has become keyword_only"]),
        (lambda a, /, b=1, *, c=2, **rest: 0, ["a has become positional_only"]),
        (lambda a, b=1, *, c=2, d, **rest: 0, ["d is new and required"]),
        (lambda a, b, *, c=2, **rest: 0, ["b had the default 1, and has none"]),
        (lambda a, b=1, *, c=None, **rest: 0, ["c had the default 2, and has None"]),
        (lambda a, b=1, *, c=2: 0, ["the variadic rest is gone or has moved"]),
    ],
)
def test_the_comparison_of_functions(new, expected):
    assert list(breaks(describe(lambda a, b=1, *, c=2, **rest: 0), describe(new))) == expected


def result(fields=("a", "b"), base=ValueError, **members):
    kind = make_dataclass(
        "Result", fields, bases=(base,), namespace=members or {"plot": lambda self, axes: 0}
    )
    return describe(kind, ["plot"])


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (result(["a", "b", ("c", int, 0)], UnicodeError), []),
        (result(["b", "a"]), ["a has moved", "b has moved"]),
        (result(["a"]), ["b is gone", "b is gone from the fields"]),
        (result(base=KeyError), ["builtins:ValueError is gone from the bases"]),
        (result(draw=lambda self, axes: 0), ["plot is gone from the members"]),
        (result(plot=lambda self: 0), ["plot: axes is gone"]),
        (result(plot=property()), ["plot: it was of the kind 'method', and is of the kind 'attribute'"]),
    ],
)
def test_the_comparison_of_classes(new, expected):
    assert list(breaks(result(), new)) == expected


def command(changes, name="fill"):
    parser = argparse.ArgumentParser()
    sub = parser.add_subparsers().add_parser(name)
    for word, settings in ({"table": {}, "--mark": {"choices": "ab"}, "--seed": {}} | changes).items():
        if settings is not None:
            sub.add_argument(word, **settings)
    return describe_command(parser)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (command({"--new": {}, "more": {"nargs": "?"}, "--mark": {"choices": "abc"}}), []),
        (command({}, "complete"), ["fill is gone"]),
        (command({"--seed": None, "--random": {}}), ["fill: --seed is gone or has moved"]),
        (command({"table": None}), ["fill: table is gone or has moved"]),
        (command({"--mark": {"choices": "a"}}), ["fill: --mark has fewer choices"]),
        (command({"--seed": {"nargs": 2}}), ["fill: --seed takes another number of values"]),
        (command({"--seed": {"required": True}}), ["fill: --seed has become required"]),
        (command({"--seed": {"default": 1}}), ["fill: --seed had the default None, and has 1"]),
        (command({"--new": {"required": True}}), ["fill: --new is new and required"]),
    ],
)
def test_the_comparison_of_commands(new, expected):
    assert list(command_breaks(command({}), new)) == expected
