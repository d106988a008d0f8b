"""How sketches cross a shuffle."""

import apache_beam as beam

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.linear import LinearSketch, from_bytes


class SketchCoder(beam.coders.Coder):
    """The coder of every sketch class. Importing this package registers it."""

    def encode(self, value: AnySketch) -> bytes:
        return algebra.to_transit(value)

    def decode(self, encoded: bytes) -> AnySketch:
        sketch: AnySketch = from_bytes(encoded)
        return sketch

    def is_deterministic(self) -> bool:
        return False  # a small sketch travels as its updates, in the order they came

    def estimate_size(self, value: AnySketch) -> int:
        return value.nbytes + 128  # Beam would encode the whole sketch to learn this

    def to_type_hint(self) -> type:
        return LinearSketch


def _register(cls: type[AnySketch]) -> None:
    beam.coders.registry.register_coder(cls, SketchCoder)  # Beam looks up the exact class
    for subclass in cls.__subclasses__():
        _register(subclass)


_register(LinearSketch)
