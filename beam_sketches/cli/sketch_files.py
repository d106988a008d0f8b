"""Reading stored sketches and adding them up."""

import hashlib
import warnings
from collections.abc import Sequence

from beam_sketches import CorruptSketchError, IncompatibleSketchError, from_bytes
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.linear import conversion_obstacle
from beam_sketches.core.wire.frame import read_file


def load(path: str) -> tuple[AnySketch, int]:
    """The sketch in a file, and the file's size."""
    try:
        with paths.reading(path) as file:
            data = read_file(file)
        return from_bytes(data), len(data)
    except CorruptSketchError as error:
        raise CommandError(f"{path}: {error}") from error


def combine(plus: Sequence[str], minus: Sequence[str] = ()) -> AnySketch:
    """The sum of the files in ``plus``, less those in ``minus``. Both may hold globs."""
    first, *others = paths.expand(plus)
    terms = [(path, False) for path in others] + [(path, True) for path in paths.expand(minus)]
    total, _ = load(first)
    seen = {(_digest(total), False): first} if terms else {}
    for path, subtract in terms:
        sketch, _ = load(path)
        twin = seen.setdefault((_digest(sketch), subtract), path)
        if twin != path and sketch != sketch.empty_like():
            # Two shards can hold the same data, so this is no error.
            warnings.warn(
                f"{twin} and {path} are identical; if one is a copy, its data counts twice",
                stacklevel=1,
            )
        try:
            total.merge(-sketch if subtract else sketch)
        except IncompatibleSketchError as error:
            problem = str(error).partition("; ")[0]
            advice = "build both with the same flags"
            if "_type" in problem:
                advice = "each build infers the type from its own cells, so give both one --type"
            elif type(sketch) is type(total) and sketch.parameters == total.parameters:
                advice = "different releases sized them, so build both with one release"
            if not (conversion_obstacle(total, sketch) and conversion_obstacle(sketch, total)):
                advice += ", or convert one with converted_to() in Python"
            raise CommandError(f"{first} and {path}: {problem}; {advice}") from error
    return total


def _digest(sketch: AnySketch) -> bytes:
    return hashlib.sha256(sketch.to_bytes()).digest()
