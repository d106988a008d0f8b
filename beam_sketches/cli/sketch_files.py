"""Reading stored sketches and adding them up."""

from collections.abc import Sequence
from typing import Any

from beam_sketches import CorruptSketchError, IncompatibleSketchError, LinearSketch, from_bytes
from beam_sketches.cli import paths
from beam_sketches.cli.errors import CommandError


def load(path: str) -> tuple[LinearSketch[Any], int]:
    """The sketch in a file, and the file's size."""
    with paths.reading(path) as file:
        data = file.read()
    try:
        return from_bytes(data), len(data)
    except CorruptSketchError as error:
        raise CommandError(f"{path}: {error}") from error


def combine(plus: Sequence[str], minus: Sequence[str] = ()) -> LinearSketch[Any]:
    """The sum of the files in ``plus``, less those in ``minus``. Both may hold globs."""
    first, *others = paths.expand(plus)
    terms = [(path, False) for path in others] + [(path, True) for path in paths.expand(minus)]
    total, _ = load(first)
    for path, subtract in terms:
        sketch, _ = load(path)
        try:
            total.merge(-sketch if subtract else sketch)
        except IncompatibleSketchError as error:
            problem = str(error).partition("; ")[0]
            raise CommandError(
                f"{first} and {path}: {problem}; build both with the same flags and --type"
            ) from error
    return total
