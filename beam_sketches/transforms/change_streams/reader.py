"""Pick the changes of the chosen tables out of a topic, and decode their rows."""

import zlib
from collections.abc import Sequence
from operator import attrgetter

import msgspec

from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.transforms.change_streams import claims
from beam_sketches.transforms.change_streams.claims import Claims, TableNote
from beam_sketches.transforms.change_streams.databases import place_of
from beam_sketches.transforms.change_streams.records import (
    EMPTIED,
    ChangeRecord,
    RecordSource,
    foreign,
    record_of,
)
from beam_sketches.transforms.change_streams.rows import Gaps, Row, without_placeholders
from beam_sketches.transforms.change_streams.schemas import TableSchema
from beam_sketches.transforms.change_streams.updates import Counts

Tables = tuple[tuple[str, ...], ...]
"""For each chosen table, the names that it has had."""

_MOST_SCHEMAS = 64
_sort_of = attrgetter("source.db", "source.schema", "source.table", "op")


def checked_tables(table: object) -> Tables:
    if table is None:
        return ()
    given = table if isinstance(table, list | tuple) else [table]
    tables = [tuple(x) if isinstance(x, list | tuple) else (x,) for x in given]
    if not tables or not all(
        names and all(isinstance(x, str) and x for x in names) for names in tables
    ):
        raise InvalidParameterError(f"table must be a name or a list of names, not {brief(table)}")
    return tuple(tuple(map(str, names)) for names in tables)


class Reader:
    """One worker's way from elements to records and rows."""

    def __init__(
        self, tables: Tables, decode: bool, wanted: frozenset[str] | None, counts: Counts
    ) -> None:
        self.tables, self.decodes, self._wanted, self._counts = tables, decode, wanted, counts
        self._admitted: dict[tuple[object, ...], bool] = {}
        self._chosen: dict[str, str] = {}
        self._snapshots: set[tuple[object, ...]] = set()
        self._schemas: dict[bytes, TableSchema] = {}
        self._last: tuple[msgspec.Raw, TableSchema] | None = None
        self.claims = Claims()

    def record(self, element: object) -> ChangeRecord | None:
        """A create, read, update or delete of a chosen table; None for what is skipped."""
        record = record_of(element)
        if record is not None and self._takes(record):
            return record
        self._counts.skipped_records += 1
        return None

    def records(self, elements: Sequence[object]) -> list[ChangeRecord | None]:
        """``record`` of each, but that the caller counts those that are skipped."""
        records = list(map(record_of, elements))
        sorts = set(map(_sort_of, filter(None, records)))
        if all(self._admitted.get(sort) and sort[-1] != "r" for sort in sorts):
            return records
        return [record if record and self._takes(record) else None for record in records]

    def _takes(self, record: ChangeRecord) -> bool:
        admitted = self._admitted.get(sort := _sort_of(record))
        if admitted is None:
            admitted = self._first_of_its_sort(record)
            if record.op != EMPTIED:
                self._admitted[sort] = admitted
        if record.op == "r" and record.source.snapshot not in (None, "incremental"):
            self._note_snapshot(record, admitted)
        return admitted

    def _first_of_its_sort(self, record: ChangeRecord) -> bool:
        """Whether records with this table and op are admitted."""
        name, op = table_name(record.source), str(record.op)
        if op == EMPTIED:
            self.claims.note(TableNote(EMPTIED, name, sent=record.sent()))
            return False
        admitted = self._admit(record.source)
        if admitted and op == "t":
            raise InvalidUpdateError(
                "the table was truncated, and the record does not list the rows that went; start "
                "a new job from a new snapshot, keep skipped.operations=none, and empty the table "
                "with DELETE in future"
            )
        if name and op != "t":
            columns = _digest(list(record.after or record.before or ()))
            self.claims.note(TableNote(op, name, admitted, columns, record.sent()))
        return admitted

    def _admit(self, source: RecordSource) -> bool:
        if source.connector == "mongodb":
            raise foreign("MongoDB")
        if not source.table:
            if self.tables:
                raise InvalidUpdateError("table= needs source.table, which this record lacks")
            return True
        name = table_name(source)
        wanted = [x for names in self.tables for x in names] or [""]
        matches = [x for x in wanted if not x or _is_called(name, x)]
        for match in matches:
            if (first := self._chosen.setdefault(match, name)) != name:
                raise claims.disagreement(claims.TABLE, first, name)
            self.claims.claim(claims.TABLE, match, name)
        return bool(matches)

    def _note_snapshot(self, record: ChangeRecord, admitted: bool) -> None:
        source, position = record.source, place_of(record)[1]
        sort = source.db, source.schema, source.table, source.snapshot, position
        if sort in self._snapshots:
            return
        self._snapshots.add(sort)
        name, mark = table_name(source), str(source.snapshot).lower()
        if mark.startswith("first") and self.tables:
            self.claims.note(TableNote(claims.FIRST_ROW, name, admitted, _digest(record.after)))
        elif admitted and position is not None:
            kind = claims.SNAPSHOT_END if mark.startswith("last") else claims.IN_SNAPSHOT
            if not mark.startswith("first"):  # which also marks the only row of a table
                self.claims.note(TableNote(kind, name, admitted, str(position), record.sent()))

    def first_name(self, source: RecordSource) -> str:
        """The full name of the record's table before any renaming. Its keys are kept under it."""
        name = table_name(source)
        for first, *later in self.tables:
            if any(_is_called(name, x) for x in later):
                return ".".join([*name.split(".")[: -first.count(".") - 1], first])
        return name

    def columns(self, record: ChangeRecord) -> TableSchema:
        if self._last is not None and record.schema == self._last[0]:  # quicker than a hash
            return self._last[1]
        text = bytes(record.schema)
        columns = self._schemas.get(text)
        if columns is None:
            if len(self._schemas) >= _MOST_SCHEMAS:
                self._schemas.clear()
            envelope = msgspec.json.decode(text) if text else None
            columns = self._schemas[text] = TableSchema(envelope, self._wanted)
        self._last = msgspec.Raw(text), columns
        return columns

    def row(self, record: ChangeRecord, sent: Row, before: Row | None) -> tuple[Row, Gaps | None]:
        """One of the record's rows, with its values decoded if that was asked."""
        if self.decodes and record.schema:
            return self.columns(record).decoded(*without_placeholders(sent, before))
        return without_placeholders(sent, before)


def table_name(source: RecordSource) -> str:
    return ".".join(str(part) for part in (source.db, source.schema, source.table) if part)


def _is_called(full_name: str, name: str) -> bool:
    return f".{full_name}".endswith(f".{name}")


def _digest(value: object) -> str:
    return f"{zlib.crc32(ascii(value).encode()):08x}"
