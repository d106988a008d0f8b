"""FromDebezium with a key: from records to the changes of single keys."""

from typing import Literal

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.fields import Field, getter
from beam_sketches.transforms.change_streams import databases
from beam_sketches.transforms.change_streams.changes import (
    CREATE,
    DELETE,
    READ,
    UNCOMPARED,
    UNKNOWN,
    UNREPORTED,
    UPDATE,
)
from beam_sketches.transforms.change_streams.databases import POSTGRESQL, Place, place_of
from beam_sketches.transforms.change_streams.kept_columns import KeptColumns
from beam_sketches.transforms.change_streams.padding import is_filled
from beam_sketches.transforms.change_streams.reader import Reader
from beam_sketches.transforms.change_streams.records import Record, unwrapped
from beam_sketches.transforms.change_streams.routing import Adapter, Layout, identity, required
from beam_sketches.transforms.change_streams.rows import GappyRow, Gaps, Row
from beam_sketches.transforms.change_streams.updates import Entry, View

_NEW = UNREPORTED | UNCOMPARED


class DebeziumAdapter(Adapter):
    def __init__(
        self,
        view: View,
        reader: Reader,
        layout: Layout,
        *,
        key: Field,
        position: Field | None = None,
        source_time: bool = False,
        dead_letters: bool = False,
    ) -> None:
        super().__init__()
        self._view, self._reader, self._key = view, reader, getter(key)
        self._position = None if position is None else getter(position)
        self._source_time, self._dead_letters = source_time, dead_letters
        self._several_tables = len(reader.tables) > 1
        self._columns = view.columns(key)
        self._kept = KeptColumns(view, key) if layout is Layout.SHARDS else None
        # One table's old rows say nothing of another's columns.
        self._keeps_old_rows = layout is Layout.BATCH and not self._several_tables
        self._width = 0
        self._logs_old_rows: dict[object, bool] = {}
        """For each table, whether its last update had an old row."""

    def side_outputs(self) -> list[object]:
        claims = self._reader.claims
        return claims.take() if claims.new else []

    def read(self, element: object, time: int) -> None:
        record = self._reader.record(element)
        if record is None:
            return
        op, source, before = record.op, record.source, record.before
        if self._source_time:
            time = source.micros()
        place = place_of(record) if self._position is None else self._place(record, element)
        database, position, serial = place
        sent, happened = record.sent(), source.ts_ms or 0
        if position is None:
            if op != READ:
                raise _no_position()
            sent = 1000 * happened or sent  # the same clock, and equal in a repeat
        old_key, old = None, UNKNOWN
        if op == UPDATE:
            self._logs_old_rows[source.table] = bool(before)
        if op == DELETE or (before and op == UPDATE):
            before, old_key, old = self._old_row(record, database)
        shown = element if self._dead_letters else None
        transaction = source.txId if type(source.txId) is int else 0

        if op != DELETE:
            row, gaps = self._reader.row(record, record.after or record.new_row(), record.before)
            whole = GappyRow(row, gaps, databases.log_whole_rows(database)) if gaps else row
            key = self._key(whole)
            if type(key) is not int:
                required("key", key)
            self._width = len(whole)
            entry, kept, gaps = self._new_row(row, gaps, whole)
            if old_key is None or old_key == key:
                old_key, own_old = None, old
            else:  # key= is not the connector's key
                op, own_old, before = CREATE, UNKNOWN, None
            if before is not None:
                before = self._narrowed(before) if self._keeps_old_rows else None
            name = key if type(key) is int and not self._several_tables else self._name(record, key)
            change = (op, position, serial, time, entry, key, shown, sent, happened, transaction,
                      own_old, kept, gaps, _NEW, database, before)  # fmt: skip
        if old_key is not None:
            self.keys.append(self._name(record, old_key))
            serial = 0 if database == POSTGRESQL else serial
            delete = (DELETE, position, serial, time, None, old_key, shown, sent, happened,
                      transaction, old, None, None, _NEW, database, None)  # fmt: skip
            self.changes.append(delete)
        if op != DELETE:
            self.keys.append(name)
            self.changes.append(change)
        self._view.counts.changes += 1

    def _name(self, record: Record, key: object) -> int | str | bytes:
        if self._several_tables:
            return identity((self._reader.first_name(record.source), key))
        return key if type(key) is int else identity(key)

    def _place(self, record: Record, element: object) -> Place:
        """By ``position=``. Changes that share one are ordered by the connector's clock."""
        assert self._position is not None
        position = self._position(unwrapped(element)[0])
        if position is not None or record.op != READ:
            required("position", position)
        return databases.OTHER, position, ~0

    def _new_row(
        self, row: Row, gaps: Gaps | None, whole: Row
    ) -> tuple[Entry, Row | None, Gaps | None]:
        """The entry, the row and the gaps of a Change."""
        if self._kept is not None:
            kept = self._kept.of(row)
            matters = gaps and not self._kept.read.isdisjoint(gaps)
        else:
            kept = self._narrowed(row)
            matters = gaps and (self._columns is None or not self._columns.isdisjoint(gaps))
        if matters:
            return None, row if self._columns is None else self._narrowed(row), gaps
        try:
            return self._view.entry(whole), kept, None
        except Exception:  # the engine tries again, and reports it if no newer row has come
            return None, row, gaps or {}

    def _old_row(
        self, record: Record, database: str
    ) -> tuple[Row | None, object, Entry | Literal[False]]:
        """The old row, its key and its entry. An update needs none of them."""
        try:
            row, gaps = self._reader.row(record, record.before or {}, None)
            whole = GappyRow(row, gaps, databases.log_whole_rows(database)) if gaps else row
            key = self._key(whole)
            if type(key) is not int:
                required("key", key)
        except (InvalidUpdateError, KeyError) as error:
            if record.op == UPDATE:
                return None, None, UNKNOWN
            raise InvalidUpdateError(
                f"a delete's old row lacks the key ({error}); {databases.log_key(database)}"
            ) from error
        if record.op == DELETE and not self._is_whole(record, database):
            return row, key, UNKNOWN
        try:
            return row, key, self._view.entry(whole, counted=False)
        except Exception:  # the user's functions can raise anything
            return row, key, UNKNOWN

    def _is_whole(self, delete: Record, database: str) -> bool:
        """Whether a delete's old row is surely the real one, and not its key with padding."""
        before = delete.before or {}
        if len(before) < max(self._width, 2):
            return False
        if database == databases.MYSQL:
            return True
        logs_old_rows = self._logs_old_rows.get(delete.source.table)
        if logs_old_rows is None:
            return is_filled(before, self._reader.columns(delete))
        return logs_old_rows

    def _narrowed(self, row: Row) -> Row:
        if self._columns is None or len(row) <= len(self._columns):
            return row
        return {name: row[name] for name in self._columns if name in row}


def _no_position() -> InvalidUpdateError:
    return InvalidUpdateError(
        "key= needs the position in the log that the connectors of PostgreSQL (source.lsn), MySQL, "
        "MariaDB and SQL Server send; for others, give position= a field of the record that grows "
        "with each change, or give FromUpserts a version"
    )
