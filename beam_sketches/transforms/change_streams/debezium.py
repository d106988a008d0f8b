"""FromDebezium: a table's Debezium records as signed updates."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Self

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.fields import Field, RowFunction, checked_field
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.change_streams import claims, in_batch
from beam_sketches.transforms.change_streams.avro import Registry, SchemasById
from beam_sketches.transforms.change_streams.claims import CLAIMS
from beam_sketches.transforms.change_streams.debezium_adapter import DebeziumAdapter
from beam_sketches.transforms.change_streams.history import Rules
from beam_sketches.transforms.change_streams.keyed import ChangeTransform
from beam_sketches.transforms.change_streams.per_row import SignDebeziumRow
from beam_sketches.transforms.change_streams.reader import Reader, checked_tables
from beam_sketches.transforms.change_streams.records import RecordFailures
from beam_sketches.transforms.change_streams.stateless import SignRecords
from beam_sketches.transforms.change_streams.updates import View, described
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.hints import Several
from beam_sketches.transforms.windows import flattened


class FromDebezium(ChangeTransform):
    """From a table's Debezium JSON records to ``(row, +1 or -1)``, for ``weighted=True``.

    A record is bytes, a str, a dict or a ``beam.Row``, with or without the schema envelope, in any
    order. With ``input_batched``, an element is a list of records or lines of JSON. For Avro in
    Confluent's framing give ``schema_registry``, a URL or a dict of its client's settings, or
    ``avro_schemas``, a dict from id to schema.

    Give ``key``, the primary key's column or columns. Each row's last state is then kept, so
    repeats, further snapshots and any replica identity are safe. Without it nothing is kept: the
    database must log whole old rows, and a record delivered twice counts twice. An old row that
    looks like a bare key is then an error, unless ``trust_old_rows`` says that none can be one.

    ``table`` picks a table, or several, as ``"orders"`` or ``"public.orders"``. Without it, records
    of two tables are an error. ``decode`` turns decimals, dates, times, UUIDs and bytes into
    Python's types where there is a schema envelope; it is on by default if there is a ``key``.

    Only rows for which ``where(row)`` is true count. ``value``, a field name or a function, is
    output in place of the row; rows where it is null are left out. With ``group_by`` the output is
    ``(group, (value, +1 or -1))``, for a PerKey transform. With ``source_time`` an update is
    stamped with the time of the change in the database, not with the record's own timestamp.

    With a ``key``, use ``with_shards`` on a stream. ``position``, a path in the record or a
    function of it, orders the changes of a source whose positions are not known here. A deleted key
    leaves the state after ``forget_deleted_after``, in seconds of event time; a repeat of its older
    records that comes later still would bring the row back.
    """

    def __init__(
        self,
        *,
        value: Field | None = None,
        where: RowFunction | None = None,
        group_by: Field | None = None,
        source_time: bool = False,
        trust_old_rows: bool = False,
        key: Field | None = None,
        table: str | Sequence[str | Sequence[str]] | None = None,
        decode: bool | None = None,
        position: Field | None = None,
        input_batched: bool = False,
        forget_deleted_after: float | timedelta | None = None,
        schema_registry: Registry | None = None,
        avro_schemas: SchemasById | None = None,
    ) -> None:
        super().__init__(
            View(value, where, group_by),
            input_batched=input_batched,
            forget_deleted_after=forget_deleted_after,
            schema_registry=schema_registry,
            avro_schemas=avro_schemas,
        )
        self._source_time, self._trust_old_rows = source_time, trust_old_rows
        self._key, self._tables = checked_field("key", key), checked_tables(table)
        self._position = checked_field("position", position)
        self._decode = key is not None if decode is None else decode
        if position is not None or forget_deleted_after is not None:
            self._require_key("position=" if position is not None else "forget_deleted_after=")

    def with_shards(self, shards: int) -> Self:
        self._require_key("with_shards")
        return super().with_shards(shards)

    with_shards.__doc__ = ChangeTransform.with_shards.__doc__

    def display_data(self) -> dict[str, object]:
        table = ", ".join(name for names in self._tables for name in names) or None
        shown = described(key=self._key, table=table, position=self._position, **self._view.fields)
        return (
            super().display_data()
            | shown
            | {
                "decode": self._decode,
                "source_time": self._source_time,
                "trust_old_rows": self._trust_old_rows,
            }
        )

    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        bad: list[PCollection] = []
        view, failures = self._view, RecordFailures(self._dead_letters)
        if self._avro:
            pcoll = self._from_avro(pcoll, self._avro.to_debezium_json, failures, bad)
        reader = Reader(self._tables, self._decode, view.columns(self._key), view.counts)
        if self._key is None:
            sign = SignRecords(
                view,
                reader,
                failures,
                source_time=self._source_time,
                trusting=self._trust_old_rows,
                batched=self._batched,
            )
            good, claimed = self._split(pcoll, "Sign", sign, view.output_type, bad, CLAIMS)
        else:
            layout = self._layout(pcoll, "FromDebezium with a key")
            adapter = DebeziumAdapter(
                view,
                reader,
                layout,
                key=self._key,
                position=self._position,
                source_time=self._source_time,
                dead_letters=self._dead_letters,
            )
            good, claimed = self._keyed(
                pcoll, layout, adapter, SignDebeziumRow, failures, bad, CLAIMS
            )
        return self._result(good, [*bad, claims.checked(claimed, failures)])

    def _sign_batch(
        self, shards: PCollection, rules: Rules, failures: Failures, bad: list[PCollection]
    ) -> PCollection:
        hint, sign = self._view.output_type, in_batch.SignBatch(rules, failures)
        tags = in_batch.UNREAD, in_batch.ADDED
        good, unread, added = self._split(shards, "Sign", sign, hint, bad, *tags)
        again = beam.ParDo(in_batch.SignUnread(rules, failures), beam.pvalue.AsIter(added))
        return flattened([good, self._step(unread, "SignTroubled", again, hint, bad)], "Updates")

    def _require_key(self, option: str) -> None:
        if self._key is None:
            raise InvalidParameterError(f"{option} needs key=, since without it no rows are kept")
