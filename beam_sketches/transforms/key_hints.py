"""Which form of ``core.group_keys`` a transform's keys take, given Beam's type hint for them."""

from collections.abc import Hashable, Iterable
from typing import Any

import apache_beam as beam
from apache_beam.coders import coders

from beam_sketches.core import group_keys

_BUILT_IN = (
    coders.BooleanCoder,
    coders.BytesCoder,
    coders.FloatCoder,
    coders.NullableCoder,
    coders.StrUtf8Coder,
    coders.TupleCoder,
    coders.TupleSequenceCoder,
    coders.VarIntCoder,
)


class HintedKeys:
    """The keys of one transform. With ``of_fields`` they are read from rows, by ``group_by``."""

    def __init__(self, hint: object, *, of_fields: bool = False) -> None:
        coder = beam.coders.registry.get_coder(hint)
        self.hint, self._of_fields = hint, of_fields
        self._has_bytes = bool(coder.is_deterministic())
        # A key of built-in types has the same bytes in state under any hint, so an update may
        # change the hint. A row, or a class with a coder of its own, has bytes only through it.
        self._coder = coder if self._has_bytes and not _is_built_in(coder) else None

    @property
    def shuffled_hint(self) -> object:
        """The hint of what ``shuffled`` gives. Where it can, it keeps the keys' own coder."""
        return _portable_hint(self.hint)

    def canonical(self, key: object) -> Hashable:
        return group_keys.of_field(key) if self._of_fields else group_keys.canonical(key)

    def shuffled(self, keys: Iterable[Hashable]) -> Iterable[Hashable]:
        """Canonical keys, in the form in which they cross a shuffle."""
        return map(group_keys.restored if self._has_bytes else group_keys.portable, keys)

    def to_bytes(self, key: object) -> bytes:
        return group_keys.to_bytes(self.canonical(key), self._coder)

    def from_bytes(self, data: bytes) -> Hashable:
        return group_keys.from_bytes(data, self._coder)


def _is_built_in(coder: beam.coders.Coder) -> bool:
    return isinstance(coder, _BUILT_IN) and all(map(_is_built_in, coder._get_component_coders()))


def _portable_hint(hint: object) -> object:
    constraints = getattr(hint, "_inner_types", None)
    inner = list(constraints()) if constraints else getattr(hint, "__annotations__", {}).values()
    marked = isinstance(hint, type) and group_keys.needs_marking(hint)
    changes = marked or any(_portable_hint(x) is not x for x in inner if x is not hint)
    return Any if changes and not beam.coders.registry.get_coder(hint).is_deterministic() else hint
