"""Imports point one way, and only what needs Beam loads it."""

import ast
import subprocess
import sys
from pathlib import Path

import beam_sketches

ROOT = Path(beam_sketches.__file__).parent

# "." is the top of the package, which exports the sketches.
BELOW = {
    "core": set(),
    "grouptesting": {"core"},
    "signals": {"core", "grouptesting"},
    "sketches": {"core", "grouptesting"},
    "views": {"core", "sketches"},
    ".": {"core", "sketches", "views"},
    "transforms": {"core", "signals", "sketches", ".", "apache_beam"},
    "tables": {"core", "sketches", ".", "cli"},
    "cli": {"core", "sketches", "tables", "views", ".", "transforms", "apache_beam"},
}
EXCEPTIONS = {
    ("__main__.py", "cli"),
    ("core/paths.py", "apache_beam"),  # for URLs only
}


def layer_of(module):
    top, layer, *_ = [*module.split("."), "."]
    return (layer if layer in BELOW else ".") if top == "beam_sketches" else top


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (layer_of(f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (layer_of(alias.name) for alias in node.names)


def test_each_layer_imports_only_from_below():
    ruled, upward = {*BELOW, "apache_beam", "benchmarks", "pipelines", "tests"}, set()
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT)
        own = name.parts[0] if len(name.parts) > 1 else "."
        wrong = (set(imported_layers(path)) & ruled) - BELOW[own] - {own}
        upward |= {(name.as_posix(), layer) for layer in wrong}
    assert upward == EXCEPTIONS


def test_the_library_loads_none_of_the_slow_packages():
    script = "import sys, beam_sketches.grouptesting, beam_sketches.signals; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"apache_beam", "matplotlib", "pandas", "polars", "pyarrow"} & set(loaded)
