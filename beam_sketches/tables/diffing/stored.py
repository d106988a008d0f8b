"""Whether a stored sketch can be compared with another side."""

from typing import Any, NamedTuple

from beam_sketches import TableSketch
from beam_sketches.core import algebra
from beam_sketches.core.errors import FileError, brief
from beam_sketches.sketches.table.codec import FILE_ROWS, KEY_TYPES
from beam_sketches.tables.diffing.columns import flag, sketch_name, split_names
from beam_sketches.tables.diffing.options import SIZES, Options

_OLDER = "was made in Python, or by a release that read files under older rules"


class SavedSketch(NamedTuple):
    name: str
    sketch: TableSketch


def check_options(stored: SavedSketch, options: Options) -> None:
    """Two sketches have nothing left for an option to change."""
    key = stored.sketch.parameters["key"]
    asked = split_names(options.key or key, key)
    if [sketch_name(name, key) for name in asked] != [sketch_name(name, key) for name in key]:
        raise FileError(f"{stored.name} was made with {flag('key', *key)}")
    named = [
        name for name in ("columns", "ignore", "text", "parse", "utc") if getattr(options, name)
    ]
    for name in (*named, *options.sizes):
        raise FileError(f"{_option(name)} cannot change a stored sketch; give it with --save")


def check_rules(left: SavedSketch, right: SavedSketch) -> None:
    rules = [KEY_TYPES.index(algebra.key_type_of(side.sketch)) for side in (left, right)]
    if rules[0] != rules[1]:
        older = left if rules[0] < rules[1] else right
        raise FileError(
            f"{left.name} and {right.name} cannot be compared: {older.name} {_OLDER}; "
            "sketch both with one release"
        )


def warn_of_rules(stored: SavedSketch, options: Options) -> None:
    if algebra.key_type_of(stored.sketch) != FILE_ROWS:
        options.note(
            f"warning: {stored.name} {_OLDER}, so rows can seem to differ, or to be equal, when "
            "they are not; sketch its table again if you can"
        )


def check_alike(names: tuple[str, str], left: dict[str, Any], right: dict[str, Any]) -> None:
    for name in dict.fromkeys(["key", "columns", "parse_text", *left]):
        if (ours := left[name]) == (theirs := right[name]):
            continue
        what = f"their {name} differs ({brief(ours)} and {brief(theirs)})"
        cure = _option(name) if name in ("key", *SIZES) else "settings"
        if name in ("columns", "parse_text") and None not in (ours, theirs):
            odd = sorted(set(ours) ^ set(theirs))
            owner = names[odd[0] not in ours]
            what, cure = f"only {owner} compares {brief(odd[0])}", "--columns or --ignore"
            if name == "parse_text":
                what = f"only {owner} reads {brief(odd[0])} as values"
                cure = f"{flag('text', *odd)}, or {flag('parse', *odd)}"
        raise FileError(
            f"{names[0]} and {names[1]} cannot be compared: {what}; "
            f"sketch both with the same {cure}"
        )


def _option(name: str) -> str:
    return f"--{name.replace('_', '-')}"
