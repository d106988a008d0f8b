"""FromDebezium with no key: each record's old row is taken out, and its new row put in."""

import re
from collections.abc import Iterable, Sequence

from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.reader import SNAPSHOT, Reader, table_name
from beam_sketches.transforms.change_streams.records import Record, RecordFailures
from beam_sketches.transforms.change_streams.rows import GappyRow, Row
from beam_sketches.transforms.change_streams.schemas import Columns
from beam_sketches.transforms.change_streams.updates import Entry, View, Viewing
from beam_sketches.transforms.hints import Element

_SETTING = (
    "pass key= with the primary key, or make the database log whole rows (PostgreSQL: ALTER TABLE "
    "... REPLICA IDENTITY FULL; MySQL: binlog_row_image=FULL)"
)
_SNAPSHOT_ENDS = ("first", "first_in_data_collection", "last_in_data_collection", "last")

_EPOCH = re.compile(r"1970-01-01(T00:00(:00(\.0+)?)?)?Z?")
_ZERO = re.compile(  # as a decimal in base64 or text, a UUID, a time, an interval or JSON
    r"AA==|0(\.0+)?|0{8}(-0{4}){3}-0{12}|00:00(:00(\.0+)?)?Z|P0Y0M0DT0H0M0S|\{\}"
)


class SignRecords(Viewing):
    def __init__(
        self,
        view: View,
        reader: Reader,
        failures: RecordFailures,
        *,
        source_time: bool,
        trusting: bool,
    ) -> None:
        super().__init__(view)
        self._reader, self._failures = reader, failures
        self._source_time, self._trusting = source_time, trusting

    def process(self, element: Element) -> Iterable[Element]:
        reader, view = self._reader, self._view
        outputs: Sequence[object]
        try:
            record = reader.record(element)
            if record is None:
                return ()
            op, old, new = record.op, None, None
            if op == "r":
                self._check_snapshot(record)
            elif op != "c":
                old = self._old_entry(record)
            if op != "d":
                row, gaps = reader.row(record, record.new_row(), record.before)
                new = view.entry(GappyRow(row, gaps) if gaps else row)
            if self._source_time:
                time = Timestamp(micros=record.source.micros())
                outputs = [TimestampedValue(x, time) for x in view.updates(old, new)]
            else:
                outputs = view.updates(old, new)
            view.tally.changes += 1
        except Exception as error:  # the user's functions can raise anything
            outputs = [self._failures.report(element, error)]
        return [*outputs, *reader.take_claims()] if reader.claims else outputs

    def _check_snapshot(self, record: Record) -> None:
        source = record.source
        if source.snapshot == "incremental":
            raise InvalidUpdateError(
                "an incremental snapshot (signal.data.collection) sends rows that may have been "
                "counted already; pass key= with the primary key"
            )
        if source.snapshot in _SNAPSHOT_ENDS and (position := source.position()):
            self._reader.claim(SNAPSHOT, table_name(source), ":".join(map(str, position[-3:])))

    def _old_entry(self, record: Record) -> Entry:
        before, after = record.before, record.after
        deleted = record.op == "d"
        if not before:
            change = "a delete" if deleted else "an update"
            raise InvalidUpdateError(f"{change} has no old row; {_SETTING}")
        if after and not deleted and before.keys() != after.keys():
            names = brief(tuple(sorted(before.keys() ^ after.keys())))
            raise InvalidUpdateError(f"only one of the old and new rows has {names}; {_SETTING}")
        if not self._trusting and (
            _is_padded(before, self._reader.columns(record))
            if deleted
            else None in before.values() and _is_null_but_one(before)
        ):
            raise InvalidUpdateError(
                f"the old row {brief(before)} seems to hold only its key; {_SETTING}"
            )
        try:
            row, gaps = self._reader.row(record, before, None)
            return self._view.entry(GappyRow(row, gaps) if gaps else row)
        except (InvalidUpdateError, KeyError) as error:
            problem = f"there is no field {error}" if isinstance(error, KeyError) else error
            raise InvalidUpdateError(f"in the old row, {problem}; {_SETTING}") from error


def _is_null_but_one(row: Row) -> bool:
    return len(row) > 1 and sum(x is not None for x in row.values()) <= 1


def _is_padded(row: Row, columns: Columns) -> bool:
    """A delete's bare key is padded with each column's default, else null, else its type's zero."""
    defaults, filled, dated_1970 = columns.defaults, [], False
    for name, value in row.items():
        if not value:
            dated_1970 = dated_1970 or (value == 0 and name in columns.times)
        elif type(value) is str and value[0] == "1" and _EPOCH.fullmatch(value):
            dated_1970 = True
        elif not _is_zero(value) and (name not in defaults or value != defaults[name]):
            filled.append(name)
    if len(filled) > 1:  # a key of several columns, or a real row
        return dated_1970 and 2 * len(filled) <= len(row)
    first = next(iter(row))
    key_is_zero = type(row[first]) is int and row[first] == 0 and filled != ["id"]
    return len(row) > 1 and not (filled and key_is_zero)


def _is_zero(value: object) -> bool:
    if type(value) is str:
        return value[0] in "0AP{" and _ZERO.fullmatch(value) is not None
    return type(value) is dict and value.get("value") == "AA=="  # a decimal with its scale
