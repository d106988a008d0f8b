"""Pins the public names, signatures and flags in public_api.txt.

A line of that file may be added, or gain an optional argument. Any other change breaks programs.
``python -m tests.test_public_api`` prints the current lines.
"""

import argparse
import dataclasses
import importlib
import inspect
from pathlib import Path

from beam_sketches.cli import app
from beam_sketches.store.selection import Selection
from beam_sketches.transforms.answers import InputOptions

MODULES = ["", ".grouptesting", ".measures", ".signals", ".transforms", ".transforms.yaml"]

# Beam calls these, and their signatures are Beam's.
HOOKS = {"default_label", "display_data", "expand"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in parameters if x.name not in ("self", "cls")]
    return str(inspect.Signature(bare)).replace("<class '", "").replace("'>", "")


def ours(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("beam_sketches")]


def describe(name, thing):
    if not inspect.isclass(thing):
        thing = getattr(thing, "__func__", thing)  # of a class method
        yield name + (signature(thing) if inspect.isfunction(thing) else "")
        return
    made_here = any({"__init__", "__new__"} & set(vars(base)) for base in ours(thing))
    line = name + (signature(thing) if made_here else "")
    if issubclass(thing, Exception):
        line += f" is {', '.join(base.__name__ for base in thing.__bases__)}"
    yield line
    members = {member for base in ours(thing) for member in vars(base)} - HOOKS
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    for member in sorted(x for x in members if not x.startswith("_")):
        yield from describe(f"{name}.{member}", inspect.getattr_static(thing, member, None))


def flags():
    for name, command in app._COMMANDS.items():
        parser = argparse.ArgumentParser(add_help=False)
        command.add_arguments(parser)
        for action in parser._actions:
            spelled = " ".join(action.option_strings) or action.dest.upper()
            for choice in action.choices or [""]:
                yield f"beam-sketches {name} {spelled} {choice}".rstrip()


def public_api():
    for suffix in MODULES:
        module = importlib.import_module(f"beam_sketches{suffix}")
        for name in module.__all__:
            yield from describe(f"{suffix}.{name}".lstrip("."), getattr(module, name))
    yield from list(describe("SketchStore.select()", Selection))[1:]  # which only select() makes
    yield f"transforms: **options are {', '.join(InputOptions.__annotations__)}"
    yield from flags()


def test_the_public_api_is_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
    current = set(public_api())
    assert not set(pinned) - current, "these were released, and must keep working"
    assert not current - set(pinned), "these are new; pin them, or make them private"


if __name__ == "__main__":
    print(*public_api(), sep="\n")
