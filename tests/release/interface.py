"""The public interface as plain values, and the changes to it that would break a user's program."""

import argparse
import dataclasses
import inspect
import pkgutil
import re
import runpy
import sys
from abc import ABC
from functools import cached_property
from pathlib import Path
from unittest import mock

VERSIONS = ["0.1.0", "0.2.0", "0.3.0"]  # The releases that have been recorded.
REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "api.md"
PACKAGES = ["", ".analysis", ".derivatives", ".distributed", ".lightning", ".sklearn", ".xarray"]
# The reference lists some of LocalMuyGP's members, and the manual or BoTorch uses these too.
ALSO_PUBLIC = ["__call__", "batch_shape", "custom_fit", "load_state_dict", "num_outputs", "train"]
# For the package's own use, and not in the reference: mkdocs.yml hides the first line's.
INTERNAL = {"axis_lengthscale", "distribution", "of", "run_fit"}
INTERNAL |= {"correlation", "hyper", "require_own_data", "train_data", "train_noise"}
POSITIONAL = ("positional_only", "positional_or_keyword")


def find(path):
    """The object at a dotted path, reached as ``from module import name`` reaches it."""
    module, name = path.rsplit(".", 1)
    return pkgutil.resolve_name(f"{module}:{name}")


def label(kind):
    """A class's name without its module, which may move."""
    return f"{kind.__module__.partition('.')[0]}:{kind.__name__}"


def is_ours(kind):
    return label(kind).startswith("torch_muygps:")


def parameters(function):
    """Each parameter as ``[name, kind, default]``. The default is a ``repr``, or None if there is none."""
    return [
        [p.name, p.kind.name.lower(), None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe_member(kind, name):
    member = inspect.getattr_static(kind, name)
    if isinstance(member, property | cached_property):
        return {"kind": "attribute", "settable": getattr(member, "fset", True) is not None}
    if not callable(getattr(kind, name)):
        return {"kind": "attribute", "settable": True}
    if isinstance(member, classmethod | staticmethod):
        return {"kind": "class method", "parameters": parameters(getattr(kind, name))}
    return {"kind": "method", "parameters": parameters(member)[1:]}


def describe(thing, members=()):
    """A function, or a class with those of ``members`` that it has."""
    if not inspect.isclass(thing):
        return {"kind": "function", "parameters": parameters(thing)}
    found = {"kind": "class", "bases": [label(base) for base in thing.__mro__[1:-1]]}
    if inspect.isfunction(thing.__init__):
        found["parameters"] = parameters(thing.__init__)[1:]
    if dataclasses.is_dataclass(thing):
        found["fields"] = [field.name for field in dataclasses.fields(thing)]
    found["members"] = {name: describe_member(thing, name) for name in members if hasattr(thing, name)}
    return found


def run_command(*words):
    """Run ``python -m torch_muygps`` in this process, and return its exit status."""
    with mock.patch.object(sys, "argv", ["torch-muygps", *map(str, words)]):
        try:
            runpy.run_module("torch_muygps", run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0
    return 0


def program_parser():
    """The parser that the program builds, wherever it does so."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    ) as parse:
        run_command("--version")
    return parse.call_args.args[0]


def describe_command(parser):
    found = {"positionals": [], "flags": {}, "commands": {}}
    for action in parser._actions:
        if action.nargs == argparse.PARSER:
            found["commands"] = {name: describe_command(sub) for name, sub in action.choices.items()}
            continue
        argument = {
            "nargs": action.nargs,
            "choices": action.choices and list(action.choices),
            "required": action.required,
            "default": None if action.default in (None, argparse.SUPPRESS) else str(action.default),
        }
        found["flags"] |= dict.fromkeys(action.option_strings, argument)
        if not action.option_strings:
            found["positionals"].append({"name": action.metavar or action.dest} | argument)
    return found


def documented_members(kind):
    """The members that this package gives a class, unless they are private or undocumented helpers."""
    foreign = [base for base in kind.__mro__ if not is_ours(base)]
    return sorted(
        {
            name
            for base in filter(is_ours, kind.__mro__)
            for name, member in vars(base).items()
            if (name == "__call__" or not name.startswith("_"))
            and name not in INTERNAL
            and (inspect.isroutine(member) or isinstance(member, property))
            and is_written_here(member)
            and (member.__doc__ or any(hasattr(other, name) for other in foreign))
        }
    )


def is_written_here(member):
    """False for the methods that scikit-learn adds to each subclass."""
    return getattr(getattr(member, "fget", member), "__module__", "").startswith("torch_muygps")


def record():
    """The whole interface of the code at hand. A second path to the same object names the first."""
    listed = {}
    for path, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", REFERENCE.read_text(), re.MULTILINE):
        if inspect.ismodule(module := pkgutil.resolve_name(path)):
            listed |= {f"{path}.{name}": None for name in vars(module) if name.endswith(("Error", "Warning"))}
        else:
            only = re.search(r" members: \[(.*)\]", options)
            listed[path] = only and sorted(only[1].split(", ") + ALSO_PUBLIC)
    for package in (f"torch_muygps{suffix}" for suffix in PACKAGES):
        for name in pkgutil.resolve_name(package).__all__:
            listed.setdefault(f"{package}.{name}", None)
    listed["torch_muygps.cli.main"] = None  # Installed torch-muygps scripts call it.

    names, first, public = {}, {}, set(map(find, listed))
    for path, members in listed.items():
        if first.setdefault(thing := find(path), path) != path:
            names[path] = first[thing]
        elif inspect.isclass(thing):
            # Private bases may change, and so may the ancestry of other libraries' classes.
            bases = [base for kind in filter(is_ours, thing.__mro__) for base in kind.__bases__]
            kept = {base for base in bases if base in public or not is_ours(base)} - {object, ABC}
            names[path] = describe(thing, members or documented_members(thing))
            names[path]["bases"] = sorted(map(label, kept))
        else:
            names[path] = describe(thing)
    return {"names": names, "command line": describe_command(program_parser())}


def parameter_breaks(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            places = [at for at, other, _ in now.values() if other == kind]
            if not places or (kind == "var_positional" and places != [place]):
                yield f"the variadic {name} is gone or has moved"
        elif name not in now:
            yield f"{name} is gone"
        else:
            new_place, new_kind, new_default = now[name]
            if new_kind not in (kind, "positional_or_keyword"):
                yield f"{name} has become {new_kind}"
            elif kind in POSITIONAL and new_place != place:
                yield f"{name} has moved"
            if default is not None and new_default != default:
                yield f"{name} had the default {default}, and has {new_default or 'none'}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("var_"):
            yield f"{name} is new and required"


def breaks(old, new):
    """Yield each way in which ``new`` fails a program written for ``old``. Both come from ``describe``."""
    if old["kind"] != new["kind"]:
        yield f"it was of the kind {old['kind']!r}, and is of the kind {new['kind']!r}"
        return
    if old.get("settable") and not new["settable"]:
        yield "it can no longer be set"
    if "parameters" in old:
        yield from parameter_breaks(old["parameters"], new.get("parameters", []))
    for part in ("bases", "fields", "members"):  # The constructor holds the order of the fields.
        yield from (
            f"{name} is gone from the {part}" for name in old.get(part, ()) if name not in new.get(part, ())
        )
    for name, member in old.get("members", {}).items():
        if name in new["members"]:
            yield from (f"{name}: {text}" for text in breaks(member, new["members"][name]))


def argument_breaks(name, old, new):
    if new is None or old.get("name") != new.get("name"):
        yield f"{name} is gone or has moved"
        return
    if old["nargs"] != new["nargs"] and (old["nargs"], new["nargs"]) not in ((None, "?"), ("+", "*")):
        yield f"{name} takes another number of values"
    if new["choices"] and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
        yield f"{name} has fewer choices"
    if new["required"] and not old["required"]:
        yield f"{name} has become required"
    if not old["required"] and old["default"] != new["default"]:
        yield f"{name} had the default {old['default']}, and has {new['default']}"


def command_breaks(old, new):
    """As ``breaks``, for two results of ``describe_command``."""
    before, after = (dict(enumerate(side["positionals"])) | side["flags"] for side in (old, new))
    for key, argument in before.items():
        yield from argument_breaks(argument.get("name", key), argument, after.get(key))
    for key, argument in after.items():
        if key not in before and argument["required"]:
            yield f"{argument.get('name', key)} is new and required"
    for name, command in old["commands"].items():
        if name in new["commands"]:
            yield from (f"{name}: {text}" for text in command_breaks(command, new["commands"][name]))
        else:
            yield f"{name} is gone"
