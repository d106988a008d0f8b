"""From a user's ``value_type`` to its codec."""

from typing import Any

from beam_sketches.core.codecs.times import TimeValues
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS, name_of
from beam_sketches.core.codecs.values import FloatValues, IntegerValues, ValueCodec
from beam_sketches.core.errors import InvalidParameterError, brief


def value_codec(value_type: Any) -> ValueCodec:
    name = name_of(value_type)
    if name in INTEGERS:
        return IntegerValues(name)
    if name in FLOATS:
        return FloatValues(name)
    if name == "datetime":
        return TimeValues()
    raise InvalidParameterError(
        f"value_type must be float, int, a NumPy number type or datetime, not {brief(value_type)}"
    )
