"""Rows with gaps: columns whose value is not known, and is an error only if it is read."""

import base64
import hashlib
import uuid
from collections.abc import Iterator, Mapping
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

    def __init__(self, known: Row, gaps: Gaps) -> None:
        self._known, self._gaps = known, gaps

    def __getitem__(self, name: str) -> object:
        if name not in self._gaps:
            return self._known[name]
        raise InvalidUpdateError(
            self._gaps[name]
            or f"the column {name!r} holds {_WORD}, Debezium's placeholder for a large value that "
            "did not change, and no earlier value is known; set REPLICA IDENTITY FULL on the table"
        )

    def __contains__(self, name: object) -> bool:
        return name in self._known or name in self._gaps

    def __iter__(self) -> Iterator[str]:
        return iter([*self._known, *self._gaps])

    def __len__(self) -> int:
        return len(self._known) + len(self._gaps)
