"""The YAML transforms that turn change records into rows with a weight."""

import base64
from collections.abc import Callable, Mapping, Sequence
from datetime import date, time
from decimal import Decimal
from functools import partial
from uuid import UUID

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.fields import getter
from beam_sketches.transforms.change_streams import debezium, upserts
from beam_sketches.transforms.change_streams.avro import Registry, SchemasById
from beam_sketches.transforms.hints import Several
from beam_sketches.transforms.yaml.rows import (
    ErrorHandling,
    Names,
    RowTransform,
    Schema,
    listed,
    schema_of,
)

_JSON_TYPES: dict[str, type] = {"string": str, "integer": int, "number": float, "boolean": bool}


class FromDebezium(RowTransform):
    """From rows whose field ``record`` holds Debezium JSON to the ``columns`` and a ``weight``.

    ``columns`` maps names to string, integer, number or boolean. ``shards`` is ``with_shards``.
    """

    def __init__(
        self,
        *,
        record: str,
        columns: Mapping[str, str],
        source_time: bool = False,
        trust_old_rows: bool = False,
        error_handling: ErrorHandling = None,
        key: Names | None = None,
        table: str | Sequence[Names] | None = None,
        decode: bool | None = None,
        shards: int | None = None,
        position: Names | None = None,
        input_batched: bool = False,
        forget_deleted_after: float | None = None,
        schema_registry: Registry | None = None,
        avro_schemas: SchemasById | None = None,
    ) -> None:
        super().__init__(error_handling)
        self._record = record
        self._schema, values = _typed(columns)
        self._changes = debezium.FromDebezium(
            value=values,
            source_time=source_time,
            trust_old_rows=trust_old_rows,
            key=key,
            table=table,
            decode=decode,
            position=position,
            input_batched=input_batched,
            forget_deleted_after=forget_deleted_after,
            schema_registry=schema_registry,
            avro_schemas=avro_schemas,
        )
        if shards is not None:
            self._changes = self._changes.with_shards(shards)

    def expand(self, pcoll: PCollection) -> Several:
        records = _records(pcoll, self._record)
        return self._apply(records, self._changes, [*self._schema, ("weight", int)], _with_weight)


class FromUpserts(RowTransform):
    """From upserts to the fields in ``columns``, by default all of them, and a ``weight``.

    With ``record``, that field holds each upsert as JSON, and ``columns`` is as for FromDebezium.
    """

    def __init__(
        self,
        *,
        key: Names,
        version: Names | None = None,
        deleted: str | None = None,
        columns: Names | Mapping[str, str] | None = None,
        error_handling: ErrorHandling = None,
        record: str | None = None,
        shards: int | None = None,
        input_batched: bool = False,
        expire_after: float | None = None,
        forget_deleted_after: float | None = None,
        schema_registry: Registry | None = None,
        avro_schemas: SchemasById | None = None,
    ) -> None:
        super().__init__(error_handling)
        if record is None and (input_batched or schema_registry or avro_schemas):
            raise InvalidParameterError(
                "input_batched and Avro need record, the field that holds the records"
            )
        self._shards = shards
        self._upserts = partial(
            upserts.FromUpserts,
            input_batched=input_batched,
            expire_after=expire_after,
            forget_deleted_after=forget_deleted_after,
            schema_registry=schema_registry,
            avro_schemas=avro_schemas,
        )
        self._key, self._version, self._deleted, self._columns = key, version, deleted, columns
        self._record = record

    def expand(self, pcoll: PCollection) -> Several:
        if self._record is not None:
            schema, values = _typed(self._columns)
            pcoll = _records(pcoll, self._record)
        else:
            known = dict(schema_of(pcoll))
            for fields in (self._key, self._version, self._deleted):
                paths = listed(fields or ())
                schema_of(pcoll, [x if x in known else x.partition(".")[0] for x in paths])
            wanted = list(self._columns) if isinstance(self._columns, Mapping) else self._columns
            schema = schema_of(pcoll, wanted)
            values = getter([name for name, _ in schema])  # a function, so that nulls pass
        changes = self._upserts(
            key=self._key, version=self._version, deleted=self._deleted, value=values
        )
        if self._shards is not None:
            changes = changes.with_shards(self._shards)
        return self._apply(pcoll, changes, [*schema, ("weight", int)], _with_weight)


def _records(pcoll: PCollection, field: str) -> PCollection:
    schema_of(pcoll, field)
    return pcoll | "Record" >> beam.Map(getter(field))


def _typed(columns: object) -> tuple[Schema, Callable[[object], object]]:
    """The output's fields, each named by the end of its path, and a function for their values."""
    if not isinstance(columns, Mapping) or not all(x in _JSON_TYPES for x in columns.values()):
        raise InvalidParameterError(
            f"columns must map each name to one of {', '.join(_JSON_TYPES)}, not {brief(columns)}"
        )
    fields = [(path, getter(path), _JSON_TYPES[kind]) for path, kind in columns.items()]
    optional = beam.typehints.Optional
    schema = [(path.rpartition(".")[2], optional[kind]) for path, _, kind in fields]
    return schema, lambda row: [_converted(get(row), path, kind) for path, get, kind in fields]


def _converted(found: object, name: str, kind: type) -> object:
    if found is None or type(found) is kind:
        return found
    if kind is float and (type(found) is int or isinstance(found, Decimal)):
        return float(found)
    if kind is int and isinstance(found, Decimal) and found == int(found):
        return int(found)
    if kind is str and isinstance(found, date | time):
        return found.isoformat()
    if kind is str and isinstance(found, Decimal | UUID | bytes):
        return base64.b64encode(found).decode() if isinstance(found, bytes) else str(found)
    advice = (
        "correct its type in columns (decimals need decode: true with the schema envelope, or "
        "decimal.handling.mode=double)"
    )
    raise wrong_type(found, f"column {name!r}", kind.__name__, advice)


def _with_weight(update: tuple[Sequence[object], int]) -> list[Sequence[object]]:
    values, weight = update
    return [(*values, weight)]
