"""Reading stored sketches and adding them up."""

import argparse
import hashlib
import warnings
from collections.abc import Hashable, Sequence
from itertools import pairwise

from beam_sketches import CorruptSketchError, IncompatibleSketchError, from_bytes
from beam_sketches.cli import output
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import algebra, paths, sketch_names
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.linear import conversion_obstacle
from beam_sketches.core.wire.frame import read_file
from beam_sketches.views import text


def load(path: str) -> tuple[AnySketch, int]:
    """The sketch in a file, and the file's size."""
    try:
        with paths.reading(path) as file:
            data = read_file(file)
        return from_bytes(data), len(data)
    except CorruptSketchError as error:
        raise CommandError(f"{path}: {error}") from error


def add_all_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--add-all",
        action="store_true",
        help="add every file, even if the names say that they are snapshots of one key",
    )


def combine(plus: Sequence[str], minus: Sequence[str] = (), *, add_all: bool = False) -> AnySketch:
    """The sum of the files in ``plus``, less those in ``minus``. Both may hold globs."""
    added, subtracted = (
        files if add_all else _each_event_once(files) for files in map(paths.expand, (plus, minus))
    )
    first, *others = added
    terms = [(path, False) for path in others] + [(path, True) for path in subtracted]
    total, _ = load(first)
    seen = {_fingerprint(first, total, subtract=False): first} if terms else {}
    twins = []
    for path, subtract in terms:
        sketch, _ = load(path)
        twin = seen.setdefault(_fingerprint(path, sketch, subtract=subtract), path)
        if twin != path and not algebra.is_empty(sketch):
            twins.append(f"{twin} and {path}")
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
    if twins:  # two shards can hold the same data, so this is no error
        more = f", as are {text.counted(len(twins) - 1, 'more pair')}" * (len(twins) > 1)
        _warn(f"{twins[0]} are identical{more}; if one is a copy, its data counts twice")
    return total


def _fingerprint(path: str, sketch: AnySketch, *, subtract: bool) -> Hashable:
    """Equal for a file and its copy. Files that are named for different times are no copies."""
    name = sketch_names.parse(path)
    return hashlib.sha256(sketch.to_bytes()).digest(), name.start, name.end, subtract


def _each_event_once(files: Sequence[str]) -> list[str]:
    """Without the snapshots that a later one holds. Warns of other names that may share events."""
    names = {path: sketch_names.parse(path) for path in files}
    snapshots = {path for path, name in names.items() if name.is_snapshot}
    earlier = snapshots - {path for path, _ in sketch_names.latest_of(snapshots)}
    if earlier:
        output.note(
            f"left out {text.counted(len(earlier), 'earlier snapshot')}, such as {min(earlier)}, "
            "since a key's latest holds all of its events; --add-all adds every file"
        )
    windows = sorted({x[:3]: path for path, x in names.items() if x.start is not None}.items())
    for ((series, _, end), path), ((next_series, start, _), next_path) in pairwise(windows):
        if series == next_series and start < end:  # type: ignore[operator]  # windows have both
            _warn(f"{path} and {next_path} overlap in time, so an event in both counts twice")
            break
    panes: dict[Hashable, str] = {}
    for path, name in names.items():
        other = panes.setdefault(name[:3], path)
        if names[other].pane != name.pane:
            _warn(
                f"{other} and {path} are panes of one window, and were added; if an earlier "
                "release wrote them from accumulating panes, name only the last"
            )
            break
    return [path for path in files if path not in earlier]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
