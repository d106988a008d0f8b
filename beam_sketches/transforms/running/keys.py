"""Keys are bytes from the fold to the answer, since one value of state holds many."""

from collections.abc import Hashable

import apache_beam as beam
from apache_beam.coders import coders

from beam_sketches.transforms.folding import groups
from beam_sketches.transforms.hints import Element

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


class Keys:
    """A key of built-in types has the same bytes under any type hint, so that may change.

    A row, or a class with a coder of its own, has bytes only through its hint.
    """

    def __init__(self, hint: object) -> None:
        coder = beam.coders.registry.get_coder(hint)
        self._coder = [coder] if groups.is_portable(hint) and not _is_built_in(coder) else []

    def to_bytes(self, key: Hashable) -> bytes:
        return groups.key_to_bytes(key, *self._coder)

    def restore(self, key: bytes, sketches: Element) -> tuple[Element, Element]:
        return groups.key_from_bytes(key, *self._coder), sketches


def _is_built_in(coder: beam.coders.Coder) -> bool:
    return isinstance(coder, _BUILT_IN) and all(map(_is_built_in, coder._get_component_coders()))
