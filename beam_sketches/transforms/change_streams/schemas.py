"""Turn the values of a row into what the database holds, by the record's schema."""

import base64
import uuid
from binascii import a2b_base64
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

from beam_sketches.core.errors import brief
from beam_sketches.transforms.change_streams.rows import Gaps, Json, Row, is_placeholder

ConnectSchema = Mapping[str, Json]
Decoder = Callable[[Json], object]

_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400_000_000
# PostgreSQL's infinite timestamps and dates come as numbers beyond these.
_INFINITY, _INFINITE_DAYS = 2**63 - 10**11, 2_146_000_000


class TableSchema:
    """The columns of a table, as one version of its schema envelope describes them."""

    def __init__(self, envelope: object, wanted: Collection[str] | None) -> None:
        parts = envelope.get("fields") or () if isinstance(envelope, Mapping) else ()
        rows = (x.get("fields", ()) for x in parts if x.get("field") in ("before", "after"))
        fields = {field["field"]: field for field in next(rows, ())}
        self.defaults = {name: x["default"] for name, x in fields.items() if "default" in x}
        self.times = {name for name, x in fields.items() if x.get("name") in _INSTANTS}
        self._decoders = [
            (name, decode)
            for name, field in fields.items()
            if (wanted is None or name in wanted) and (decode := decoder(field))
        ]

    def decoded(self, row: Row, gaps: Gaps | None) -> tuple[Row, Gaps | None]:
        """A value that Python cannot hold becomes a gap."""
        if not self._decoders:
            return row, gaps
        known = dict(row)
        for name, decode in self._decoders:
            if (sent := known.get(name)) is None:
                continue
            try:
                known[name] = value = decode(sent)
                if type(value) is not list or not is_placeholder(value):  # of decimals
                    continue
                reason = None
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                reason = f"the value {brief(sent)} of column {name!r} cannot be decoded: {error}"
            del known[name]
            gaps = {**(gaps or {}), name: reason}
        return known, gaps


def decoder(schema: ConnectSchema) -> Decoder | None:
    """For a field of a Kafka Connect schema; None if its values need no decoding."""
    name, kind = schema.get("name"), schema.get("type")
    if name == "org.apache.kafka.connect.data.Decimal":
        scale = int(schema["parameters"]["scale"])
        return lambda sent: _decimal(sent, scale)
    if name in _LOGICAL:
        return _LOGICAL[name]
    if kind == "array" and (item := decoder(schema["items"])):
        return lambda sent: [None if x is None else item(x) for x in sent]
    if kind == "bytes":
        return lambda sent: base64.b64decode(sent, validate=True)
    return float if kind in ("float", "double") else None  # NaN and infinity come as text


def _decimal(sent: str | float, scale: int) -> Decimal:
    if not isinstance(sent, str):  # the converter's decimal.format=NUMERIC
        return Decimal(str(sent))
    digits = int.from_bytes(a2b_base64(sent, strict_mode=True), signed=True)
    return Decimal(f"{digits}E{-scale}")  # exact, where arithmetic would round to 28 digits


def _date(days: int) -> date:
    if abs(days) > _INFINITE_DAYS:
        return date.max if days > 0 else date.min
    return _EPOCH.date() + timedelta(days)


def _timestamp(per_second: int) -> Decoder:
    def decode(ticks: int) -> datetime:
        if abs(ticks) > _INFINITY:
            return datetime.max if ticks > 0 else datetime.min
        return _EPOCH + timedelta(0, 0, ticks * 1_000_000 // per_second)

    return decode


def _zoned_timestamp(text: str) -> datetime:
    if text.endswith("infinity"):
        return (datetime.min if text[0] == "-" else datetime.max).replace(tzinfo=UTC)
    return datetime.fromisoformat(text)


def _time(per_second: int) -> Decoder:
    def decode(ticks: int) -> time | timedelta:
        micros = ticks * 1_000_000 // per_second
        span = timedelta(0, 0, micros)
        return (_EPOCH + span).time() if 0 <= micros < _DAY else span  # MySQL's go to 838 hours

    return decode


_INSTANTS: dict[str | None, Decoder] = {
    "io.debezium.time.Date": _date,
    "io.debezium.time.Timestamp": _timestamp(10**3),
    "io.debezium.time.MicroTimestamp": _timestamp(10**6),
    "io.debezium.time.NanoTimestamp": _timestamp(10**9),
    "io.debezium.time.ZonedTimestamp": _zoned_timestamp,
    "io.debezium.time.IsoDate": lambda text: date.fromisoformat(text.removesuffix("Z")),
    "io.debezium.time.IsoTimestamp": lambda text: datetime.fromisoformat(text.removesuffix("Z")),
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Timestamp": _timestamp(10**3),
}
_LOGICAL: dict[str | None, Decoder] = _INSTANTS | {
    "io.debezium.data.Uuid": uuid.UUID,
    "io.debezium.data.VariableScaleDecimal": lambda sent: _decimal(sent["value"], sent["scale"]),
    "io.debezium.time.Time": _time(10**3),
    "io.debezium.time.MicroTime": _time(10**6),
    "io.debezium.time.NanoTime": _time(10**9),
    "io.debezium.time.ZonedTime": time.fromisoformat,
    "io.debezium.time.IsoTime": lambda text: time.fromisoformat(text.removesuffix("Z")),
    "io.debezium.time.MicroDuration": lambda micros: timedelta(0, 0, micros),
    "org.apache.kafka.connect.data.Time": _time(10**3),
}
