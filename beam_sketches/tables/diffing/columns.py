"""Which columns are compared, and whether the text in each is parsed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.cli.errors import CommandError
from beam_sketches.core.errors import brief
from beam_sketches.sketches.table.cells import Cells
from beam_sketches.sketches.table.forms import value_of
from beam_sketches.tables import Dialect, Table, open_table
from beam_sketches.tables.diffing.respelling import respelled
from beam_sketches.tables.json_lines import JsonTable
from beam_sketches.tables.table import find_column, places_of

_SAMPLE_ROWS = 10_000
_UNTYPED, _TEXT = "untyped", "text"


class Choice(NamedTuple):
    """The user's flags. Each name may also be several, between commas."""

    key: Sequence[str]
    columns: Sequence[str] | None
    ignore: Sequence[str]
    text: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class Plan:
    names: tuple[str, ...]
    """The key columns and then the others, as sketches name them: without padding or capitals."""

    key_count: int
    parsed: frozenset[str]

    doubles: frozenset[str]
    """The columns that some file stores as doubles."""

    empty_is_null: bool
    """Whether a side may be a CSV file, which cannot tell the two apart."""

    @property
    def key(self) -> tuple[str, ...]:
        return self.names[: self.key_count]


def split_names(given: Sequence[str], header: Sequence[str]) -> list[str]:
    whole = ([name] if places_of(name, header) else name.split(",") for name in given)
    return [name for names in whole for name in names if name.strip() or len(names) == 1]


def sketch_name(name: str, header: Sequence[str]) -> str:
    loose = name.strip().casefold()
    twins = {title for title in header if title.strip().casefold() == loose}
    return name if len(twins) > 1 else loose


def open_sides(
    sides: Sequence[Sequence[str]], choice: Choice, dialect: Dialect
) -> tuple[Plan, list[list[Table]]]:
    """The files of each side with the plan's columns. A lone side must suit any other."""
    headers = {path: open_table(path, None, dialect).names for side in sides for path in side}
    titles = [title for header in headers.values() for title in header]
    widest = max(headers.values(), key=lambda header: len(set(header)))

    def named(given: Sequence[str]) -> list[str]:
        names = split_names(given, titles)
        for name in names:
            if not places_of(name, titles):
                find_column(sides[0][0], name, headers[sides[0][0]])
        return list(dict.fromkeys(sketch_name(name, widest) for name in names))

    key, ignored = named(choice.key), named(choice.ignore)
    if not key:
        raise CommandError("--key names no column")
    if both := set(key) & set(ignored):
        raise CommandError(f"the key column {min(both)!r} cannot be ignored")
    if choice.columns is None:
        others = {sketch_name(title, widest) for title in titles} - {*key, *ignored}
        _require_everywhere(others, headers, widest)
    else:
        others = set(named(choice.columns)) - {*key, *ignored}
    names = (*key, *sorted(others))
    tables = [[open_table(path, names, dialect) for path in side] for side in sides]
    return _plan(names, len(key), tables, set(named(choice.text))), tables


def _require_everywhere(
    names: set[str], headers: dict[str, tuple[str, ...]], widest: Sequence[str]
) -> None:
    held = {path: {sketch_name(x, widest) for x in header} for path, header in headers.items()}
    for path, present in held.items():
        if missing := sorted(names - present):
            owner = next(other for other in held if missing[0] in held[other])
            raise CommandError(
                f"{owner} has the column {brief(missing[0])}, and {path} has not; to compare the "
                f"rest, pass --ignore {','.join(missing)}"
            )


def _plan(names: tuple[str, ...], key_count: int, sides: list[list[Table]], text: set[str]) -> Plan:
    samples = [sample for side in sides if (sample := _sample(side))]
    parsed, doubles = set(), set()
    for place, name in enumerate(names):
        kinds = {_kind(table, place, columns[place].type) for table, columns in samples}
        stored = kinds - {_UNTYPED, _TEXT}
        if len(sides) == 1:
            parse = kinds != {"nested"}
        elif "nested" in kinds and len(kinds) > 1:
            raise CommandError(
                f"the column {brief(name)} holds lists or records on one side only; "
                f"to compare the rest, pass --ignore {name}"
            )
        elif kinds != {_UNTYPED}:
            parse = bool(stored) and (stored != kinds or "date" in kinds) and len(kinds) > 1
        else:
            parse = place >= key_count or all(_countable(x, y[place]) for x, y in samples)
        if parse and name not in text:
            parsed.add(name)
        if "double" in kinds and len(sides) > 1:
            doubles.add(name)
    tables = [table for side in sides for table in side]
    lossy = any(not table.typed and not isinstance(table, JsonTable) for table in tables)
    return Plan(
        names=names,
        key_count=key_count,
        parsed=frozenset(parsed),
        doubles=frozenset(doubles),
        empty_is_null=lossy or len(sides) == 1,
    )


def _sample(side: Sequence[Table]) -> tuple[Table, list[pa.Array]] | None:
    for table in side:
        for batch in table.batches():
            if len(batch.columns[0]):
                return table, [column[:_SAMPLE_ROWS] for column in batch.columns]
    return None


def _kind(table: Table, place: int, kind: pa.DataType) -> str:
    if place in table.text_places:
        return _TEXT
    if not table.typed or kind == pa.string():  # in a typed file, a column of nulls
        return _UNTYPED
    if pa.types.is_nested(kind):
        return "nested"
    return "date" if pa.types.is_date(kind) else "double" if kind == pa.float64() else "other"


def _countable(table: Table, keys: pa.Array) -> bool:
    """Whether keys look like whole numbers or times. Any others are safer taken as written."""
    keys, doubt = respelled(keys, lambda: table.notation)
    values = map(value_of, Cells(0, parse=True).forms(keys).strings())
    return bool(doubt) or not any(isinstance(value, str | float) for value in values)
