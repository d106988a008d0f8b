"""A row becomes an *entry*: the forms of its key, then a 64-bit hash of its other columns."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from beam_sketches.core.codecs.codec import wrong_type
from beam_sketches.core.codecs.columns import Column, is_arrow
from beam_sketches.core.codecs.keys import BytesKeys
from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.core.jit import Words
from beam_sketches.core.key_batch import Keys, fingerprints
from beam_sketches.sketches.table import forms

HASH_BYTES = 8


class RowCodec(BytesKeys):
    """Encodes rows, and decodes to entries. Of several key columns, each follows its length."""

    name = "(row)"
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
        from beam_sketches.sketches.table.cells import Cells  # loads Arrow

        names, column_of = _by_column(column, first_position)
        if self._columns is not None:
            names = self._columns
        parts, hashes = [], np.zeros(len(column), dtype=np.uint64)
        for name in (*self._key, *(name for name in names if name not in self._left_out)):
            cells = Cells(self._salt, name in self._parse)
            values = column_of(name, self._columns is not None or name in self._key)
            try:
                if name in self._key:
                    parts += self._key_parts(cells.forms(values))
                else:
                    hashes += cells.field_hashes(name, values)
            except InvalidUpdateError as error:
                advice = "" if name in self._key else "; convert or ignore the column"
                raise InvalidUpdateError(f"in column {name!r}, {error.problem}{advice}") from None
        entries = Keys.joined([*parts, Keys.of_width(hashes.view(np.uint8), HASH_BYTES)])
        if entries.longest > self.longest:
            raise InvalidUpdateError(
                f"a key takes {entries.longest - HASH_BYTES:,} bytes, but max_key_bytes is "
                f"{self.longest - HASH_BYTES:,}; raise it, or choose a shorter key",
                first_position + int(entries.lengths.argmax()),
            )
        return entries

    def _key_parts(self, found: Keys) -> list[Keys]:
        tags = found.data[found.starts[found.lengths > 0]]
        if ((tags == forms.LIST) | (tags == forms.MAPPING)).any():
            raise InvalidUpdateError("a key is a list or a mapping; give each part its own column")
        if len(self._key) == 1:
            return [found]
        return [Keys.of_width(found.lengths.astype("<u2").view(np.uint8), 2), found]

    def hashes(self, entries: Keys) -> Words:
        return fingerprints(entries, self._salt)

    def key_hashes(self, entries: Keys) -> Words:
        keys = Keys.between(entries.data, entries.starts, entries.ends - HASH_BYTES)
        return fingerprints(keys, self._salt)

    def key_of(self, entry: bytes) -> Any:
        rest, fields = entry[:-HASH_BYTES], []
        if len(self._key) == 1:
            return forms.value_of(rest)
        for _ in self._key:
            end = 2 + int.from_bytes(rest[:2], "little")
            fields.append(forms.value_of(rest[2:end]))
            rest = rest[end:]
        return tuple(fields)


def _by_column(rows: Column, position: int) -> tuple[Sequence[str], Callable[[str, bool], Any]]:
    """The names in a batch, and a function from a name, and whether it is required, to values."""
    from beam_sketches.sketches.table.cells import fields_of

    if is_arrow(rows) and str(rows.type).startswith("struct") and not rows.null_count:
        titles = [field.name for field in rows.type]

        def arrow_column(name: str, _: bool) -> Any:
            if titles.count(name) > 1:
                raise InvalidUpdateError(f"several columns are named {name!r}; rename all but one")
            if name not in titles:
                raise _no_column(name, titles, None)
            return rows.field(name)

        return titles, arrow_column

    rows = rows.to_pylist() if is_arrow(rows) else rows
    records: list[Any] = rows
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

    def list_column(name: str, required: bool) -> Any:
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
