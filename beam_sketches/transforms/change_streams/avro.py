"""Read Avro messages in Confluent's framing: a zero byte, a schema's id in four, and the record.

A step in front of the transform does it, so that all behind it is the same for Avro and for JSON.
FromDebezium gets the text that Kafka Connect's JsonConverter would have written, with its schema
envelope. FromUpserts gets a dict of decoded values. What is not so framed passes through as it is.
"""

import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import apache_beam as beam

from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, SketchError, brief
from beam_sketches.transforms.change_streams.avro_schemas import AvroSchema
from beam_sketches.transforms.failures import Failures
from beam_sketches.transforms.hints import Element

Registry: TypeAlias = str | Mapping[str, object]
"""A schema registry's URL, or the settings of Confluent's client for it."""
SchemasById: TypeAlias = Mapping[int, object] | Mapping[str, object]
"""Avro schemas, as JSON text or parsed. An id may be text, as it is in a JSON file."""
Unbatch: TypeAlias = Callable[[object], Iterable[object]]

_Client: TypeAlias = Any
"""Confluent's SchemaRegistryClient, which may not be installed."""
_HEADER_BYTES = 5
_NO_SUCH_SCHEMA = 40403


class RegistryError(SketchError):
    """The registry gave no answer. The record is not at fault, so this is never a dead letter."""


class Avro:
    """Where the schemas come from. Given ones are used first, and each is fetched only once."""

    def __init__(self, registry: Registry | None, schemas: SchemasById | None) -> None:
        self._settings = None if registry is None else _registry_settings(registry)
        self._given = {} if schemas is None else _given_schemas(schemas)
        self._known: dict[int, AvroSchema] = {}

    @classmethod
    def of(cls, registry: Registry | None, schemas: SchemasById | None) -> "Avro | None":
        """From a transform's ``schema_registry`` and ``avro_schemas``; None if it has neither."""
        return None if registry is None and schemas is None else cls(registry, schemas)

    def to_debezium_json(self, failures: Failures, unbatch: Unbatch | None = None) -> beam.ParDo:
        """The step for FromDebezium. If elements are batches, ``unbatch`` lists their records."""
        return beam.ParDo(_Decode(self, AvroSchema.as_json, failures, unbatch))

    def to_rows(self, failures: Failures, unbatch: Unbatch | None = None) -> beam.ParDo:
        """The step for FromUpserts."""
        return beam.ParDo(_Decode(self, AvroSchema.as_row, failures, unbatch))

    def schema(self, schema_id: int) -> AvroSchema:
        if schema_id not in self._known:
            given = self._given.get(schema_id)
            texts = self._fetched(schema_id) if given is None else [given]
            self._known[schema_id] = AvroSchema([json.loads(text) for text in texts])
        return self._known[schema_id]

    def _fetched(self, schema_id: int) -> list[str]:
        """The schema, after those that it refers to."""
        if self._settings is None:
            raise InvalidUpdateError(
                f"the message has the schema id {schema_id}, which avro_schemas lacks; add it, or "
                "give schema_registry"
            )
        try:
            with _client(self._settings) as client:
                found = client.get_schema(schema_id)
                texts = list(dict.fromkeys(_with_references(client, found)))
        except Exception as error:  # the client passes on those of its HTTP and OAuth libraries
            if getattr(error, "error_code", None) == _NO_SUCH_SCHEMA:
                raise InvalidUpdateError(
                    f"the registry has no schema with the message's id, {schema_id}; check that "
                    "schema_registry is the one that the producer uses"
                ) from None
            raise RegistryError(
                f"the schema registry did not give schema {schema_id} ({error}); check that "
                "workers can reach schema_registry, and its credentials"
            ) from error
        if found.schema_type not in (None, "AVRO"):
            raise InvalidUpdateError(
                f"schema {schema_id} is of the type {found.schema_type}; have the source write "
                "Avro or plain JSON"
            )
        return texts


def _client(settings: Mapping[str, object]) -> _Client:
    from confluent_kafka.schema_registry import SchemaRegistryClient

    return SchemaRegistryClient(dict(settings))


def _with_references(client: _Client, schema: _Client) -> Iterator[str]:
    for reference in schema.references or ():
        version = client.get_version(reference.subject, reference.version, deleted=True)
        yield from _with_references(client, version.schema)
    yield schema.schema_str


def _registry_settings(registry: Registry) -> dict[str, object]:
    """Checked by making a client, which connects to nothing until it is asked for a schema."""
    settings = {"url": registry} if isinstance(registry, str) else registry
    if not isinstance(settings, Mapping) or "url" not in settings:
        raise InvalidParameterError(
            "schema_registry must be a URL, or a dict of the client's settings that has 'url'"
        )
    try:
        with _client(settings):
            return dict(settings)
    except ImportError as error:
        raise InvalidParameterError(
            f"schema_registry needs Confluent's client ({error}); pip install 'beam-sketches[avro]'"
        ) from None
    except OSError:  # a certificate's file, which only the workers need to have
        return dict(settings)
    except (TypeError, ValueError) as error:
        raise InvalidParameterError(f"schema_registry is refused by its client: {error}") from None


def _given_schemas(schemas: SchemasById) -> dict[int, str]:
    if not isinstance(schemas, Mapping) or not all(str(x).isdecimal() for x in schemas):
        raise InvalidParameterError(
            f"avro_schemas must be a dict from each schema's id to the schema, not {brief(schemas)}"
        )
    texts = {}
    for schema_id, schema in schemas.items():
        try:
            texts[int(schema_id)] = text = schema if isinstance(schema, str) else json.dumps(schema)
            AvroSchema([json.loads(text)])
        except (TypeError, ValueError) as error:
            raise InvalidParameterError(f"avro_schemas[{schema_id!r}]: {error}") from None
    return texts


class _Decode(beam.DoFn):
    def __init__(
        self,
        avro: Avro,
        convert: Callable[[AvroSchema, object], object],
        failures: Failures,
        unbatch: Unbatch | None,
    ) -> None:
        self._avro, self._convert, self._failures, self._unbatch = avro, convert, failures, unbatch

    def process(self, element: Element) -> Iterable[Element]:
        decoded: list[object] = []
        letters: list[object] = []
        try:
            messages = [element] if self._unbatch is None else list(self._unbatch(element))
        except InvalidUpdateError as error:
            return [self._failures.report(element, error)]
        for message in messages:
            try:
                decoded.append(self._decoded(message))
            except InvalidUpdateError as error:
                letters.append(self._failures.report(message, error))
        return [*(decoded if self._unbatch is None else [decoded]), *letters]

    def _decoded(self, message: object) -> object:
        if not isinstance(message, bytes | bytearray) or message[:1] != b"\0":
            return message
        if len(message) < _HEADER_BYTES:
            raise InvalidUpdateError("the message ends inside its schema id")
        schema_id = int.from_bytes(message[1:_HEADER_BYTES])
        schema, body = self._avro.schema(schema_id), io.BytesIO(message[_HEADER_BYTES:])
        try:
            record = schema.read(body)
            problem = "bytes are left over" if body.read(1) else None
        except Exception as error:  # fastavro raises whatever the damage leads to
            problem = repr(error)
        if problem:
            raise InvalidUpdateError(
                f"the message does not fit Avro schema {schema_id} ({problem}); check that the ids "
                "are those of the registry that the producer uses"
            )
        return self._convert(schema, record)
