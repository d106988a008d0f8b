"""FromDebezium with a key, first step: from records to the changes of single keys."""

from collections.abc import Iterable

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.fields import TEXT, Field, getter
from beam_sketches.transforms.change_streams.reader import Reader, table_name
from beam_sketches.transforms.change_streams.records import Record, RecordFailures
from beam_sketches.transforms.change_streams.row_log import LOG, SNAPSHOT, Fields
from beam_sketches.transforms.change_streams.rows import GappyRow, Gaps, Row
from beam_sketches.transforms.change_streams.shards import Shards, key_bytes, required
from beam_sketches.transforms.change_streams.updates import View, Viewing
from beam_sketches.transforms.hints import Element

Keyed = tuple[object, Fields]
"""A key within all the chosen tables, and the fields of a Change."""

_SHORT = 1000
"""In a record of fewer bytes, dropping the unread columns costs more than shuffling them."""


class _Read(Viewing):
    def __init__(
        self,
        view: View,
        reader: Reader,
        failures: RecordFailures,
        *,
        key: Field,
        source_time: bool,
        several_tables: bool,
    ) -> None:
        super().__init__(view)
        self._reader, self._failures, self._key = reader, failures, getter(key)
        self._source_time, self._several_tables = source_time, several_tables
        self._columns = view.columns(key)
        self._keeps_old_rows = False

    def _changes(self, record: Record, element: object, time: int, narrow: bool) -> list[Keyed]:
        op, source = record.op, record.source
        if self._source_time:
            time = source.micros()
        position = source.position()
        if not position and op != "r":
            raise InvalidUpdateError(
                "key= needs the position in the log that the connectors of PostgreSQL (source."
                "lsn), MySQL, MariaDB and SQL Server send; for others, give FromUpserts a version"
            )
        sent = record.ts_us or 1000 * (record.ts_ms or 0)
        shown = element if self._failures.dead_letters else None
        changes: list[Keyed] = []
        before = old_key = None
        if op == "d" or (op == "u" and record.before):
            before, old_key = self._old(record)
        if op != "d":
            row, gaps = self._reader.row(record, record.new_row(), record.before)
            key = self._key(GappyRow(row, gaps) if gaps else row)
            if type(key) is not int:
                required("key", key)
            if old_key is not None and old_key != key:  # key= is not the connector's key
                op, before = "c", None
            else:
                old_key = None
            if narrow and self._columns is not None:
                row, gaps, before = self._narrowed(row, gaps, before)
            order = [SNAPSHOT, source.ts_ms or 0, *position] if op == "r" else [LOG, *position, 1]
            kept = before if self._keeps_old_rows else None
            changes.append((key, (order, key, time, op, sent, source.txId, row, gaps, kept, shown)))
        if old_key is not None:
            order = [LOG, *position, 0]
            change = order, old_key, time, "d", sent, source.txId, None, None, None, shown
            changes.append((old_key, change))
        self._view.tally.changes += 1
        if self._several_tables:
            return [((table_name(source), key), change) for key, change in changes]
        return changes

    def _old(self, record: Record) -> tuple[Row | None, object]:
        """The old row and its key. An update needs neither."""
        try:
            row: Row = record.before or {}
            gaps = None
            if record.schema:
                row, gaps = self._reader.row(record, row, None)
            key = self._key(GappyRow(row, gaps) if gaps else row)
            return row, key if type(key) is int else required("key", key)
        except (InvalidUpdateError, KeyError) as error:
            if record.op == "u":
                return None, None
            raise InvalidUpdateError(
                f"a delete's old row lacks the key ({error}); the table's REPLICA IDENTITY must "
                "include the columns of key="
            ) from error

    def _narrowed(
        self, row: Row, gaps: Gaps | None, before: Row | None
    ) -> tuple[Row, Gaps | None, Row | None]:
        """Only the columns that are read. A row that lacks one stays whole, for the message."""
        columns = self._columns or ()
        narrow = {name: row[name] for name in columns if name in row}
        if gaps:
            gaps = {name: why for name, why in gaps.items() if name in columns}
        if before is not None:
            before = {name: before[name] for name in columns if name in before}
        if len(narrow) < len(columns) and any(
            name not in narrow and name not in (gaps or ()) and "." not in name for name in columns
        ):
            return row, gaps, before
        return narrow, gaps, before


class ReadBatch(_Read):
    """Outputs packed shards."""

    def start_bundle(self) -> None:
        self._shards = Shards()
        self._keeps_old_rows = not self._several_tables  # one says nothing of another's columns

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        reader, full = self._reader, False
        try:
            if (record := reader.record(element)) is None:
                return ()
            plain, narrow = False, True
            if isinstance(element, TEXT) and not (record.schema and reader.decodes):
                plain, narrow = True, len(element) > _SHORT
            for key, change in self._changes(record, element, stamp.timestamp_micros, narrow):
                full = self._shards.add(key, change[2], change, plain)
        except Exception as error:  # the user's key function can raise anything
            return [self._failures.report(element, error), *reader.take_claims()]
        if full or reader.claims:
            return reader.take_claims() + (self._shards.flush() if full else [])
        return ()

    def finish_bundle(self) -> Iterable[object]:
        super().finish_bundle()
        return self._shards.flush()


class ReadStream(_Read):
    """Outputs ``(bytes of the key, the fields of a Change)``."""

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element]:
        outputs: list[object] = []
        try:
            if (record := self._reader.record(element)) is not None:
                changes = self._changes(record, element, stamp.timestamp_micros, narrow=True)
                outputs = [(key_bytes(key), change) for key, change in changes]
        except Exception as error:  # the user's key function can raise anything
            outputs = [self._failures.report(element, error)]
        return outputs + self._reader.take_claims()
