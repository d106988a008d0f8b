"""Codecs for keys that are numbers. Equal numbers are one key, and none is ever rounded."""

import math
import numbers
from decimal import Decimal

import numpy as np

from beam_sketches.core.codecs.codec import Item, check_integer, clean_integers, packed, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow, is_null, whole_floats_as_ints
from beam_sketches.core.codecs.keys import (
    ADVICE,
    MAX_KEY_BYTES,
    Encoded,
    KeyCodec,
    check_length,
    from_arrow,
)
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys


class IntegerKeys(KeyCodec):
    """Big-endian two's complement, so that a prefix is an aligned block of numbers."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._type = INTEGERS[name]
        self._dtype = np.dtype(np.int64 if name == "int" else name).newbyteorder(">")
        self._low, self._high = int(np.iinfo(self._dtype).min), int(np.iinfo(self._dtype).max)
        self.shortest = self.longest = self._dtype.itemsize
        self.quick = (int, self._low, self._high)

    def check(self, item: object) -> int:
        return check_integer(item, "key", self._low, self._high, ADVICE)

    def restored(self, column: Column) -> Column:
        return whole_floats_as_ints(column)

    def encode_clean(self, column: Column) -> Keys | None:
        values = clean_integers(column, self._low, self._high)
        if values is None:
            return None
        return Keys.of_width(values.astype(self._dtype).view(np.uint8), self.longest)

    def encode_checked(self, items: list[Item]) -> Keys:
        return self.encode(packed(items, "q" if self._low < 0 else "Q"))

    def _decode(self, keys: Keys) -> list[Item]:
        values = Keys.joined([keys]).data.view(self._dtype).astype(self._dtype.type)
        return values.tolist() if self._type is int else list(values)


class FloatKeys(KeyCodec):
    """The IEEE bits, big-endian. -0.0 is 0.0."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._type = FLOATS[name]
        self._dtype = np.dtype(self._type).newbyteorder(">")
        self.shortest = self.longest = self._dtype.itemsize
        if self.longest == 8:
            self.quick = (float, -math.inf, math.inf)

    def check(self, item: Item) -> float:
        number = isinstance(item, numbers.Real | Decimal)
        if not number or isinstance(item, bool | np.timedelta64) or is_null(item):
            raise wrong_type(item, "key", "float", f"convert it, or {ADVICE}")
        exact = item.item() if isinstance(item, np.generic) else item
        try:
            with np.errstate(over="ignore"):
                nearest = float(self._dtype.type(float(exact)))
        except OverflowError:
            nearest = math.nan
        if nearest != exact:
            raise InvalidUpdateError(
                f"no {self.name} equals the key {brief(item)}; round it to one, or {ADVICE}"
            )
        return nearest

    def encode_clean(self, column: Column) -> Keys | None:
        if isinstance(column, list):
            if not set(map(type, column)) <= {float, np.float64}:
                return None
            column = packed(column, "d")
        if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            values = (column + 0).astype(self._dtype)  # adding zero drops the sign of -0.0
        if (values != column).any():  # NaN, or a number that the type would round
            return None
        return Keys.of_width(values.view(np.uint8), self.longest)

    def _decode(self, keys: Keys) -> list[Item]:
        values = Keys.joined([keys]).data.view(self._dtype).astype(self._dtype.type)
        if np.isnan(values).any() or np.signbit(values[values == 0]).any():
            raise ValueError("NaN and -0.0 are no keys")
        return values.tolist() if self._type is float else list(values)


class BoolKeys(KeyCodec):
    name = "bool"
    shortest = longest = 1
    quick = (bool, False, True)

    def check(self, item: object) -> bool:
        if not isinstance(item, bool | np.bool_):
            raise wrong_type(item, "key", "bool", f"convert it, or {ADVICE}")
        return bool(item)

    def encode_clean(self, column: Column) -> Keys | None:
        if isinstance(column, list) and set(map(type, column)) <= {bool}:
            column = np.array(column, dtype=np.bool_)
        elif is_arrow(column) and str(column.type) == "bool" and not column.null_count:
            column = column.to_numpy(zero_copy_only=False)
        if not isinstance(column, np.ndarray) or column.dtype.kind != "b":
            return None
        return Keys.of_width((column.view(np.uint8) != 0).view(np.uint8), 1)

    def _decode(self, keys: Keys) -> list[Item]:
        values = keys.data[keys.starts]
        if (values > 1).any():
            raise ValueError("a Boolean is 0 or 1")
        return list((values == 1).tolist())


class DecimalKeys(KeyCodec):
    """The shortest spelling with no exponent, in ASCII: 1.10 is "1.1", and 1E+2 is "100"."""

    name = "decimal"
    shortest = 0
    limited = True

    def __init__(self, max_key_bytes: int) -> None:
        self.longest = max_key_bytes

    def check(self, item: object) -> Encoded:
        if type(item) is Encoded:
            return item
        if isinstance(item, numbers.Integral) and not isinstance(item, bool | np.timedelta64):
            item = Decimal(int(item))
        if not isinstance(item, Decimal) or item.is_nan():
            raise wrong_type(item, "key", "Decimal", f"convert it, or {ADVICE}")
        if item and abs(item.adjusted()) > MAX_KEY_BYTES:  # too long even to spell out
            check_length(item, abs(item.adjusted()) + 1, self.longest)
        key = Encoded(spelled(item).encode())
        check_length(item, len(key), self.longest)
        return key

    def encode_clean(self, column: Column) -> Keys | None:
        if not is_arrow(column):
            return Encoded.batch(column)
        import pyarrow.compute as pc

        if not str(column.type).startswith("decimal") or column.null_count:
            return None
        text = column.cast("large_string")
        if column.type.scale > 0:
            text = pc.replace_substring_regex(text, "^0E.*", "0.0")
        if pc.any(pc.match_substring(text, "E")).as_py():  # Arrow gives tiny numbers an exponent
            return None
        if column.type.scale > 0:
            text = pc.ascii_rtrim(pc.ascii_rtrim(text, "0"), ".")
        keys = from_arrow(text) if len(text) else Keys.of_strings([])
        return keys if keys.longest <= self.longest else None

    def _decode(self, keys: Keys) -> list[Item]:
        found = []
        for key in keys.strings():
            digits = key.removeprefix(b"-")
            if digits != b"Infinity" and not digits.replace(b".", b"", 1).isdigit():
                raise ValueError("not a number")
            found.append(Decimal(key.decode()))
            if spelled(found[-1]).encode() != key:
                raise ValueError("not the shortest spelling")
        return found

    def decode_prefix(self, prefix: bytes) -> None:
        """Always None: a shared start, as of 1.5 and 150, says nothing of the numbers' sizes."""


def spelled(number: Decimal) -> str:
    """The shortest text of a number, with no exponent. The context's precision plays no part."""
    text = format(number, "f") if number else "0"
    return text.rstrip("0").removesuffix(".") if "." in text else text
