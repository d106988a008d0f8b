"""Tells a file's format from its first bytes, and opens the files of a table together."""

import re
import warnings
from collections.abc import Sequence

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError
from beam_sketches.tables.columnar import open_orc, open_parquet
from beam_sketches.tables.delimited import open_delimited
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File
from beam_sketches.tables.json_lines import JsonTable, open_json_lines
from beam_sketches.tables.table import CellType, EmptyFileError, FileColumn, Table, places_of
from beam_sketches.tables.text import read_head
from beam_sketches.tables.workbook import is_workbook, open_workbook

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or an encrypted workbook",
    b"Obj\x01": "an Avro file",
    b"ARROW1": "an Arrow file",
    b"SQLite f": "a database",
}


def open_tables(files: Sequence[File], names: Sequence[str], dialect: Dialect) -> list[Table]:
    """The named columns of each file that is not an empty shard."""
    tables = open_files(files, names, dialect, every_field=False)
    chosen = [columns_named(name, tables, [table.find(name) for table in tables]) for name in names]
    return [table.select(columns) for table, *columns in zip(tables, *chosen, strict=True)]


def open_files(
    files: Sequence[File], names: Sequence[str], dialect: Dialect, *, every_field: bool
) -> list[Table]:
    """Each file that is not an empty shard, with its own columns and its partition's.

    The names help to find a header. Without ``every_field``, JSON is read only until they appear.
    """
    tables = []
    for file in files:
        given = [name for name, _ in file.partition]
        try:
            table = _open(file, [x for x in names if not places_of(x, given)], dialect, every_field)
        except EmptyFileError:
            if file.shard:
                continue
            raise
        columns = list(table.columns)
        for name, value in file.partition:
            if places_of(name, table.names):
                message = f"{name!r} is read from the files, and not from their folders' names"
                warnings.warn(message, stacklevel=1)
            else:
                columns.append(
                    FileColumn(name, None, frozenset([CellType.UNTYPED]), constant=value)
                )
        tables.append(table.select(columns))
    if notes := [table.title_note for table in tables if table.title_note]:
        more = f" ({len(notes):,} files have such lines)" * (len(notes) > 1)
        warnings.warn(notes[0] + more, stacklevel=1)
    return tables


def columns_named(
    name: str, tables: Sequence[Table], found: Sequence[FileColumn | None]
) -> list[FileColumn]:
    """A column of each shard. JSON omits empty fields, and a schema can gain a column."""
    lacking = [table for table, column in zip(tables, found, strict=True) if column is None]
    for table in lacking:
        optional = isinstance(table, JsonTable) or table.typed
        if table.columns and not (optional and any(found)):
            raise table.lacking(name)
    if typed := next((table for table in lacking if table.typed), None):
        warnings.warn(f"{typed.path} has no column {name!r}, so it is empty there", stacklevel=1)
    return [column or FileColumn(name, None) for column in found]


def _open(file: File, names: Sequence[str], dialect: Dialect, every_field: bool) -> Table:
    with paths.reading(file.location) as stored:
        start = stored.read(8)
        is_orc = start.startswith(b"ORC") and len(start) > 4
        if is_orc:
            stored.seek(-4, 2)
            is_orc = stored.read(3) == b"ORC"
        is_xlsx = start.startswith(b"PK") and is_workbook(stored)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise FileError(f"{file.path} is {what}; save it as CSV, JSON Lines, Parquet or xlsx")
    suffix = file.path.lower().rpartition(".")[2] if start else ""
    if start.startswith(b"PAR1\x15") or suffix == "parquet":
        return open_parquet(file, dialect)
    if is_orc or suffix == "orc":
        return open_orc(file, dialect)
    if is_xlsx:
        return open_workbook(file, names, dialect)
    head = read_head(file, dialect)
    if re.match(r"\s*\[\s*\{", head.text):
        raise FileError(
            f"{file.path} is one JSON array; write one object a line, as jq -c '.[]' does"
        )
    by_name = re.search(r"(?i)\.(jsonl|ndjson)(\.\w+)?$", file.path)
    if re.match(r'\s*\{\s*["}]', head.text) or by_name:
        return open_json_lines(file, head, None if every_field else names, dialect)
    return open_delimited(file, head, names, dialect)
