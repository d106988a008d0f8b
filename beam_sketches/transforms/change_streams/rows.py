"""Rows with gaps: columns whose value is not known, and is an error only if it is read."""

import base64
import hashlib
import uuid
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from itertools import chain
from typing import Any, TypeAlias

from beam_sketches.core.errors import InvalidUpdateError

Json: TypeAlias = Any
"""What a connector sent, whose type the parser does not check."""
Row = Mapping[str, object]

Gaps = dict[str, str | None]
"""For each column that was taken out of a row, why; None if Debezium sent its placeholder."""

_WORD = "__debezium_unavailable_value"
_BYTES = _WORD.encode()
_TEXTS = frozenset(
    [
        _WORD,
        base64.b64encode(_BYTES).decode(),
        _BYTES.hex(),
        f'{{"{_WORD}":"{_WORD}"}}',  # an hstore
    ]
)
_UUID = uuid.UUID(bytes=hashlib.md5(_BYTES, usedforsecurity=False).digest(), version=3)
_CONTAINERS = [{_WORD: _WORD}, list(_BYTES), [str(_UUID)], *([text] for text in _TEXTS)]


def is_placeholder(value: object) -> bool:
    """Whether this is what Debezium sends for a large value that an update left unchanged."""
    if isinstance(value, list | dict):
        return value in _CONTAINERS
    return isinstance(value, str) and value in _TEXTS


def unchanged(gaps: Gaps | None) -> set[str]:
    """The columns for which Debezium sent its placeholder."""
    return {name for name, why in (gaps or {}).items() if why is None}


def lack_placeholders(rows: Iterable[Row]) -> bool:
    values = list(chain.from_iterable([row.values() for row in rows]))
    try:
        return _TEXTS.isdisjoint(values)
    except TypeError:  # an array or a structure
        return not any(map(is_placeholder, values))


def without_placeholders(row: Row, before: Row | None) -> tuple[Row, Gaps | None]:
    """The row with each placeholder replaced from the old row, or else taken out."""
    try:
        if _TEXTS.isdisjoint(row.values()):
            return row, None
    except TypeError:  # an array or a structure
        pass
    known, gaps = dict(row), Gaps()
    for name, value in row.items():
        if is_placeholder(value):
            old = before and before.get(name)
            if old and not is_placeholder(old):  # padding is empty, and a large value is not
                known[name] = old
            else:
                del known[name]
                gaps[name] = None
    return known, gaps or None


class GappyRow(Mapping[str, object]):
    """What the user's functions see of a row with gaps."""

    def __init__(
        self, known: Row, gaps: Gaps, advice: str = "have the database log whole rows"
    ) -> None:
        self._known, self._gaps, self._advice = known, gaps, advice

    def __getitem__(self, name: str) -> object:
        if name not in self._gaps:
            return self._known[name]
        raise InvalidUpdateError(
            self._gaps[name]
            or f"the column {name!r} holds {_WORD}, Debezium's placeholder for a large value that "
            f"did not change, and no earlier value is known; {self._advice}"
        )

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._gaps

    def __iter__(self) -> Iterator[str]:
        return iter([*self._known, *self._gaps])

    def __len__(self) -> int:
        return len(self._known) + len(self._gaps)


class WatchedRow(dict[str, Json]):
    """A row that notes which of its columns are read."""

    def __init__(self, row: Row, read: set[str]) -> None:
        super().__init__(row)
        self._read = read

    def __getitem__(self, name: str) -> Json:
        self._read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Json = None) -> Json:
        self._read.add(name)
        return super().get(name, default)

    def __iter__(self) -> Iterator[str]:  # overriding this makes ``dict(row)`` get each item
        return super().__iter__()

    def items(self) -> ItemsView[str, Json]:  # type: ignore[override]
        return dict(self).items()

    def values(self) -> ValuesView[Json]:  # type: ignore[override]
        return dict(self).values()
