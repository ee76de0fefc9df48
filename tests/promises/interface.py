"""The public interface as plain data. Run this module to record what has been added to it."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import jaxcone as jc
from jaxcone.cli.arguments import parser

RECORD = Path(__file__).with_name("interface.json")
REFERENCE = (Path(__file__).resolve().parents[2] / "docs" / "reference.rst").read_text(encoding="utf-8")
MODULES = ["jaxcone", *re.findall(r"automodule:: (\S+)", REFERENCE)]
MEMBERS = dict(re.findall(r"autoclass:: ([\w.]+).*\n +:members: (.+)", REFERENCE))


def _arguments(function):
    """Each argument's name, with "=" if it has a default, and "*" before those that need their keyword."""
    return [
        "*" * (one.kind == one.KEYWORD_ONLY)
        + name
        + "=" * (one.default is not one.empty or one.kind == one.VAR_POSITIONAL)
        for name, one in inspect.signature(function).parameters.items()
    ]


def _entries(name, target):
    if not callable(target):
        yield name, []
    elif not isinstance(target, type):
        yield name, _arguments(target)
    elif issubclass(target, jc.Status):
        yield from ((f"{name}.{status.name} = {status.value}", []) for status in target)
    else:
        yield f"{name} in {target.__module__}", []  # Where a pickle looks for it.
        if issubclass(target, jc.Result):
            yield from ((f"{name}.{field.name}", []) for field in dataclasses.fields(target) if field.repr)
        elif not issubclass(target, Exception) and target.__name__ not in ("Layer", "Method"):
            yield name, _arguments(target)
        for member in re.findall(r"\w+", MEMBERS.get(name, "")):
            yield from _entries(f"{name}.{member}", getattr(target, member))


def current():
    """Every public name and option of the command, with its arguments."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found.update(_entries(f"{module.__name__}.{name}", getattr(module, name)))
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        found.update((f"jaxcone {name} {flag}", []) for action in command._actions for flag in action.option_strings)
    return {name: " ".join(arguments) for name, arguments in found.items()}


def accepts(new, old):
    """Whether every call that the `old` arguments allowed means the same under the `new` ones."""
    new, old = new.split(), old.split()

    def kept(place, argument):
        name = argument.strip("*")
        candidates = new if argument.startswith("*") else [one for one in new[place : place + 1] if one[0] != "*"]
        return any(one.strip("*") in (name, name + "=") for one in candidates)

    known = {argument.strip("*=") for argument in old}
    optional = all(one.endswith("=") or one.strip("*") in known for one in new)
    return optional and all(kept(*pair) for pair in enumerate(old))


def broken():
    """The recorded entries that are gone, or that refuse a call which they used to take."""
    now = current()
    return [
        name for name, old in json.loads(RECORD.read_text()).items() if name not in now or not accepts(now[name], old)
    ]


if __name__ == "__main__":
    if lost := broken():
        raise SystemExit(f"these were released, and have to keep working: {', '.join(lost)}")
    RECORD.write_text(json.dumps(current(), indent=0) + "\n")
