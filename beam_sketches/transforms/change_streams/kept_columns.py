"""Which columns of a row a shard keeps beside its entry.

An update can have a placeholder for a large value that it left unchanged, and the value must then
come from the row before. So a shard keeps the columns that are read and that could be large.
Functions do not say what they read. That is taken from the names in their code, and from watching
them read some rows. Should a column be missed, its placeholder is an error, never a wrong value.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from numbers import Number
from operator import itemgetter
from types import CodeType
from uuid import UUID

from beam_sketches.core.fields import Field, RowFunction, columns_read
from beam_sketches.transforms.change_streams.rows import Row, WatchedRow
from beam_sketches.transforms.change_streams.updates import View

_NEVER_LARGE = Number, date, time, timedelta, UUID
_WATCH_FIRST, _WATCH_EVERY = 256, 128
_MOST_SHARED = 4096


class KeptColumns:
    def __init__(self, view: View, key: Field) -> None:
        fields = [field for field in view.fields.values() if field is not None]
        self._functions: list[RowFunction] = [field for field in fields if callable(field)]
        if view.fields["value"] is None:
            self._functions.append(dict)
        self.read = set(columns_read(*(x for x in fields if not callable(x))) or ())
        """The columns that are known to be read."""
        for function in self._functions:
            self.read.update(_texts_in(getattr(function, "__code__", None)))
        self._left_out = set(columns_read(key) or ())
        self._names: list[str] = []
        self._get: RowFunction | None = None
        self._rows = self._width = 0
        self._shared: dict[object, Row] = {}
        """Rows with equal values share one dict, which is then stored once."""

    def of(self, row: Row) -> Row | None:
        self._rows = count = self._rows + 1
        if count < _WATCH_FIRST or not count % _WATCH_EVERY or len(row) != self._width:
            self._watch(row)
        if self._get is None:
            return None
        try:
            return self._shared[self._get(row)]
        except (KeyError, TypeError):  # new values, a list, or a column that was renamed
            return self._share(row)

    def of_each(self, rows: Sequence[Row]) -> list[Row | None]:
        if self._rows < _WATCH_FIRST or set(map(len, rows)) != {self._width}:
            return list(map(self.of, rows))
        for row in rows[::_WATCH_EVERY]:
            self._watch(row)
        if self._get is None:
            return [None] * len(rows)
        try:
            return list(map(self._shared.__getitem__, map(self._get, rows)))
        except (KeyError, TypeError):
            return list(map(self.of, rows))

    def _share(self, row: Row) -> Row | None:
        if not all(name in row for name in self._names):
            self._watch(row)
        if self._get is None:
            return None
        kept = {name: row[name] for name in self._names}
        if len(self._shared) >= _MOST_SHARED:
            self._shared.clear()
        with suppress(TypeError):
            self._shared[self._get(row)] = kept
        return kept

    def _watch(self, row: Row) -> None:
        watched = WatchedRow(row, self.read)
        for function in self._functions:
            with suppress(Exception):  # as when where= would have kept the row from it
                if function(watched) is watched:
                    self.read.update(row)
        self._left_out.update(x for x in self.read if isinstance(row.get(x), _NEVER_LARGE))
        names = [name for name in row if name in self.read and name not in self._left_out]
        if names != self._names:
            self._names, self._shared = names, {}
            self._get = itemgetter(*names) if names else None
        self._width = len(row)


def _texts_in(constant: object) -> Iterator[str]:
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType | tuple):
        for part in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _texts_in(part)
