"""FromDebezium with a key: from records to the changes of single keys."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Literal

from apache_beam.pvalue import TaggedOutput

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
    FieldColumns,
)
from beam_sketches.transforms.change_streams.databases import POSTGRESQL, Place, place_of, places_of
from beam_sketches.transforms.change_streams.kept_columns import KeptColumns
from beam_sketches.transforms.change_streams.padding import is_filled
from beam_sketches.transforms.change_streams.reader import Reader
from beam_sketches.transforms.change_streams.records import ChangeRecord, unwrapped
from beam_sketches.transforms.change_streams.routing import (
    Adapter,
    Identity,
    Layout,
    identity,
    required,
)
from beam_sketches.transforms.change_streams.rows import (
    GappyRow,
    Gaps,
    Json,
    Row,
    lack_placeholders,
)
from beam_sketches.transforms.change_streams.updates import Entry, View, fields_of

_NEW = UNREPORTED | UNCOMPARED


class _UnusualError(Exception):
    """The records must be read one at a time."""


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
        self._key_field = key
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

    def side_outputs(self) -> list[TaggedOutput]:
        claims = self._reader.claims
        return claims.take() if claims.new else []

    def read(self, element: object, time: int) -> None:
        record = self._reader.record(element)
        if record is None:
            return
        op, source = record.op, record.source
        before: Row | None = record.before
        if self._source_time:
            time = source.micros()
        place = place_of(record) if self._position is None else self._place(record, element)
        database, position, serial = place
        sent, happened = record.sent(), source.ts_ms or 0
        if position is None:
            if op != READ:
                raise _no_position()
            sent = 1000 * happened or sent  # the same clock, and equal in a repeat
        old_key: object = None
        old: Entry | Literal[False] = UNKNOWN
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

    def read_usual(self, elements: Sequence[object], times: Sequence[int]) -> bool:
        if self._position is not None:
            return False
        counts = self._view.counts
        nulls = counts.null_values
        try:
            records = self._reader.records(elements)
            taken = list(filter(None, records))
            if len(taken) < len(records):
                elements, times = list(compress(elements, records)), list(compress(times, records))
            if taken:
                self.extend(*self._usual_columns(taken, elements, times))
        except Exception:  # ``read`` will meet it again, at the record that is the cause
            counts.null_values = nulls
            return False
        counts.changes += len(taken)
        counts.skipped_records += len(records) - len(taken)
        return True

    def _usual_columns(
        self, records: list[ChangeRecord], elements: Sequence[object], times: Sequence[int]
    ) -> tuple[Sequence[Identity], FieldColumns]:
        """Usual records have a position, no placeholder and readable rows, and change no key."""
        count, view = len(records), self._view
        ops, sources = [x.op for x in records], [x.source for x in records]
        places = places_of(records, sources)
        befores, afters = self._usual_rows(records)
        named = [
            old if op == DELETE else new for op, old, new in zip(ops, befores, afters, strict=True)
        ]
        if not all(named) or None in places[1]:
            raise _UnusualError
        keys = fields_of(named, self._key_field)
        stays = [op != DELETE for op in ops]
        rows = list(compress(named, stays))
        self._width = len(rows[-1]) if rows else self._width

        olds = [old if op == UPDATE else None for op, old in zip(ops, befores, strict=True)]
        if fields_of(list(filter(None, olds)), self._key_field) != list(compress(keys, olds)):
            raise _UnusualError
        if self._several_tables:
            updated = compress(zip(sources, olds, strict=True), [op == UPDATE for op in ops])
            self._logs_old_rows.update((source.table, bool(old)) for source, old in updated)
        elif UPDATE in ops:
            self._logs_old_rows[sources[0].table] = bool(olds[ops.index(UPDATE)])
        kept_olds = (
            [x and self._narrowed(x) for x in olds] if self._keeps_old_rows else [None] * count
        )
        for index in [index for index, op in enumerate(ops) if op == DELETE]:
            if self._is_whole(records[index], places[0][index]):
                olds[index] = befores[index]

        kept = map(self._narrowed, rows) if self._kept is None else self._kept.of_each(rows)
        names = keys
        if self._several_tables or not set(map(type, keys)) <= {int, str}:
            names = [
                self._name(x, required("key", key)) for x, key in zip(records, keys, strict=True)
            ]
        transactions = [x.txId for x in sources]
        if set(map(type, transactions)) != {int}:
            transactions = [x if type(x) is int else 0 for x in transactions]
        return names, (
            *(ops, places[1], places[2]),
            [x.micros() for x in sources] if self._source_time else times,
            _spread(view.entries(rows), stays, None),
            *(keys, elements if self._dead_letters else [None] * count),
            [x.ts_us if type(x.ts_us) is int and x.ts_us else x.sent() for x in records],
            *([x.ts_ms or 0 for x in sources], transactions),
            _spread(view.entries(list(filter(None, olds)), counted=False), olds, UNKNOWN),
            _spread(kept, stays, None),
            *([None] * count, [_NEW] * count, places[0], kept_olds),
        )

    def _usual_rows(self, records: list[ChangeRecord]) -> tuple[list[Json], list[Json]]:
        """The old and the new rows, decoded; None where a record has none."""
        befores, afters = [x.before for x in records], [x.after for x in records]
        if not lack_placeholders(filter(None, befores + afters)):
            raise _UnusualError
        if not self._reader.decodes or not any([x.schema for x in records]):  # noqa: C419
            return befores, afters
        return [*map(self._decoded, records, befores)], [*map(self._decoded, records, afters)]

    def _decoded(self, record: ChangeRecord, sent: Row | None) -> Row | None:
        row, gaps = self._reader.columns(record).decoded(sent, None) if sent else (None, None)
        if gaps:
            raise _UnusualError
        return row

    def _name(self, record: ChangeRecord, key: object) -> Identity:
        if self._several_tables:
            return identity((self._reader.first_name(record.source), key))
        return key if type(key) is int else identity(key)

    def _place(self, record: ChangeRecord, element: object) -> Place:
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
        self, record: ChangeRecord, database: str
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

    def _is_whole(self, delete: ChangeRecord, database: str) -> bool:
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


def _spread(values: Iterable[object], where: Sequence[object], filler: object) -> list[object]:
    """The values at the places where ``where`` is true."""
    following = iter(values)
    return [next(following) if chosen else filler for chosen in where]


def _no_position() -> InvalidUpdateError:
    return InvalidUpdateError(
        "key= needs the position in the log that the connectors of PostgreSQL (source.lsn), MySQL, "
        "MariaDB and SQL Server send; for others, give position= a field of the record that grows "
        "with each change, or give FromUpserts a version"
    )
