"""Keys made of other keys: tuples, and types that allow None."""

from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketches.core.codecs.codec import Item, wrong_type
from beam_sketches.core.codecs.columns import Column, fields_of, is_null, nulls, select, to_list
from beam_sketches.core.codecs.keys import KeyCodec, check_length
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.key_batch import Keys


class OptionalKeys(KeyCodec):
    """A byte 0 for None, or a byte 1 and the key. NaN, NaT and the like all count as None."""

    shortest = 1

    def __init__(self, inner: KeyCodec) -> None:
        self._inner = inner
        self.name, self.longest = f"{inner.name}|None", 1 + inner.longest
        self.quick, self.limited = inner.quick, inner.limited

    def check(self, item: object) -> object:
        return None if is_null(item) else self._inner.check(self._inner.restored([item])[0])

    def limited_bytes(self, checked: object) -> int:
        return 0 if checked is None else self._inner.limited_bytes(checked)

    def encode_clean(self, column: Column) -> Keys | None:
        present = ~nulls(column)
        keys = self._inner.encode_clean(self._inner.restored(select(column, present)))
        if keys is None:
            return None
        starts, ends = np.zeros((2, len(column)), dtype=np.int64)
        starts[present], ends[present] = keys.starts, keys.ends
        tags = Keys.of_width(present.view(np.uint8), 1)
        return Keys.joined([tags, Keys.between(keys.data, starts, ends)])

    def _decode(self, keys: Keys) -> list[Item]:
        tags = keys.data[keys.starts]
        present = tags == 1
        if (tags[~present] != 0).any() or (keys.lengths[~present] != 1).any():
            raise ValueError("a key is neither None nor present")
        inner = Keys.between(keys.data, keys.starts[present] + 1, keys.ends[present])
        found = iter(self._inner.decode(inner))
        return [next(found) if tag else None for tag in tags.tolist()]

    def decode_prefix(self, prefix: bytes) -> Item | None:
        return self._inner.decode_prefix(prefix[1:]) if prefix[0] == 1 and prefix[1:] else None

    def prefix_bits(self, prefix: bytes) -> int:
        return self._inner.prefix_bits(prefix[1:])


class TupleKeys(KeyCodec):
    """The fields end to end. One of varying length that is not last follows its 2-byte length.

    ``max_key_bytes`` limits the str, bytes and Decimal fields together.
    """

    def __init__(self, fields: Sequence[KeyCodec], max_key_bytes: int) -> None:
        self.name = f"({','.join(field.name for field in fields)})"
        self._fields = fields
        self._limit = max_key_bytes
        self._varies = [field.shortest < field.longest for field in fields]
        self._counted = [*self._varies[:-1], False]  # whether a length precedes the field
        self.limited = any(field.limited for field in fields)
        self.shortest = sum(field.shortest for field in fields) + 2 * sum(self._counted)
        slack = sum(field.longest - field.shortest for field in fields if not field.limited)
        self.longest = self.shortest + slack + (max_key_bytes if self.limited else 0)

    def check(self, item: object) -> tuple[object, ...]:
        # Lists count too: JSON and two-dimensional arrays have no tuples.
        if not isinstance(item, tuple | list):
            raise wrong_type(item, "key", f"a tuple {self.name}", "convert it")
        if len(item) != len(self._fields):
            raise InvalidUpdateError(
                f"the key {brief(item)} has {len(item)} fields, but key_type is {self.name}"
            )
        try:
            key = tuple(field.check(x) for field, x in zip(self._fields, item, strict=True))
        except InvalidUpdateError as error:
            raise InvalidUpdateError(f"in {brief(item)}, {error.problem}") from None
        length = sum(field.limited_bytes(x) for field, x in zip(self._fields, key, strict=True))
        check_length(item, length, self._limit)
        return key

    def restored(self, column: Column) -> Column:
        columns = fields_of(column, len(self._fields))
        if not columns:
            return column
        restored = [field.restored(x) for field, x in zip(self._fields, columns, strict=True)]
        if all(new is old for new, old in zip(restored, columns, strict=True)):
            return column
        return list(zip(*map(to_list, restored), strict=True))

    def encode_clean(self, column: Column) -> Keys | None:
        columns = fields_of(column, len(self._fields))
        if not columns:
            return None
        parts, limited = [], np.zeros(len(column), dtype=np.int64)
        for field, counted, values in zip(self._fields, self._counted, columns, strict=True):
            keys = field.encode_clean(values)
            if keys is None:
                return None
            if field.limited:
                limited += keys.lengths - field.shortest
            if counted:
                parts.append(Keys.of_width(keys.lengths.astype(">u2").view(np.uint8), 2))
            parts.append(keys)
        return Keys.joined(parts) if limited.max(initial=0) <= self._limit else None

    def _whole_fields(self, data: bytes) -> Iterator[tuple[bytes, int]]:
        """Each field that ``data`` holds in full, with the position after it."""
        at = 0
        for field, varies, counted in zip(self._fields, self._varies, self._counted, strict=True):
            length = len(data) - at if varies else field.longest
            if counted:
                length, at = int.from_bytes(data[at : at + 2], "big"), at + 2
            if at + length > len(data):
                return
            yield data[at : at + length], at + length
            at += length

    def _decode(self, keys: Keys) -> list[Item]:
        rows = []
        for key in keys.strings():
            found = list(self._whole_fields(key))
            if len(found) != len(self._fields) or found[-1][1] != len(key):
                raise ValueError("the fields do not fill the key")
            rows.append([data for data, _ in found])
        columns = [
            field.decode(Keys.of_strings([row[i] for row in rows]))
            for i, field in enumerate(self._fields)
        ]
        return list(zip(*columns, strict=True))

    def decode_prefix(self, prefix: bytes) -> tuple[object, ...] | None:
        """The leading fields. A final str or bytes field may be cut short."""
        found = list(self._whole_fields(prefix))
        last = self._fields[-1]
        if len(found) == len(self._fields):
            data = found[-1][0]
            if not data:
                found.pop()
            elif last.limited and last.decode_prefix(data) is None and data != b"\0":
                return None  # such as half a character. A lone byte 0 is a whole field: None
        pairs = list(zip(self._fields, (data for data, _ in found), strict=False))
        if not found or found[-1][1] != len(prefix):
            return None
        if not all(field.is_key(data) for field, data in pairs):
            return None
        return tuple(field.decode_one(data) for field, data in pairs)
