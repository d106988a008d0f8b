"""The table of each kind as ``converted_to`` sees it. docs/format/sketches.md fixes all of it."""

from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.conversion import HashedRows, TableLayout, table_layout
from beam_sketches.core.jit import Ints
from beam_sketches.sketches.quantile.relative import RelativeScheme
from beam_sketches.sketches.quantile.scheme import ROWS, QuantileScheme
from beam_sketches.sketches.quantile.subset_sums import SubsetSumScheme


def _decoded(codec: ValueCodec, codes: Ints) -> list[object]:
    return [codec.decode(code) for code in codes.tolist()]


@table_layout.register
def _quantile(scheme: QuantileScheme, key_bytes: int) -> TableLayout:
    top = HashedRows("the top level", 1, 1 << scheme.top_bits)
    if rows := ROWS * len(scheme.salts):
        return TableLayout([top, HashedRows("levels", rows, 1 << scheme.width_bits, masked=True)])
    return TableLayout([top], tallied=lambda positions: _decoded(scheme.codec, positions))


@table_layout.register
def _subset_sums(scheme: SubsetSumScheme, key_bytes: int) -> TableLayout:
    # Salts are numbered through the levels, so any other shape draws other subsets.
    width = 1 << scheme.width_bits
    return TableLayout(
        [HashedRows("subsets", scheme.size // width, width)],
        ("universe_bits", "width_bits", *(["means"] if scheme.levels > 1 else [])),
        None if scheme.levels else lambda positions: _decoded(scheme.codec, positions),
    )


@table_layout.register
def _relative(scheme: RelativeScheme, key_bytes: int) -> TableLayout:
    # Values round to the nearest step, so the edge between two coarse steps is the middle of a
    # fine one, whose counter cannot be split. Small integers are not rounded at all.
    kind, low, high = scheme.codec.quick
    exact = kind is int and max(-low, high) <= 1 << scheme.precision
    return TableLayout(
        [HashedRows("steps", 1, scheme.size)],
        ("precision",),
        (lambda positions: _decoded(scheme.codec, scheme.codes_at(positions))) if exact else None,
        widens=True,
        advice="rounding twice is not rounding once, so build it again from the data",
    )
