"""FromDebezium: a table's Debezium records as signed updates."""

from collections.abc import Sequence
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.typehints import Tuple

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.fields import Field, RowFunction, checked_field
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.change_streams import keyed_input, keyed_output, shards
from beam_sketches.transforms.change_streams.keyed_output import ADDED, TROUBLED
from beam_sketches.transforms.change_streams.reader import CLAIMS, Reader, disagreements
from beam_sketches.transforms.change_streams.records import RecordFailures
from beam_sketches.transforms.change_streams.stateless import SignRecords
from beam_sketches.transforms.change_streams.updates import View, described
from beam_sketches.transforms.failures import BAD, Fallible
from beam_sketches.transforms.hints import Several
from beam_sketches.transforms.windows import flattened


class FromDebezium(Fallible):
    """From a table's Debezium JSON records to ``(row, +1 or -1)``, for ``weighted=True``.

    A record is bytes, a str or a dict, with or without the schema envelope, in any order.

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
        table: str | Sequence[str] | None = None,
        decode: bool | None = None,
    ) -> None:
        super().__init__()
        self._view = View(value, where, group_by)
        self._source_time, self._trust_old_rows = source_time, trust_old_rows
        self._key, self._tables = checked_field("key", key), _table_names(table)
        self._decode = key is not None if decode is None else decode

    def display_data(self) -> dict[str, object]:
        table = ", ".join(self._tables) or None
        return described(key=self._key, table=table, **self._view.fields) | {
            "decode": self._decode,
            "source_time": self._source_time,
            "trust_old_rows": self._trust_old_rows,
            "dead_letters": self._dead_letters,
        }

    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        bad: list[PCollection] = []
        view, failures = self._view, RecordFailures(self._dead_letters)
        reader = Reader(self._tables, self._decode, view.columns(self._key), view.tally)
        if self._key is None:
            sign = SignRecords(
                view, reader, failures, source_time=self._source_time, trusting=self._trust_old_rows
            )
            good, claims = self._split(pcoll, "Sign", sign, view.output_type, bad, CLAIMS)
        else:
            batch = shards.is_batch(pcoll, "FromDebezium with a key")
            read = (keyed_input.ReadBatch if batch else keyed_input.ReadStream)(
                view,
                reader,
                failures,
                key=self._key,
                source_time=self._source_time,
                several_tables=len(self._tables) > 1,
            )
            hint = shards.PACKED if batch else Tuple[bytes, Any]
            changes, claims = self._split(pcoll, "Read", read, hint, bad, CLAIMS)
            if batch:
                good = self._sign_batch(changes, failures, bad)
            else:
                step = beam.ParDo(keyed_output.SignStream(view, failures))
                good = self._step(changes, "Sign", step, view.output_type, bad)
        return self._result(good, [*bad, disagreements(claims, failures)])

    def _sign_batch(
        self, packed: PCollection, failures: RecordFailures, bad: list[PCollection]
    ) -> PCollection:
        hint, sign = self._view.output_type, keyed_output.SignBatch(self._view, failures)
        good, troubled, added = self._split(
            shards.gathered(packed), "Sign", sign, hint, bad, TROUBLED, ADDED
        )
        again = beam.ParDo(
            keyed_output.SignTroubled(self._view, failures), beam.pvalue.AsIter(added)
        )
        return flattened([good, self._step(troubled, "SignTroubled", again, hint, bad)], "Updates")

    def _split(
        self,
        pcoll: PCollection,
        label: str,
        fn: beam.DoFn,
        hint: object,
        bad: list[PCollection],
        *tags: str,
    ) -> list[PCollection]:
        """``_step`` for a DoFn with further outputs, which follow the main one."""
        tags = (*tags, BAD) if self._dead_letters else tags
        outputs = pcoll | label >> beam.ParDo(fn).with_outputs(*tags, main="good")
        outputs.good.element_type = hint
        for tag in tags:
            outputs[tag].element_type = Any
        if self._dead_letters:
            bad.append(outputs[BAD])
        return [outputs.good, *(outputs[tag] for tag in tags if tag != BAD)]


def _table_names(table: object) -> tuple[str, ...]:
    if table is None:
        return ()
    names = table if isinstance(table, list | tuple) else [table]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InvalidParameterError(f"table must be a name or a list of names, not {brief(table)}")
    return tuple(map(str, names))
