"""Parse Debezium's records, tell changes of rows from all else, and quote them in errors."""

from collections.abc import Callable, Mapping
from typing import cast

import msgspec
from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.timestamp import MAX_TIMESTAMP

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.fields import TEXT, parsed
from beam_sketches.transforms.change_streams.rows import Json, Row
from beam_sketches.transforms.failures import Failures

_LAST_MILLISECOND = MAX_TIMESTAMP.micros // 1000


class Source(msgspec.Struct, frozen=True, gc=False):
    connector: Json = None
    ts_ms: Json = None
    snapshot: Json = None
    db: Json = None
    schema: Json = None
    table: Json = None
    txId: Json = None  # PostgreSQL
    lsn: Json = None
    file: Json = None  # MySQL and MariaDB
    pos: Json = None
    row: Json = None
    change_lsn: Json = None  # SQL Server
    commit_lsn: Json = None
    event_serial_no: Json = None

    def micros(self) -> int:
        """The time of the change in the database."""
        if type(self.ts_ms) is not int or abs(self.ts_ms) >= _LAST_MILLISECOND:
            raise InvalidUpdateError(
                "source_time=True needs milliseconds since 1970 in source.ts_ms, "
                f"not {brief(self.ts_ms)}"
            )
        return 1000 * self.ts_ms

    def position(self) -> tuple[int | str, ...]:
        """A place in the log, which grows with each change of a row. Empty if there is none."""
        if type(self.lsn) is int:
            return (self.lsn,)
        if self.file and self.pos is not None:  # the file's number can gain a digit
            return len(self.file), self.file, self.pos, self.row or 0
        if self.commit_lsn is not None:
            return self.commit_lsn, self.change_lsn or "", self.event_serial_no or 0
        return ()


class Record(msgspec.Struct, gc=False):
    """The fields that are read; the parser builds nothing for the others."""

    before: dict[str, Json] | None = None
    after: dict[str, Json] | None = None
    source: Source = Source()
    op: str | None = None
    ts_ms: Json = None
    ts_us: Json = None
    schema: msgspec.Raw = msgspec.Raw()
    payload: "Record | None" = None

    def new_row(self) -> Row:
        if not self.after:
            raise InvalidUpdateError("the record has no new row in 'after'")
        return self.after


_decode: Callable[..., Record] = msgspec.json.Decoder(Record).decode
_ROW_OPS = frozenset("crudt")


def record_of(element: object) -> Record | None:
    """The change with its schema, if any; None for a record that changes no row."""
    try:
        record = _decode(element)
    except (TypeError, ValueError, msgspec.DecodeError):
        return _checked(element)
    if record.op is None and record.payload is not None:
        record.payload.schema, record = record.schema, record.payload
    return record if record.op in _ROW_OPS else _checked(element)


def _checked(element: object) -> Record | None:
    """``record_of`` for dicts, and for text that is not plainly a change."""
    found, schema = _unwrapped(element)
    if found is None:
        return None
    if not isinstance(found, Mapping):
        raise InvalidUpdateError(
            f"expected a Debezium record as bytes, a str or a dict, not a {type(found).__name__}; "
            "from (key, value) messages, take beam.Values() first"
        )
    if "op" not in found or "__op" in found or "__deleted" in found:
        if any(all(name in found for name in marks) for marks in _NO_CHANGE) or _is_beat(found):
            return None
        formats = (name for name, marks in _FOREIGN if all(mark in found for mark in marks))
        raise foreign(next(formats, None))
    if found["op"] == "m":  # a logical message
        return None
    if not isinstance(found["op"], str) or found["op"] not in _ROW_OPS:
        raise InvalidUpdateError(f"the op must be c, r, u or d, not {brief(found['op'])}")
    sent = found.get("source")
    source = msgspec.convert(sent, Source) if isinstance(sent, Mapping) else Source()
    if source.connector == "mongodb":
        raise foreign("MongoDB")
    return Record(
        _row(found, "before"),
        _row(found, "after"),
        source,
        found["op"],
        found.get("ts_ms"),
        found.get("ts_us"),
        msgspec.Raw(msgspec.json.encode(schema) if schema else b""),
    )


def _unwrapped(element: object) -> tuple[object, object]:
    found = parsed(element) if isinstance(element, TEXT) else element
    if not isinstance(found, Mapping) or "op" in found or "source_metadata" in found:
        return found, None
    return (found["payload"], found.get("schema")) if "payload" in found else (found, None)


def _row(record: Row, name: str) -> dict[str, Json] | None:
    row = record.get(name) or None
    if row is not None and not isinstance(row, Mapping):
        raise InvalidUpdateError(f"{name!r} must be a JSON object, not {brief(row)}; decode it")
    return cast("dict[str, Json] | None", row)


def _is_beat(record: Row) -> bool:
    return "ts_ms" in record and record.keys() <= {"ts_ms", "ts_us", "ts_ns"}


# A transaction's beginning or end, and a change of a schema.
_NO_CHANGE = [("status", "id", "event_count"), ("source", "ddl"), ("source", "tableChanges")]
_FOREIGN = [
    ("Flattened Debezium", ["__deleted"]),
    ("Flattened Debezium", ["__op"]),
    ("MongoDB", ["operationType"]),
    ("Canal", ["type", "isDdl"]),
    ("Canal", ["type", "pkNames"]),
    ("Maxwell", ["type", "database", "table"]),
    ("Datastream", ["source_metadata", "payload"]),
    ("Delta", ["_change_type"]),
]


def foreign(source: str | None) -> InvalidUpdateError:
    if source is None:
        return InvalidUpdateError(
            "the record has no 'op', so it is not one of Debezium's changes; for rows flattened "
            "by ExtractNewRecordState, or from another source, see the FromUpserts recipes in "
            "docs/change-sources.md"
        )
    return InvalidUpdateError(
        f"this is a {source} record, which FromDebezium does not read; use the FromUpserts recipe "
        f'"{source}" in docs/change-sources.md'
    )


class RecordFailures(Failures):
    """Quotes rows and not their schema. Does not advise dead letters, which lose the change."""

    def report(self, element: object, error: Exception) -> TaggedOutput:
        if self.dead_letters:
            return super().report(element, error)
        if not isinstance(error, InvalidUpdateError):
            return super().report(_quoted(element), error)
        raise InvalidUpdateError(f"{error} (in {brief(_quoted(element))})") from error


def _quoted(element: object) -> object:
    try:
        found, _ = _unwrapped(element)
    except InvalidUpdateError:
        return element
    if not isinstance(found, Mapping) or "op" not in found:
        return found
    return {name: found[name] for name in ("op", "key", "before", "after") if name in found}
