"""From a user's ``value_type`` to its codec."""

from beam_sketches.core.codecs.times import DurationValues, TimeValues
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS, name_of
from beam_sketches.core.codecs.values import FloatValues, IntegerValues, ValueCodec
from beam_sketches.core.errors import InvalidParameterError, brief

_CODECS: dict[str | None, ValueCodec] = {
    codec.name: codec
    for codec in (
        *map(IntegerValues, INTEGERS),
        *map(FloatValues, FLOATS),
        TimeValues(),
        DurationValues(),
    )
}


def value_codec(value_type: object) -> ValueCodec:
    if codec := _CODECS.get(name_of(value_type)):
        return codec
    raise InvalidParameterError(
        "value_type must be float, int, a NumPy number type, datetime or timedelta, "
        f"not {brief(value_type)}"
    )
