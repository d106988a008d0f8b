"""Parse Debezium's records, tell changes of rows from all else, and quote them in errors."""

import re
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


class RecordSource(msgspec.Struct, frozen=True, gc=False):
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


class Transaction(msgspec.Struct, frozen=True, gc=False):
    total_order: int | None = None


class ChangeRecord(msgspec.Struct, gc=False):
    """The fields that are read; the parser builds nothing for the others."""

    before: dict[str, Json] | None = None
    after: dict[str, Json] | None = None
    source: RecordSource = RecordSource()
    op: str | None = None
    ts_ms: Json = None
    ts_us: Json = None
    schema: msgspec.Raw = msgspec.Raw()
    transaction: Transaction | None = None
    payload: "ChangeRecord | None" = None

    def sent(self) -> int:
        """When the connector sent it, in microseconds; 0 if it does not say."""
        return int(self.ts_us or 1000 * (self.ts_ms or 0))

    def new_row(self) -> Row:
        if not self.after:
            raise InvalidUpdateError("the record has no new row in 'after'")
        return self.after


_decode: Callable[..., ChangeRecord] = msgspec.json.Decoder(ChangeRecord).decode
_ROW_OPS = frozenset("crudt")

EMPTIED = "emptied"
"""The op given to a change of schema that removes a table's rows."""
_EMPTYING = re.compile(r"\s*TRUNCATE\b|.*\b(DROP|TRUNCATE|EXCHANGE)\s+PARTITION\b", re.I | re.S)


def record_of(element: object) -> ChangeRecord | None:
    """The change with its schema, if any; None for a record that changes no row."""
    if element is None:  # a tombstone
        return None
    try:
        record = _decode(element)
    except (TypeError, ValueError, msgspec.DecodeError):
        return _checked(element)
    if record.op is None and record.payload is not None:
        record.payload.schema, record = record.schema, record.payload
    return record if record.op in _ROW_OPS else _checked(element)


def _checked(element: object) -> ChangeRecord | None:
    """``record_of`` for dicts, and for text that is not plainly a change."""
    refuse_avro(element)
    found, schema = unwrapped(element)
    if found is None:
        return None
    if not isinstance(found, Mapping):
        raise InvalidUpdateError(
            "expected a Debezium record as bytes, a str, a dict or a beam.Row, not a "
            f"{type(found).__name__}; from (key, value) messages, take beam.Values() first, and "
            "for batches of records give input_batched=True"
        )
    if "op" not in found or "__op" in found or "__deleted" in found:
        if any(all(name in found for name in marks) for marks in _NO_CHANGE) or _is_beat(found):
            return _emptying(found)
        formats = (name for name, marks in _FOREIGN if all(mark in found for mark in marks))
        raise foreign(next(formats, None))
    if found["op"] == "m":  # a logical message
        return None
    if not isinstance(found["op"], str) or found["op"] not in _ROW_OPS:
        raise InvalidUpdateError(f"the op must be c, r, u or d, not {brief(found['op'])}")
    source, transaction = _source(found), _mapping(found.get("transaction"))
    order = transaction.get("total_order") if isinstance(transaction, Mapping) else None
    if source.connector == "mongodb":
        raise foreign("MongoDB")
    return ChangeRecord(
        _row(found, "before"),
        _row(found, "after"),
        source,
        found["op"],
        found.get("ts_ms"),
        found.get("ts_us"),
        msgspec.Raw(msgspec.json.encode(schema) if schema else b""),
        Transaction(order) if type(order) is int else None,
    )


def refuse_avro(element: object) -> None:
    if isinstance(element, bytes) and element[:1] == b"\0":
        raise InvalidUpdateError(
            "the record is not JSON, and looks like Avro; give schema_registry= or avro_schemas="
        )


def _source(record: Row) -> RecordSource:
    sent = _mapping(record.get("source"))
    return msgspec.convert(sent, RecordSource) if isinstance(sent, Mapping) else RecordSource()


def _emptying(record: Mapping[str, Json]) -> ChangeRecord | None:
    """A snapshot describes each table by dropping and creating it, which removes no rows."""
    source = _source(record)
    changes = map(_mapping, record.get("tableChanges") or ())
    dropped = any(isinstance(x, Mapping) and x.get("type") == "DROP" for x in changes)
    if source.snapshot not in (None, False, "false"):
        return None
    if not dropped and not _EMPTYING.match(str(record.get("ddl"))):
        return None
    return ChangeRecord(
        source=source, op=EMPTIED, ts_ms=record.get("ts_ms"), ts_us=record.get("ts_us")
    )


def _mapping(found: Json) -> Json:
    """A ``beam.Row`` or a named tuple as a dict; anything else as it is."""
    return found._asdict() if hasattr(found, "_asdict") else found


def unwrapped(element: object) -> tuple[object, object]:
    """The record without its envelope, and its schema if it has one."""
    found = parsed(element) if isinstance(element, TEXT) else _mapping(element)
    if not isinstance(found, Mapping) or "op" in found or "source_metadata" in found:
        return found, None
    if "payload" not in found:
        return found, None
    return _mapping(found["payload"]), found.get("schema")


def _row(record: Row, name: str) -> dict[str, Json] | None:
    row = _mapping(record.get(name)) or None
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
        found, _ = unwrapped(element)
    except InvalidUpdateError:
        return element
    if not isinstance(found, Mapping) or "op" not in found:
        return found
    return {name: found[name] for name in ("op", "key", "before", "after") if name in found}
