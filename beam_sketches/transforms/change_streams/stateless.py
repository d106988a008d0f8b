"""FromDebezium with no key: each record's old row is taken out, and its new row put in."""

from collections.abc import Iterable, Sequence

from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.batches import records_of
from beam_sketches.transforms.change_streams.claims import SNAPSHOT
from beam_sketches.transforms.change_streams.databases import database_of, log_whole_rows
from beam_sketches.transforms.change_streams.padding import is_null_but_one, is_padded
from beam_sketches.transforms.change_streams.reader import Reader, table_name
from beam_sketches.transforms.change_streams.records import (
    ChangeRecord,
    RecordFailures,
    RecordSource,
)
from beam_sketches.transforms.change_streams.rows import GappyRow, Row
from beam_sketches.transforms.change_streams.updates import Entry, View, Viewing
from beam_sketches.transforms.hints import Element

_SNAPSHOT_ENDS = ("first", "first_in_data_collection", "last_in_data_collection", "last")


class SignRecords(Viewing):
    def __init__(
        self,
        view: View,
        reader: Reader,
        failures: RecordFailures,
        *,
        source_time: bool,
        trusting: bool,
        batched: bool,
    ) -> None:
        super().__init__(view)
        self._reader, self._failures = reader, failures
        self._source_time, self._trusting, self._batched = source_time, trusting, batched

    def process(self, element: Element) -> Iterable[Element]:
        outputs = self._sign_batch(element) if self._batched else self._sign(element)
        claims = self._reader.claims
        return [*outputs, *claims.take()] if claims.new else outputs

    def _sign_batch(self, batch: object) -> Sequence[object]:
        try:
            records = records_of(batch)
        except InvalidUpdateError as error:
            return [self._failures.report(batch, error)]
        return [output for record in records for output in self._sign(record)]

    def _sign(self, element: object) -> Sequence[object]:
        view = self._view
        try:
            record = self._reader.record(element)
            if record is None:
                return ()
            op, old, new = record.op, None, None
            if op == "r":
                self._check_snapshot(record)
            elif op != "c":
                old = self._old_entry(record)
            if op != "d":
                new = self._entry(record, record.new_row(), record.before)
            time = Timestamp(micros=record.source.micros()) if self._source_time else None
            updates = view.updates(old, new)
        except Exception as error:  # the user's functions can raise anything
            return [self._failures.report(element, error)]
        view.counts.changes += 1
        return updates if time is None else [TimestampedValue(x, time) for x in updates]

    def _entry(self, record: ChangeRecord, sent: Row, before: Row | None) -> Entry:
        row, gaps = self._reader.row(record, sent, before)
        if gaps:
            row = GappyRow(row, gaps, log_whole_rows(database_of(record.source)))
        return self._view.entry(row)

    def _check_snapshot(self, record: ChangeRecord) -> None:
        source = record.source
        if source.snapshot == "incremental":
            raise InvalidUpdateError(
                "an incremental snapshot (signal.data.collection) sends rows that may have been "
                "counted already; pass key= with the primary key"
            )
        if source.snapshot in _SNAPSHOT_ENDS and (position := _position_text(source)):
            self._reader.claims.claim(SNAPSHOT, table_name(source), position)

    def _old_entry(self, record: ChangeRecord) -> Entry:
        before, after = record.before, record.after
        deleted = record.op == "d"
        if not before:
            raise _no_old_row(record, f"{'a delete' if deleted else 'an update'} has no old row")
        if after and not deleted and before.keys() != after.keys():
            names = brief(tuple(sorted(before.keys() ^ after.keys())))
            raise _no_old_row(record, f"only one of the old and new rows has {names}")
        if not self._trusting and (
            is_padded(before, self._reader.columns(record))
            if deleted
            else None in before.values() and is_null_but_one(before)
        ):
            raise _no_old_row(record, f"the old row {brief(before)} seems to hold only its key")
        try:
            return self._entry(record, before, None)
        except (InvalidUpdateError, KeyError) as error:
            problem = f"there is no field {error}" if isinstance(error, KeyError) else error
            raise _no_old_row(record, f"in the old row, {problem}") from error


def _no_old_row(record: ChangeRecord, problem: str) -> InvalidUpdateError:
    setting = log_whole_rows(database_of(record.source))
    return InvalidUpdateError(f"{problem}; pass key= with the primary key, or {setting}")


def _position_text(source: RecordSource) -> str | None:
    """Runners hold these in state, so the spelling must not change."""
    if type(source.lsn) is int:
        return str(source.lsn)
    if source.file and source.pos is not None:
        return f"{source.file}:{source.pos}:{source.row or 0}"
    if source.commit_lsn is not None:
        return f"{source.commit_lsn}:{source.change_lsn or ''}:{source.event_serial_no or 0}"
    return None
