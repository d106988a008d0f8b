"""Key codecs. Every key becomes a byte string whose prefixes mean something to the user."""

import uuid
from abc import abstractmethod

import numpy as np

from beam_sketches.core.codecs.codec import Codec, Item, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow, without_views
from beam_sketches.core.errors import CorruptSketchError, InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys, split_at_nul

ADVICE = "choose another key_type"
MAX_KEY_BYTES = 4096


class Encoded(bytes):
    """A key that ``check`` has encoded already.

    It has a class of its own, so that a user's bytes are not mistaken for one.
    """

    @classmethod
    def batch(cls, column: Column) -> Keys | None:
        clean = isinstance(column, list) and set(map(type, column)) <= {cls}
        return Keys.of_strings(column) if clean else None


class KeyCodec(Codec[Keys]):
    shortest: int
    longest: int
    """The range of lengths of an encoded key."""

    limited = False
    """Whether ``max_key_bytes`` applies."""

    def limited_bytes(self, checked: Item) -> int:
        """How much a key from ``check`` counts towards ``max_key_bytes``."""
        if not self.limited:
            return 0
        return len(checked.encode() if isinstance(checked, str) else checked)

    @abstractmethod
    def _decode(self, keys: Keys) -> list[Item]:
        """Keys of valid lengths as objects. ValueError if one is not an encoded key."""

    def decode_prefix(self, prefix: bytes) -> Item | None:
        """What the start of a key means, or None if it ends at no meaningful boundary."""
        key = prefix.ljust(self.longest, b"\0")
        return self.decode_one(key) if self.is_key(key) else None

    def prefix_bits(self, prefix: bytes) -> int:
        """The length of a prefix, less any tag that the encoding starts with."""
        return 8 * len(prefix)

    def decode(self, keys: Keys) -> list[Item]:
        try:
            self._check_lengths(keys)
            return self._decode(keys)
        except ValueError as error:
            raise CorruptSketchError(f"the counters hold an invalid {self.name} key") from error

    def decode_one(self, data: bytes) -> Item:
        return self.decode(Keys.of_strings([data]))[0]

    def is_key(self, data: bytes) -> bool:
        try:
            self.decode_one(data)
        except CorruptSketchError:
            return False
        return True

    def pack(self, batch: Keys) -> tuple[bytes, bytes]:
        if self.shortest == self.longest:
            return batch.data.tobytes(), b""
        return Keys.joined([batch]).data.tobytes(), batch.lengths.astype("<u2").tobytes()

    def unpack(self, data: bytes, lengths: bytes) -> Keys:
        buffer = np.frombuffer(data, dtype=np.uint8)
        if self.shortest == self.longest:
            keys = Keys.of_width(buffer, self.longest)
        else:
            keys = Keys.of_lengths(buffer, np.frombuffer(lengths, "<u2").astype(np.int64))
            self._check_lengths(keys)
        if len(data) != (keys.ends[-1] if len(keys) else 0):
            raise ValueError("the keys do not fill their buffer")
        return keys

    def _check_lengths(self, keys: Keys) -> None:
        if len(keys) and not self.shortest <= keys.lengths.min() <= keys.longest <= self.longest:
            raise ValueError("a key has an impossible length")


class UuidKeys(KeyCodec):
    name = "uuid"
    shortest = longest = 16

    def check(self, item: object) -> uuid.UUID:
        if not isinstance(item, uuid.UUID):
            raise wrong_type(item, "key", "UUID", f"convert it with uuid.UUID(), or {ADVICE}")
        return item

    def encode_clean(self, column: Column) -> Keys | None:
        if not isinstance(column, list) or not all(isinstance(x, uuid.UUID) for x in column):
            return None
        return Keys.of_width(np.frombuffer(b"".join(x.bytes for x in column), np.uint8), 16)

    def _decode(self, keys: Keys) -> list[Item]:
        return [uuid.UUID(bytes=key) for key in keys.strings()]


class BytesKeys(KeyCodec):
    name = "bytes"
    shortest = 0
    limited = True
    _arrow_types = ("binary", "large_binary", "binary_view")

    def __init__(self, max_key_bytes: int) -> None:
        self.longest = max_key_bytes

    def check(self, item: object) -> object:
        if not isinstance(item, bytes | bytearray | memoryview):
            raise wrong_type(item, "key", "bytes", f"convert it, or {ADVICE}")
        key = bytes(item)
        check_length(key, len(key), self.longest)
        return key

    def encode_clean(self, column: Column) -> Keys | None:
        keys = None
        if isinstance(column, list):
            keys = self._from_list(column)
        elif is_arrow(column) and not column.null_count and str(column.type) in self._arrow_types:
            keys = from_arrow(column)
        return keys if keys is not None and keys.longest <= self.longest else None

    def _from_list(self, items: list[Item]) -> Keys | None:
        return Keys.of_strings(items) if set(map(type, items)) <= {bytes} else None

    def _decode(self, keys: Keys) -> list[Item]:
        return keys.strings()

    def decode_prefix(self, prefix: bytes) -> Item:
        return prefix


class TextKeys(BytesKeys):
    """UTF-8, with no normalization."""

    name = "str"
    _arrow_types = ("string", "large_string", "string_view")

    def __init__(self, max_key_bytes: int) -> None:
        super().__init__(max_key_bytes)
        self.quick = (str, 0, max_key_bytes)

    def check(self, item: object) -> object:
        if not isinstance(item, str):
            raise wrong_type(item, "key", "str", f"convert it, or {ADVICE}")
        try:
            check_length(item, len(item.encode()), self.longest)
        except UnicodeEncodeError:
            raise InvalidUpdateError(
                f"the key {brief(item)} holds a lone surrogate, which is not text; "
                "repair it, or use key_type=bytes"
            ) from None
        return item

    def _from_list(self, items: list[Item]) -> Keys | None:
        # One join and one encode are several times faster than encoding each key.
        try:
            data = np.frombuffer("\0".join(items).encode(), dtype=np.uint8)
        except (TypeError, UnicodeEncodeError):
            return None
        starts, ends = np.empty((2, len(items)), dtype=np.int64)
        if items and split_at_nul(data, starts, ends):
            return Keys.between(data, starts, ends)
        return Keys.of_strings([item.encode() for item in items])

    def _decode(self, keys: Keys) -> list[Item]:
        return [key.decode() for key in keys.strings()]

    def decode_prefix(self, prefix: bytes) -> str | None:
        try:
            return prefix.decode()
        except UnicodeDecodeError:
            return None


def check_length(key: object, length: int, limit: int) -> None:
    if length > limit:
        raise InvalidUpdateError(
            f"the key {brief(key)} takes {length} bytes, but max_key_bytes is {limit}; "
            + length_advice(length)
        )


def length_advice(length: int, flag: str = "max_key_bytes") -> str:
    if length <= MAX_KEY_BYTES:
        return f"raise {flag}"
    return (
        f"no sketch takes a key of over {MAX_KEY_BYTES} bytes, so use a hash of it, such as its "
        "SHA-256 digest; the ExactTopKeys transform takes keys of any length"
    )


def from_arrow(column: Column) -> Keys:
    column = without_views(column)
    _, offset_buffer, data_buffer = column.buffers()
    dtype = np.dtype(np.int64 if str(column.type).startswith("large_") else np.int32)
    offsets = np.frombuffer(
        offset_buffer, dtype, count=len(column) + 1, offset=column.offset * dtype.itemsize
    ).astype(np.int64, copy=False)
    return Keys.between(np.frombuffer(data_buffer or b"", np.uint8), offsets[:-1], offsets[1:])
