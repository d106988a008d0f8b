"""The YAML transforms that turn change records into rows with a weight."""

from collections.abc import Mapping
from typing import Any

import apache_beam as beam

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.transforms.change_streams import debezium, upserts
from beam_sketches.transforms.folding.elements import field_of
from beam_sketches.transforms.yaml.rows import (
    ErrorHandling,
    Names,
    RowTransform,
    schema_of,
)

_JSON_TYPES: dict[str, Any] = {"string": str, "integer": int, "number": float, "boolean": bool}


class FromDebezium(RowTransform):
    """From rows whose field ``record`` holds Debezium JSON to the ``columns`` and a ``weight``.

    ``columns`` maps names to string, integer, number or boolean.
    """

    def __init__(
        self,
        *,
        record: str,
        columns: Mapping[str, str],
        source_time: bool = False,
        trust_old_rows: bool = False,
        error_handling: ErrorHandling = None,
    ) -> None:
        super().__init__(error_handling)
        if not isinstance(columns, Mapping) or not all(x in _JSON_TYPES for x in columns.values()):
            raise InvalidParameterError(
                f"columns must map each name to one of {', '.join(_JSON_TYPES)}, "
                f"not {brief(columns)}"
            )
        self._record = record
        self._types = types = {name: _JSON_TYPES[kind] for name, kind in columns.items()}
        self._changes = debezium.FromDebezium(
            value=lambda row: [_column(row, name, kind) for name, kind in types.items()],
            source_time=source_time,
            trust_old_rows=trust_old_rows,
        )

    def expand(self, pcoll: Any) -> Any:
        schema_of(pcoll, self._record)
        records = pcoll | "Record" >> beam.Map(field_of, self._record)
        schema = [(name, beam.typehints.Optional[kind]) for name, kind in self._types.items()]
        return self._apply(records, self._changes, [*schema, ("weight", int)], _with_weight)


def _column(row: Any, name: str, kind: type) -> Any:
    found = field_of(row, name)
    if found is None or type(found) is kind:
        return found
    if kind is float and type(found) is int:
        return float(found)
    advice = "correct its type in columns (decimals need decimal.handling.mode=double)"
    raise wrong_type(found, f"column {name!r}", kind.__name__, advice)


class FromUpserts(RowTransform):
    """From upserts to the fields in ``columns``, by default all of them, and a ``weight``."""

    def __init__(
        self,
        *,
        key: Names,
        version: Names | None = None,
        deleted: str | None = None,
        columns: Names | None = None,
        error_handling: ErrorHandling = None,
    ) -> None:
        super().__init__(error_handling)
        self._key, self._version, self._deleted, self._columns = key, version, deleted, columns

    def expand(self, pcoll: Any) -> Any:
        for fields in (self._key, self._version, self._deleted):
            schema_of(pcoll, fields or ())
        schema = schema_of(pcoll, self._columns)
        names = [name for name, _ in schema]
        changes = upserts.FromUpserts(
            key=self._key,
            version=self._version,
            deleted=self._deleted,
            value=lambda row: field_of(row, names),  # a function, so that nulls pass
        )
        return self._apply(pcoll, changes, [*schema, ("weight", int)], _with_weight)


def _with_weight(update: Any) -> list[Any]:
    values, weight = update
    return [(*values, weight)]
