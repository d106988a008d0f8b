"""Translate an Avro schema into Kafka Connect's, so that one set of decoders serves both formats.

Connect's Avro converters keep what a column means in properties such as ``connect.name``. A schema
from another writer has Avro's logical types, which get the Connect names that mean the same.
"""

import base64
import math
from collections.abc import Callable, Sequence
from typing import BinaryIO

import fastavro
import msgspec
import numpy as np

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.change_streams.rows import GappyRow, Gaps, Json
from beam_sketches.transforms.change_streams.schemas import ConnectSchema, decoder

Converter = Callable[[Json], object]

_TYPES = {"int": "int32", "long": "int64", "enum": "string", "fixed": "bytes", "record": "struct"}
_CONNECT_NAMES = {
    "decimal": "org.apache.kafka.connect.data.Decimal",
    "date": "io.debezium.time.Date",
    "time-millis": "io.debezium.time.Time",
    "time-micros": "io.debezium.time.MicroTime",
    "local-timestamp-millis": "io.debezium.time.Timestamp",
    "local-timestamp-micros": "io.debezium.time.MicroTimestamp",
    "uuid": "io.debezium.data.Uuid",
}
_INSTANT = {"type": "string", "name": "io.debezium.time.ZonedTimestamp"}
_FLOAT_WORDS = {math.inf: "Infinity", -math.inf: "-Infinity"}


class AvroSchema:
    """Reads the records of one schema, and gives them either form that the transforms take."""

    def __init__(self, schemas: Sequence[Json]) -> None:
        """The schema comes last, after those that it refers to."""
        self._definitions: dict[str, Json] = {}
        try:
            for schema in schemas:
                self._avro = fastavro.parse_schema(schema, self._definitions)
        except Exception as error:  # fastavro has several classes, and lets KeyError through
            raise InvalidUpdateError(f"this is not a valid Avro schema: {error!r}") from None
        self._translated: dict[str, ConnectSchema] = {}
        connect = self._translate(self._avro)
        self._envelope = b'{"schema":%b,"payload":' % msgspec.json.encode(connect)
        self._spell_floats = _throughout(connect, _float_speller)
        self._decode = _throughout(connect, _value_decoder)

    def read(self, body: BinaryIO) -> object:
        return fastavro.schemaless_reader(body, self._avro, None)

    def as_json(self, record: object) -> bytes:
        """As JsonConverter writes it, with the schema envelope."""
        payload = self._spell_floats(record) if self._spell_floats else record
        return b"%b%b}" % (self._envelope, msgspec.json.encode(payload))

    def as_row(self, record: object) -> object:
        """With Python's decimals, dates, times and UUIDs."""
        return self._decode(record) if self._decode else record

    def _translate(self, avro: Json) -> ConnectSchema:
        """Connect's schema. It also takes out of ``avro`` the logical types that Connect's names
        stand for: fastavro would fail a whole record for one date that Python cannot hold."""
        if isinstance(avro, list):
            branches = [branch for branch in avro if branch != "null"]
            only = self._translate(branches[0]) if len(branches) == 1 else {}
            return {**only, "optional": len(branches) < len(avro)}
        if isinstance(avro, str):
            avro = self._definitions.get(avro, {"type": avro})
        if (name := avro.get("name")) is None:
            return self._translate_definition(avro)
        if name not in self._translated:
            self._translated[name] = {}  # what a record that contains itself finds there
            self._translated[name] = self._translate_definition(avro)
        return self._translated[name]

    def _translate_definition(self, avro: Json) -> ConnectSchema:
        kind, logical = avro["type"], avro.get("logicalType")
        if "connect.name" not in avro and logical in ("timestamp-millis", "timestamp-micros"):
            return _INSTANT  # fastavro gives a datetime in UTC, which is written as such text
        connect = {"type": avro.get("connect.type") or _TYPES.get(kind, kind), "optional": False}
        if name := avro.get("connect.name") or _CONNECT_NAMES.get(logical):
            connect["name"] = name
            avro.pop("logicalType", None)
        if logical == "decimal":
            connect["parameters"] = {"scale": str(avro.get("scale", 0))}
        if "connect.parameters" in avro:
            connect["parameters"] = avro["connect.parameters"]
        if (default := avro.get("connect.default")) is not None:
            is_binary = kind == "bytes" and isinstance(default, str)  # a character for each byte
            connect["default"] = _base64(default.encode("latin-1")) if is_binary else default
        if kind == "record":
            connect["fields"] = [
                {**self._translate(field["type"]), "field": field["name"]}
                for field in avro["fields"]
            ]
        elif kind in ("array", "map"):
            part = "items" if kind == "array" else "values"
            connect[part] = self._translate(avro[part])
        return connect


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _float_speller(schema: ConnectSchema) -> Converter | None:
    """JSON has no NaN or infinity, and a 32-bit float has only the digits that tell it apart."""
    if schema.get("type") not in ("float", "double"):
        return None
    is_short = schema["type"] == "float"

    def spell(number: float) -> float | str:
        if not math.isfinite(number):
            return _FLOAT_WORDS.get(number, "NaN")
        return float(str(np.float32(number))) if is_short else number

    return spell


def _value_decoder(schema: ConnectSchema) -> Converter | None:
    if spell := _float_speller(schema):
        return lambda number: float(spell(number))  # type: ignore[arg-type]
    if "name" in schema and (decode := decoder(schema)):
        return lambda value: decode(msgspec.to_builtins(value))  # which makes bytes base64
    return None


def _throughout(
    schema: ConnectSchema, choose: Callable[[ConnectSchema], Converter | None]
) -> Converter | None:
    """Applies at any depth the converter that ``choose`` gives for a type; None if it has none."""
    if convert := choose(schema):
        return convert
    if "items" in schema and (item := _throughout(schema["items"], choose)):
        return lambda items: [None if x is None else item(x) for x in items]
    if "values" in schema and (value := _throughout(schema["values"], choose)):
        return lambda pairs: {key: None if x is None else value(x) for key, x in pairs.items()}
    fields = [(x["field"], _throughout(x, choose)) for x in schema.get("fields", ())]
    converters = {name: convert for name, convert in fields if convert}
    return (lambda record: _converted(record, converters)) if converters else None


def _converted(record: dict[str, object], converters: dict[str, Converter]) -> object:
    """A value that Python cannot hold becomes a gap, which is an error only if it is read."""
    gaps = Gaps()
    for name, convert in converters.items():
        if (sent := record[name]) is not None:
            try:
                record[name] = convert(sent)
            except (ArithmeticError, ValueError) as error:
                del record[name]
                gaps[name] = f"the value {brief(sent)} of {name!r} cannot be decoded: {error}"
    return GappyRow(record, gaps) if gaps else record
