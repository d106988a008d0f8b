"""A column of keys or slots, as its distinct values and a small number for each row."""

import contextlib
import struct
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import date
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.core.codecs.codec import clean_integers, packed
from beam_sketches.core.codecs.columns import Column, fields_of, is_arrow, plain, to_list
from beam_sketches.core.codecs.weights import INT64_MAX, INT64_MIN
from beam_sketches.core.group_keys import canonical
from beam_sketches.core.jit import Ints

# In a list of any of the first types and one of the second, keys are equal just if one group.
_NEVER_EQUAL = {str, bytes, type(None)}
_EQUAL_IF_SAME = {int, float, bool, date}


class Labels(NamedTuple):
    """Row ``i`` has ``values[codes[i]]``. With no codes, every row has the one value."""

    codes: Ints | None
    values: Sequence[Any]

    @classmethod
    def same(cls, value: Hashable) -> "Labels":
        hash(value)
        return cls(None, [value])

    @classmethod
    def of(cls, column: Column) -> "Labels":
        """The fields of an Arrow struct make a tuple."""
        if isinstance(column, np.ndarray):
            distinct, codes = _distinct(column)
            return cls(codes if len(distinct) > 1 else None, to_list(distinct))
        if not is_arrow(column):
            if (integers := clean_integers(column, INT64_MIN, INT64_MAX)) is not None:
                return cls.of(integers)
            return cls.of_objects(column)
        import pyarrow as pa

        if pa.types.is_struct(column.type):
            return cls.zipped([cls.of(plain(field)) for field in column.flatten()])
        try:
            encoded = column.dictionary_encode(null_encoding="encode")
        except pa.ArrowNotImplementedError:
            return cls.of_objects(map(canonical, to_list(column)))
        return cls(encoded.indices.to_numpy().astype(np.int64), to_list(encoded.dictionary))

    @classmethod
    def of_keys(cls, column: Column, spell: Callable[[object], Hashable]) -> "Labels":
        """With canonical keys as the values, which ``spell`` makes. Two values may be equal."""
        if isinstance(column, list):
            kinds = set(map(type, column))
            if kinds == {str}:
                return cls.of_objects(column)
            if kinds == {int}:
                with contextlib.suppress(struct.error):  # which means over 64 bits
                    return cls.of(packed(column, "q"))
            if kinds == {tuple} and len(widths := set(map(len, column))) == 1 and 0 not in widths:
                fields = fields_of(column, len(column[0]))
                return cls.zipped([cls.of_keys(field, spell) for field in fields])
            if len(kinds - _NEVER_EQUAL) > 1 or not kinds <= _NEVER_EQUAL | _EQUAL_IF_SAME:
                return cls.of_objects(map(spell, column))
        codes, values = cls.of(column)
        plain_values = set(map(type, values)) <= {str, int}
        return cls(codes, values if plain_values else list(map(spell, values)))

    @classmethod
    def of_objects(cls, values: Iterable[Hashable]) -> "Labels":
        numbers: dict[Hashable, int] = defaultdict(count().__next__)
        codes = list(map(numbers.__getitem__, values))
        return cls(packed(codes, "q") if len(numbers) > 1 else None, list(numbers))

    def of_rows(self, codes: Ints) -> "Labels":
        """For just some of the rows, with no value that only the others have."""
        used, codes = _distinct(codes)
        return Labels(codes, [self.values[i] for i in used.tolist()])

    @classmethod
    def zipped(cls, columns: Sequence["Labels"]) -> "Labels":
        """The tuples of the columns' values, but only those that some row has."""
        codes: Ints | None = None
        picks: list[Ints] = []  # for each column so far, its code in each tuple
        found = 1
        for column in columns:
            if column.codes is None:
                picks.append(np.zeros(found, dtype=np.int64))
                continue
            size = len(column.values)
            pairs, codes = _distinct(column.codes if codes is None else codes * size + column.codes)
            earlier, own = np.divmod(pairs, size)
            picks, found = [*(pick[earlier] for pick in picks), own], len(pairs)
        fields = (
            map(x.values.__getitem__, y.tolist()) for x, y in zip(columns, picks, strict=True)
        )
        return cls(codes if found > 1 else None, list(zip(*fields, strict=True)))


def _distinct(column: Column) -> tuple[Column, Ints]:
    """``np.unique`` with its inverse, but with no sort for integers that lie close together."""
    if column.dtype.kind == "i" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low <= 4 * len(column):
            offsets = column.astype(np.int64, copy=False) - low
            present = np.zeros(high - low + 1, dtype=bool)
            present[offsets] = True
            return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[offsets]
    distinct, codes = np.unique(column, return_inverse=True)
    return distinct, codes.astype(np.int64, copy=False)
