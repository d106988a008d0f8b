"""Which columns are compared, and which column of each file stands for each."""

import shlex
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables.diffing.options import Options
from beam_sketches.tables.files import File
from beam_sketches.tables.formats import columns_named, open_files
from beam_sketches.tables.json_lines import JsonTable
from beam_sketches.tables.table import FileColumn, Table, places_of


class MatchedColumns(NamedTuple):
    names: tuple[str, ...]
    """The key columns and then the others, as sketches name them: without padding or capitals."""

    titles: tuple[str, ...]
    """The same, as the first file to have each spells it."""

    key_count: int

    sides: list[list[Table]]
    """Each table has those columns, in that order."""

    text: frozenset[str]
    parse: frozenset[str]


def split_names(given: Sequence[str], header: Sequence[str]) -> list[str]:
    whole = ([name] if places_of(name, header) else name.split(",") for name in given)
    return [name for names in whole for name in names if name.strip() or len(names) == 1]


def sketch_name(name: str, header: Sequence[str]) -> str:
    loose = name.strip().casefold()
    twins = {title for title in header if title.strip().casefold() == loose}
    return name if len(twins) > 1 else loose


def flag(option: str, *names: str) -> str:
    """Advice that can be pasted into a shell."""
    apart = any(not name.strip() or "," in name for name in names)
    return " ".join(f"--{option} {shlex.quote(x)}" for x in (names if apart else [",".join(names)]))


def match(sides: Sequence[Sequence[File]], options: Options) -> MatchedColumns:
    hints = [name for given in options.key for name in given.split(",")]
    opened = [open_files(files, hints, options.dialect, every_field=True) for files in sides]
    tables = [table for side in opened for table in side]
    header = _distinguished(tables)
    held = [[_by_name(table, header) for table in side] for side in opened]
    titles: dict[str, str] = {}
    for columns in chain(*held):
        titles |= {name: column.name for name, column in columns.items() if name not in titles}

    def named(given: Sequence[str]) -> list[str]:
        """A name stands for all the columns that have it."""
        found = []
        for name in split_names(given, list(titles.values())):
            if places := places_of(name, list(titles.values())):
                found += [list(titles)[place] for place in places]
            elif listed := next((table for table in tables if table.columns), None):
                raise listed.lacking(name)
            else:  # every file is empty
                found.append(sketch_name(name, header))
                titles[found[-1]] = name
        return list(dict.fromkeys(found))

    key, ignored = named(options.key), named(options.ignore)
    if not key:
        raise FileError("name the columns that identify a row, with --key")
    if both := set(key) & set(ignored):
        raise FileError(f"the key column {min(both)!r} cannot be ignored")
    text, parse = frozenset(named(options.text)), frozenset(named(options.parse))
    if both := set(text & parse):
        raise FileError(f"the column {min(both)!r} cannot have both --text and --parse")
    others = set(titles if options.columns is None else named(options.columns)) - {*key, *ignored}
    if options.columns is None:
        _require_on_both_sides(others, titles, opened, held)
    names = (*key, *(name for name in titles if name in others))

    def chosen(side: list[Table], columns: list[dict[str, FileColumn]]) -> list[Table]:
        picked = []
        for name in names:
            found = [x.get(name) for x in columns]
            if name in others and (_is_unused(name, held) or _is_open(side)):
                picked.append([column or FileColumn(titles[name], None) for column in found])
            else:
                picked.append(columns_named(titles[name], side, found))
        return [table.select(row) for table, *row in zip(side, *picked, strict=True)]

    spelled = tuple(titles[name] for name in names)
    return MatchedColumns(names, spelled, len(key), list(map(chosen, opened, held)), text, parse)


def _distinguished(tables: Sequence[Table]) -> list[str]:
    """The titles that some file has in two spellings, such as v and V."""
    titles = []
    for header in {frozenset(table.names) for table in tables}:
        counts = Counter(title.strip().casefold() for title in header)
        titles += [title for title in header if counts[title.strip().casefold()] > 1]
    return titles


def _by_name(table: Table, distinguished: Sequence[str]) -> dict[str, FileColumn]:
    """Columns of one name, or of none, are matched in their order."""
    columns: dict[str, FileColumn] = {}
    for column in table.columns:
        name = first = sketch_name(column.name, distinguished)
        copy = 1
        while name in columns:
            name = f"{first} ({(copy := copy + 1)})"
        columns[name] = column
    return columns


def _is_unused(name: str, held: list[list[dict[str, FileColumn]]]) -> bool:
    return all(columns[name].unused for side in held for columns in side if name in columns)


def _is_open(side: Sequence[Table]) -> bool:
    """Whether a column that the side never mentions is just empty."""
    return all(isinstance(table, JsonTable) for table in side)


def _require_on_both_sides(
    names: set[str],
    titles: dict[str, str],
    opened: list[list[Table]],
    held: list[list[dict[str, FileColumn]]],
) -> None:
    owners = {
        name: table.path
        for side, columns in zip(opened, held, strict=True)
        for table, some in zip(side, columns, strict=True)
        for name in some
    }
    for side, columns in zip(opened, held, strict=True):
        absent = names.difference(*columns)
        if not _is_open(side) and (missing := sorted(x for x in absent if not _is_unused(x, held))):
            raise FileError(
                f"{owners[missing[0]]} has the column {brief(titles[missing[0]])}, and "
                f"{side[0].path} has not; to compare the rest, pass "
                f"{flag('ignore', *dict.fromkeys(titles[name] for name in missing))}"
                f"{side[0].advice}"
            )
