"""The table of each kind as ``converted_to`` sees it. docs/format/sketches.md fixes all of it."""

import itertools

from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.conversion import Block, Layout, layout
from beam_sketches.core.jit import Ints
from beam_sketches.sketches import census
from beam_sketches.sketches.distinct import DistinctScheme
from beam_sketches.sketches.expander import ExpanderScheme
from beam_sketches.sketches.heavy_changes.scheme import KEY_GROUPS, ROOT_GROUPS, ChangeScheme
from beam_sketches.sketches.heavy_hitters.for_all import ForAllScheme
from beam_sketches.sketches.heavy_hitters.scheme import PREFIX_ROWS, SYMBOLS, HeavyScheme
from beam_sketches.sketches.quantile.relative import RelativeScheme
from beam_sketches.sketches.quantile.scheme import ROWS, QuantileScheme
from beam_sketches.sketches.quantile.subset_sums import SubsetSumScheme
from beam_sketches.sketches.sparse.scheme import SparseScheme
from beam_sketches.sketches.table.sketch import TableScheme


@layout.register
def _sparse(scheme: SparseScheme, key_bytes: int) -> Layout:
    shape, cells = (scheme.rows, scheme.width), scheme.integers
    tally = scheme.counters_for(0) - 3 * cells  # the counts, the checks and one limb
    planes = (scheme.counters_for(key_bytes) - tally) // cells
    sums = [Block(f"sums {plane}", *shape) for plane in range(1, planes)]
    return Layout(
        [Block("cells", *shape), Block("census", 1, tally), *sums],
        advice="recover() its keys and update the template with them",
    )


@layout.register
def _table(scheme: TableScheme, key_bytes: int) -> Layout:
    return Layout(_sparse(scheme, key_bytes).blocks, ("key", "columns", "ignore", "parse_text"))


@layout.register
def _distinct(scheme: DistinctScheme, key_bytes: int) -> Layout:
    levels = Block("levels", census.LEVELS, scheme.buckets)
    return Layout([Block("guards", 1, scheme.integers), levels])


@layout.register
def _heavy_hitters(scheme: HeavyScheme, key_bytes: int) -> Layout:
    width, lengths = scheme.width, range(2, key_bytes + 1)
    prefixes = [Block(f"prefixes of {length} bytes", PREFIX_ROWS, width) for length in lengths]
    return Layout(
        [Block("whole keys", scheme.key_rows, width), Block("first bytes", 1, SYMBOLS), *prefixes]
    )


@layout.register
def _heavy_changes(scheme: ChangeScheme, key_bytes: int) -> Layout:
    width, trees = scheme.width, range(scheme.trees)
    roots = [Block(f"tree {tree}", 3 * ROOT_GROUPS, width) for tree in trees]
    paths = [
        Block(f"byte {i} of tree {tree}", 3, width) for i in range(key_bytes) for tree in trees
    ]
    return Layout([Block("whole keys", 3 * KEY_GROUPS, width), *roots, *paths], ("root_bits",))


@layout.register
def _for_all(scheme: ForAllScheme, key_bytes: int) -> Layout:
    rows = scheme.designs[0].num_tests // scheme.tree_width
    blocks = [
        Block(f"a prefix tree of {rows} rows", rows, scheme.tree_width),
        Block("the sieve", scheme.sieve_rows, scheme.sieve_width),
    ]
    if scheme.estimates:
        base = scheme.code_width
        name = f"a code of {_digits(base, 1 << scheme.universe_bits)} digits in base {base}"
        blocks.append(Block(name, scheme.code_rows, base))
    return Layout(blocks)


@layout.register
def _expander(scheme: ExpanderScheme, key_bytes: int) -> Layout:
    graph = scheme.graph
    name = f"an explicit graph in base {graph.alphabet}" if graph.powers else "a sampled graph"
    if graph.powers > 1:
        exponent = next(h for h in itertools.count(1) if h**graph.powers >= graph.k)
        terms = _digits(graph.alphabet, graph.n)
        name += f" with {terms} terms and {graph.powers} powers of {exponent}"
    return Layout(
        [Block(name, *graph.shape)], advice="recover() its keys and update the template with them"
    )


def _digits(base: int, n: int) -> int:
    return next(digits for digits in itertools.count(1) if base**digits >= n)


def _decoded(codec: ValueCodec, codes: Ints) -> list[object]:
    return [codec.decode(code) for code in codes.tolist()]


@layout.register
def _quantile(scheme: QuantileScheme, key_bytes: int) -> Layout:
    top = Block("the top level", 1, 1 << scheme.top_bits)
    if rows := ROWS * len(scheme.salts):
        return Layout([top, Block("levels", rows, 1 << scheme.width_bits, masked=True)])
    return Layout([top], tallied=lambda positions: _decoded(scheme.codec, positions))


@layout.register
def _subset_sums(scheme: SubsetSumScheme, key_bytes: int) -> Layout:
    # Salts are numbered through the levels, so any other shape draws other subsets.
    width = 1 << scheme.width_bits
    return Layout(
        [Block("subsets", scheme.size // width, width)],
        ("universe_bits", "width_bits", *(["means"] if scheme.levels > 1 else [])),
        None if scheme.levels else lambda positions: _decoded(scheme.codec, positions),
    )


@layout.register
def _relative(scheme: RelativeScheme, key_bytes: int) -> Layout:
    # Values round to the nearest step, so the edge between two coarse steps is the middle of a
    # fine one, whose counter cannot be split. Small integers are not rounded at all.
    kind, low, high = scheme.codec.quick
    exact = kind is int and max(-low, high) <= 1 << scheme.precision
    return Layout(
        [Block("steps", 1, scheme.size)],
        ("precision",),
        (lambda positions: _decoded(scheme.codec, scheme.codes_at(positions))) if exact else None,
        widens=True,
        advice="rounding twice is not rounding once, so build it again from the data",
    )
