"""FromDebezium: records that hold a row's old and new states, as signed updates."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.updates import Entry, View
from beam_sketches.transforms.failures import Failures, Fallible, counter
from beam_sketches.transforms.folding.elements import Field

Record = Mapping[str, Any]

_SETTING = (
    "make the database log whole rows (PostgreSQL: ALTER TABLE ... REPLICA IDENTITY FULL; "
    "MySQL: binlog_row_image=FULL), or use FromUpserts"
)


class FromDebezium(Fallible):
    """From one table's Debezium JSON records to ``(row, +1 or -1)``, for ``weighted=True``.

    A record is bytes, a str or a dict, with or without the schema envelope. Order does not matter,
    but a record delivered twice counts twice.

    Only rows for which ``where(row)`` is true count. ``value``, a field name or a function, is
    output in place of the row; rows where it is null are left out. With ``group_by`` the output is
    ``(group, (value, +1 or -1))``, for a PerKey transform. With ``source_time`` an update is
    stamped with the time of the change in the database, not with the record's own timestamp.

    An old row that is blank but for one column is taken for a bare key, and is an error. Set
    ``trust_old_rows`` if the database logs whole rows and real ones can look like that.
    """

    def __init__(
        self,
        *,
        value: Field | None = None,
        where: Callable[[Any], Any] | None = None,
        group_by: Field | None = None,
        source_time: bool = False,
        trust_old_rows: bool = False,
    ) -> None:
        super().__init__()
        self._view = View(value, where, group_by)
        self._source_time, self._trust_old_rows = source_time, trust_old_rows

    def display_data(self) -> dict[str, Any]:
        return self._view.display_data() | {
            "source_time": self._source_time,
            "trust_old_rows": self._trust_old_rows,
            "dead_letters": self._dead_letters,
        }

    def expand(self, pcoll: Any) -> Any:
        bad: list[Any] = []
        failures = Failures(self._dead_letters)
        sign = beam.ParDo(_Sign(self._view, self._source_time, self._trust_old_rows, failures))
        return self._result(self._step(pcoll, "Sign", sign, self._view.output_type, bad), bad)


class _Sign(beam.DoFn):
    def __init__(self, view: View, source_time: bool, trusting: bool, failures: Failures) -> None:
        self._view, self._failures = view, failures
        self._source_time, self._trusting = source_time, trusting
        self._changes, self._skipped = counter("changes"), counter("skipped_records")

    def process(self, element: Any) -> Any:
        try:
            record = _parse(element)
            if record is None or record["op"] == "m":  # a logical message changes no row
                self._skipped.inc()
                return []
            before, after = _rows(record)
            if before is not None and not self._trusting:
                _refuse_bare_key(before, deleted=after is None)
            time = _time_of(record) if self._source_time else None
            new = self._view.entry(after)
            updates = self._view.updates(self._old_entry(before), new)
        except Exception as error:  # the user's functions can raise anything
            return [self._failures.report(element, error)]
        self._changes.inc()
        return updates if time is None else [TimestampedValue(x, time) for x in updates]

    def _old_entry(self, before: Record | None) -> Entry:
        try:
            return self._view.entry(before)
        except (InvalidUpdateError, KeyError) as error:
            problem = f"there is no field {error}" if isinstance(error, KeyError) else error
            raise InvalidUpdateError(f"in the old row, {problem}; {_SETTING}") from error


def _parse(element: Any) -> Record | None:
    """The record without its envelope, or None for a tombstone."""
    record = element
    if isinstance(record, bytes | bytearray | str):
        try:
            record = json.loads(record) if record.strip() else None
        except ValueError as error:
            raise InvalidUpdateError(
                f"the record is not JSON ({error}); use Debezium's JsonConverter, or decode each "
                "record into a dict first"
            ) from None
    if isinstance(record, Mapping) and "op" not in record and "payload" in record:
        record = record["payload"]
    if record is None:
        return None
    if not isinstance(record, Mapping):
        raise InvalidUpdateError(
            f"expected a Debezium record as bytes, a str or a dict, not a {type(record).__name__}; "
            "from (key, value) messages, take beam.Values() first"
        )
    if "op" not in record:
        raise InvalidUpdateError(
            "the record has no 'op', so it is not a change of a row; read only the table's own "
            "topic, and for records flattened by ExtractNewRecordState use FromUpserts"
        )
    return record


def _rows(record: Record) -> tuple[Record | None, Record | None]:
    """The old row and the new one."""
    op = record["op"]
    if op == "t":
        raise InvalidUpdateError(
            "the table was truncated, and the record does not list the rows that went; start "
            "again from a new snapshot, and empty the table with DELETE in future"
        )
    if op not in ("c", "r", "u", "d"):
        raise InvalidUpdateError(f"the op must be c, r, u or d, not {brief(op)}")
    before = after = None
    if op != "d":
        after = _row(record, "after", "the record has no new row in 'after'")
    if op in ("u", "d"):
        change = "an update" if op == "u" else "a delete"
        before = _row(record, "before", f"{change} has no old row; {_SETTING}")
    if before and after and before.keys() != after.keys():
        names = brief(tuple(sorted(before.keys() ^ after.keys())))
        raise InvalidUpdateError(f"only one of the old and new rows has {names}; {_SETTING}")
    return before, after


def _row(record: Record, name: str, if_absent: str) -> Record:
    row = record.get(name)
    if not row:
        raise InvalidUpdateError(if_absent)
    if not isinstance(row, Mapping):
        raise InvalidUpdateError(f"{name!r} must be a JSON object, not {brief(row)}; decode it")
    return row


def _refuse_bare_key(before: Record, *, deleted: bool) -> None:
    """A bare key is padded with nulls; in PostgreSQL's deletes, with 0 or "" where NOT NULL."""
    blanks = (None, 0, "") if deleted else (None,)
    first, *rest = before.values()
    filled = (first is not None) + sum(x not in blanks for x in rest)  # a key can be 0
    if rest and filled <= 1:
        raise InvalidUpdateError(
            f"the old row {brief(before)} seems to hold only its key; {_SETTING}; if the row "
            "really was like this, pass trust_old_rows=True"
        )


def _time_of(record: Record) -> Any:
    source = record.get("source")
    millis: Any = source.get("ts_ms") if isinstance(source, Mapping) else None
    if type(millis) is not int or abs(millis) >= MAX_TIMESTAMP.micros // 1000:
        raise InvalidUpdateError(
            f"source_time=True needs milliseconds since 1970 in source.ts_ms, not {brief(millis)}"
        )
    return Timestamp(micros=1000 * millis)
