"""Compares two sides, each of which is some tables or some stored sketches."""

import argparse
from collections.abc import Sequence
from typing import Any

from beam_sketches import CapacityExceededError, TableDiff, TableSketch
from beam_sketches.cli import output, sketch_files
from beam_sketches.cli.dialect import dialect_of
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import paths
from beam_sketches.core.errors import brief
from beam_sketches.core.wire import frame
from beam_sketches.sketches.table.sketch import LEFT, RIGHT, Unmatched, capacity_for
from beam_sketches.tables.diffing.columns import Choice, open_sides, sketch_name, split_names
from beam_sketches.tables.diffing.reading import Reader
from beam_sketches.tables.diffing.sides import Files

_FIRST_CAPACITY = 5000
_SIZES = ("capacity", "seed", "max_key_bytes")
_FLAGS = {"key": "--key", "columns": "--columns or --ignore", "parse_text": "--text"}


def sketch_of(args: argparse.Namespace, files: Sequence[str], **sizes: Any) -> TableSketch:
    """One side alone, read so that any other side can be compared with it."""
    if _are_sketches(files):
        raise CommandError(f"{files[0]} is a sketch already; to add sketches up, use merge")
    template, [side] = _open(args, {"sketching": files}, **sizes)
    sketch, _ = side.sketch(template)
    _refuse_doubts([side])
    return sketch


def compare(args: argparse.Namespace) -> tuple[TableDiff, Sequence[str]]:
    """The differences, and the names of the key columns."""
    files = {LEFT: paths.expand([args.left]), RIGHT: paths.expand([args.right])}
    stored = {side: _load(names) for side, names in files.items() if _are_sketches(names)}
    if stored:
        template, sides, unmatched = _with_sketches(args, files, stored)
    else:
        template, both = _open(args, {"left": files[LEFT], "right": files[RIGHT]})
        sides = dict(zip(files, both, strict=True))
        unmatched = _self_sized(args, template, *both)
    seen: set[int] = set()
    for side, rows in sides.items():
        seen |= rows.find(unmatched.unseen(side), template, dialect_of(args))
    answer = unmatched.answer(seen)
    if (answer.only_left and RIGHT in stored) or (answer.only_right and LEFT in stored):
        output.note("if keys repeat: a sketch lists a key's surplus rows as only on their side")
    return answer, template.parameters["key"]


def _open(
    args: argparse.Namespace, files: dict[str, Sequence[str]], **defaults: Any
) -> tuple[TableSketch, list[Files]]:
    key = args.key or defaults.pop("key", None)
    if not key:
        raise CommandError("name the columns that identify a row, with --key")
    choice = Choice(key, args.columns, args.ignore, args.text)
    plan, tables = open_sides(list(files.values()), choice, dialect_of(args))
    given = {name: x for name in _SIZES if (x := getattr(args, name)) is not None}
    options: dict[str, Any] = {"capacity": _FIRST_CAPACITY} | defaults | given
    options |= {"key": plan.key, "columns": plan.names, "parse_text": sorted(plan.parsed)}
    reader = Reader(plan, tables)
    sides = [Files(name, side, reader) for name, side in zip(files, tables, strict=True)]
    return TableSketch(**options), sides


def _self_sized(
    args: argparse.Namespace, template: TableSketch, left: Files, right: Files
) -> Unmatched:
    while True:
        (difference, count), (other, other_count) = left.sketch(template), right.sketch(template)
        rows = difference.total_weight + other.total_weight
        difference -= other
        estimate = min((count - other_count).estimate(), rows)
        if estimate:
            _refuse_doubts([left, right])
        try:
            return difference._unmatched()
        except CapacityExceededError:
            capacity = max(capacity_for(estimate), 2 * template.parameters["capacity"])
        if args.capacity is not None:
            advice = f"--capacity {args.capacity}; leave it out, or pass {capacity}"
        elif estimate > 2 * args.max_differences:
            advice = f"--max-differences {args.max_differences}; raise it"
        else:
            template = template._with(capacity=capacity)
            continue
        most = estimate > 0.7 * rows
        raise CommandError(
            f"{'nearly every row differs' if most else 'the tables differ'}: about "
            f"{estimate:,} of the {rows:,} rows on both sides have no equal on the other, too "
            f"many for {advice}{', or check --key and --ignore' if most else ''}"
        )


def _refuse_doubts(sides: Sequence[Files]) -> None:
    """Cells with two readings can be compared as written, if the other side has such cells too."""
    for side in sides:
        for name, message in side.doubts.items():
            if sum(name in other.doubts for other in sides) < 2:
                raise CommandError(message)


def _with_sketches(
    args: argparse.Namespace, files: dict[int, list[str]], stored: dict[int, TableSketch]
) -> tuple[TableSketch, dict[int, Files], Unmatched]:
    known = next(iter(stored.values()))
    sketches, sides = dict(stored), {}
    if len(stored) == 2:
        _check_flags(args, known)
    for side in files.keys() - stored.keys():
        defaults = {name: known.parameters[name] for name in (*_SIZES, "key")}
        sketches[side], [sides[side]] = _open(args, {"sketching": files[side]}, **defaults)
    _check_alike(args, sketches[LEFT].parameters, sketches[RIGHT].parameters)
    for side, rows in sides.items():
        sketches[side], _ = rows.sketch(sketches[side])
        _refuse_doubts([rows])
    return known, sides, (sketches[LEFT] - sketches[RIGHT])._unmatched()


def _check_flags(args: argparse.Namespace, sketch: TableSketch) -> None:
    key = sketch.parameters["key"]
    asked = split_names(args.key or key, key)
    if [sketch_name(name, key) for name in asked] != [sketch_name(name, key) for name in key]:
        raise CommandError(f"{args.left} was made with --key {','.join(key)}")
    for name in ("columns", "ignore", "text", *_SIZES):
        if getattr(args, name) not in (None, []):
            flag = f"--{name.replace('_', '-')}"
            raise CommandError(f"{flag} cannot change a stored sketch; give it with --save")


def _check_alike(args: argparse.Namespace, left: dict[str, Any], right: dict[str, Any]) -> None:
    for name in dict.fromkeys([*_FLAGS, *left]):
        if (ours := left[name]) == (theirs := right[name]):
            continue
        what = f"their {name} differs ({brief(ours)} and {brief(theirs)})"
        if name in ("columns", "parse_text") and None not in (ours, theirs):
            column = min(set(ours) ^ set(theirs))
            verb = "compares" if name == "columns" else "parses"
            what = f"only {args.left if column in ours else args.right} {verb} {brief(column)}"
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}" if name in _SIZES else "settings")
        raise CommandError(
            f"{args.left} and {args.right} cannot be compared: {what}; "
            f"sketch both with the same {flag}"
        )


def _are_sketches(files: Sequence[str]) -> bool:
    with paths.reading(files[0]) as file:
        return bool(file.read(len(frame._MAGIC)) == frame._MAGIC)


def _load(files: Sequence[str]) -> TableSketch:
    sketch = sketch_files.combine(files)
    if not isinstance(sketch, TableSketch):
        raise CommandError(
            f"{files[0]} holds a {type(sketch).__name__}; make a table's sketch with diff --save"
        )
    return sketch
