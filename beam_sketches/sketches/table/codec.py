"""A row becomes an *entry*: the forms of its key, then a 64-bit hash of its other columns."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core.codecs.codec import Item, wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.keys import BytesKeys, length_advice
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Words
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches.table import forms

if TYPE_CHECKING:
    from beam_sketches.sketches.table.cells import FormEncoder

HASH_BYTES = 8

KEY_TYPES = ("(row)", "(row 2)", "(row 3)")
"""The versions of the rules by which files become rows. A sketch made in Python has the first.

A change to what a file's cells become needs a new one at the end.
"""
FILE_ROWS = KEY_TYPES[-1]


class RowCodec(BytesKeys):
    """Encodes rows as entries. With several key columns, each one's length precedes it."""

    name = KEY_TYPES[0]
    shortest = HASH_BYTES

    def __init__(
        self,
        key: Sequence[str],
        columns: Sequence[str] | None,
        ignore: Collection[str],
        parse: Collection[str],
        max_key_bytes: int,
        salt: int,
    ) -> None:
        super().__init__(max_key_bytes + HASH_BYTES)
        self._key, self._columns, self._left_out = key, columns, {*key, *ignore}
        self._parse, self._salt = parse, salt

    def encode(self, column: Column, first_position: int = 0) -> Keys:
        names, column_of = _by_column(column, first_position)
        keys = self.keys([column_of(name, True) for name in self._key])
        hashes = np.zeros(len(column), dtype=np.uint64)
        for name in names if self._columns is None else self._columns:
            if name not in self._left_out:
                self.add_cells(hashes, name, column_of(name, self._columns is not None))
        return self.entries(keys, hashes, first_position)

    def keys(self, columns: Sequence[Column], uniform: Collection[int] = ()) -> Keys:
        """The first part of each entry, from the key's columns.

        Those at the ``uniform`` places have one Arrow type on both sides, as for ``add_bits``.
        """
        from beam_sketches.sketches.table.bits import integer_keys  # loads Arrow

        parts: list[Keys] = []
        for place, (name, values) in enumerate(zip(self._key, columns, strict=True)):
            if place in uniform and str(values.type).startswith("int"):
                found = integer_keys(values)
            else:
                with _naming(name):
                    found = _flat(self._cells(name).forms(values))
            if len(self._key) == 1:
                return found
            parts += Keys.of_width(found.lengths.astype("<u2").view(np.uint8), 2), found
        return _concatenated(parts)

    def add_cells(self, hashes: Words, name: str, values: Column) -> None:
        """Add a column to the hashes of rows."""
        with _naming(name, "; convert or ignore the column"):
            hashes += self._cells(name).field_hashes(name, values)

    def add_bits(self, hashes: Words, name: str, column: Column) -> None:
        """Like ``add_cells`` and far quicker, if both sides do so and have the same Arrow type."""
        from beam_sketches.sketches.table.bits import add_bits  # loads Arrow

        label = fingerprints(Keys.of_strings([name.encode(errors="replace")]), self._salt)
        add_bits(hashes, column, label[0])

    def _cells(self, name: str) -> "FormEncoder":
        from beam_sketches.sketches.table.cells import FormEncoder  # loads Arrow

        return FormEncoder(self._salt, name in self._parse)

    def entries(self, keys: Keys, hashes: Words, first_position: int = 0) -> Keys:
        entries = _concatenated([keys, Keys.of_width(hashes.view(np.uint8), HASH_BYTES)])
        if entries.longest > self.longest:
            length = entries.longest - HASH_BYTES
            raise InvalidUpdateError(
                f"a key takes {length:,} bytes, but max_key_bytes is "
                f"{self.longest - HASH_BYTES:,}; {length_advice(length)}",
                first_position + int(entries.lengths.argmax()),
            )
        return entries

    def hashes(self, entries: Keys) -> Words:
        return fingerprints(entries, self._salt)

    def key_hashes(self, entries: Keys) -> Words:
        keys = Keys.between(entries.data, entries.starts, entries.ends - HASH_BYTES)
        return fingerprints(keys, self._salt)

    def key_of(self, entry: bytes) -> Item:
        rest, fields = entry[:-HASH_BYTES], []
        if len(self._key) == 1:
            return forms.value_of(rest)
        for _ in self._key:
            end = 2 + int.from_bytes(rest[:2], "little")
            fields.append(forms.value_of(rest[2:end]))
            rest = rest[end:]
        return tuple(fields)


def _flat(found: Keys) -> Keys:
    """The forms as they are, if none is of a list or a mapping."""
    tags = found.data[found.starts[found.lengths > 0]]
    if ((tags == forms.LIST) | (tags == forms.MAPPING)).any():
        raise InvalidUpdateError("a key is a list or a mapping; give each part its own column")
    return found


def _is_regular(keys: Keys) -> bool:
    """Whether the keys have one width, and fill their buffer in order."""
    filled = 0 < len(keys.data) == len(keys) * keys.longest == keys.ends[-1] - keys.starts[0]
    return bool(filled and np.array_equal(keys.starts[1:], keys.ends[:-1]))


def _concatenated(parts: Sequence[Keys]) -> Keys:
    """``Keys.joined``, but several times quicker if each part has keys of one width."""
    count = len(parts[0])
    if not count or not all(map(_is_regular, parts)):
        return Keys.joined(parts)
    records = np.empty(count, dtype=[("", f"V{part.longest}") for part in parts])
    for name, part in zip(records.dtype.names or (), parts, strict=True):
        records[name] = part.data.view(f"V{part.longest}")
    return Keys.of_width(records.view(np.uint8), records.itemsize)


@contextmanager
def _naming(column: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except InvalidUpdateError as error:
        raise InvalidUpdateError(f"in column {column!r}, {error.problem}{advice}") from None


def _by_column(rows: Column, position: int) -> tuple[Sequence[str], Callable[[str, bool], Column]]:
    """The names of a batch's columns, and ``column_of(name, required)``, which gives one.

    A row that lacks the column is an error if it is ``required``, and otherwise has a null.
    """
    from beam_sketches.sketches.table.cells import fields_of

    if is_arrow(rows) and str(rows.type).startswith("struct") and not rows.null_count:
        titles = [field.name for field in rows.type]

        def arrow_column(name: str, _: bool) -> Column:
            if titles.count(name) > 1:
                raise InvalidUpdateError(f"several columns are named {name!r}; rename all but one")
            if name not in titles:
                raise _no_column(name, titles, None)
            return rows.field(name)

        return titles, arrow_column

    rows = rows.to_pylist() if is_arrow(rows) else rows
    records: Column = rows
    plain = isinstance(rows, list) and set(map(type, rows)) == {dict}
    if not plain:
        records = list(map(fields_of, rows))
        if None in records:
            at = records.index(None)
            advice = "give dicts, Rows, named tuples, dataclasses or Arrow tables"
            problem = wrong_type(rows[at], "row", "one with named fields", advice).problem
            raise InvalidUpdateError(problem, position + at)
    names = list(set().union(*records))
    if odd := [name for name in names if not isinstance(name, str)]:
        raise InvalidUpdateError(f"a column's name must be text, not {brief(odd[0])}")

    def list_column(name: str, required: bool) -> Column:
        if plain:
            with suppress(KeyError):
                return list(map(itemgetter(name), records))
        for at, record in enumerate(records if required else ()):
            if name not in record:
                raise _no_column(name, list(record), position + at)
        return [record.get(name) for record in records]

    return names, list_column


def _no_column(name: str, names: Sequence[str], position: int | None) -> InvalidUpdateError:
    return InvalidUpdateError(f"there is no column {name!r}, only {brief(tuple(names))}", position)
