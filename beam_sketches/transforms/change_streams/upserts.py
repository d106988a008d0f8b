"""FromUpserts: rows that replace earlier rows with the same primary key, as signed updates."""

from datetime import timedelta

from apache_beam.pvalue import PCollection

from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.fields import TEXT, Field, RowFunction, checked_field, getter, parsed
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.change_streams import clocks
from beam_sketches.transforms.change_streams.avro import Registry, SchemasById
from beam_sketches.transforms.change_streams.changes import PUT, REMOVE, UNKNOWN
from beam_sketches.transforms.change_streams.keyed import ChangeTransform
from beam_sketches.transforms.change_streams.per_row import SignUpsertedRow
from beam_sketches.transforms.change_streams.records import refuse_avro
from beam_sketches.transforms.change_streams.routing import Adapter, identity, required
from beam_sketches.transforms.change_streams.updates import View, described
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.hints import Several

_FLAGS = {"true": True, "false": False}


class FromUpserts(ChangeTransform):
    """From rows that replace the last one with their ``key`` to ``(row, +1 or -1)``.

    ``version`` orders the rows of a key; by default their timestamps do. A row for which
    ``deleted`` is true or ``"true"`` removes its key. Each is a field name, a dotted path, several
    of these or a function. ``value``, ``where`` and ``group_by`` are as for FromDebezium. A row can
    be JSON text. ``input_batched`` and the options for Avro are as for FromDebezium too.

    The updates up to any time add up to the highest version, of each key, among the rows up to that
    time, whatever the order of arrival and however often a row is repeated. A row that comes behind
    the watermark may take effect later than its timestamp, but is not lost.

    With ``expire_after``, in seconds of event time, a row leaves by itself that long after its last
    version. On a stream, use ``with_shards``. Every key keeps its last version and value in state,
    until ``forget_deleted_after`` has passed since it was deleted or expired; a repeat of an older
    version that comes later still would bring the row back.
    """

    def __init__(
        self,
        *,
        key: Field,
        version: Field | None = None,
        deleted: Field | None = None,
        value: Field | None = None,
        where: RowFunction | None = None,
        group_by: Field | None = None,
        input_batched: bool = False,
        expire_after: float | timedelta | None = None,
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
        if key is None:
            raise InvalidParameterError("key must be the primary key's field name or a function")
        if input_batched and version is None:
            raise InvalidParameterError(
                "input_batched=True needs version=, since the rows of a batch share a timestamp"
            )
        fields = {"key": key, "version": version, "deleted": deleted}
        self._fields = {role: checked_field(role, field) for role, field in fields.items()}
        self._expire_after = clocks.duration("expire_after", expire_after)

    def display_data(self) -> dict[str, object]:
        return super().display_data() | described(**self._fields, **self._view.fields)

    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        bad: list[PCollection] = []
        failures, layout = Failures(self._dead_letters), self._layout(pcoll, "FromUpserts")
        if self._avro:
            pcoll = self._from_avro(pcoll, self._avro.to_rows, failures, bad)
        adapter = _UpsertAdapter(self._view, self._dead_letters, **self._fields)
        [good] = self._keyed(pcoll, layout, adapter, SignUpsertedRow, failures, bad)
        return self._result(good, bad)


class _UpsertAdapter(Adapter):
    def __init__(self, view: View, dead_letters: bool, **fields: Field | None) -> None:
        super().__init__()
        self._view, self._dead_letters = view, dead_letters
        getters = {role: getter(field) for role, field in fields.items() if field is not None}
        self._key = getters["key"]
        self._version, self._deleted = getters.get("version"), getters.get("deleted")
        given = [x for x in (*fields.values(), *view.fields.values()) if x is not None]
        self._by_name = not all(map(callable, given))

    def read(self, element: object, time: int) -> None:
        row = self._parsed(element) if isinstance(element, TEXT) else element
        if row is None:
            if self._deleted is None:
                raise InvalidUpdateError(
                    "a tombstone does not say which row went; have the source send deletes as rows "
                    "(Debezium: delete.tombstone.handling.mode=rewrite), and give deleted="
                )
            self._view.counts.skipped_records += 1
            return
        key, version = self._key(row), time if self._version is None else self._version(row)
        name = key if type(key) is int else identity(required("key", key))
        if type(version) is not int:
            required("version", version)
        op, entry = (REMOVE, None) if self._is_deleted(row) else (PUT, self._view.entry(row))
        shown = element if self._dead_letters else None
        self.keys.append(name)
        self.changes.append(
            (op, version, 0, time, entry, key, shown, 0, 0, 0, UNKNOWN, None, None, 0, "", None)
        )
        self._view.counts.changes += 1

    def _parsed(self, text: bytes | str | bytearray) -> object:
        """Functions that can take the text as it is get it so; they may read another format."""
        if not self._by_name:
            try:
                self._key(text)
            except (AttributeError, TypeError):
                return parsed(text)
            return text
        refuse_avro(text)
        return parsed(text)

    def _is_deleted(self, row: object) -> bool:
        flag = None if self._deleted is None else self._deleted(row)
        if isinstance(flag, str):
            flag = _FLAGS.get(flag.lower(), flag)
        if flag not in (None, False, True):
            raise InvalidUpdateError(
                f"deleted must be true, false or null, not {brief(flag)}; give a function instead"
            )
        return bool(flag)
