"""Measuring a sparse vector with a bitmasked expander, and recovering it.

This is §4.1 of Cheraghchi and Ribeiro, "Simple Codes and Sparse Recovery with Fast Decoding". A
cell holds the sum of its items' weights and, for each bit, the sum over the items with that bit
set. A round picks the layer with the most non-zero sums, reads an item from every cell that looks
as if it held only one, and subtracts those.

Say t items are left and that layer has L non-zero sums. A cell with two items never looks like one,
so a false reading takes three, and the round leaves at most 2(t - L) items. Some layer loses at
most LOSS * t cells, so L >= (1 - 2 * LOSS) * t, and at most 4 * LOSS * t items are left. The paper
has 5 for that 4, and asks for a loss under 1/10, where 1/5 does here.

Weights are integers modulo ``modulus``, for which 0 stands for 2**64.
"""

import math
import random
from collections.abc import Callable

import numpy as np

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints, Words, frozen, i64, kernel, u64
from beam_sketches.grouptesting.expanders import LOSS, Expander

LayerReader = Callable[[Ints, int], Ints]
"""``read(layers, planes)``: a new array with the first ``planes`` counters of each cell there."""

Vector = tuple[Words, Ints]
"""Items in rising order, and their weights, none zero."""

_CELLS_AT_ONCE = 1 << 19
_SAMPLED_LAYERS = 4
_CHECKED_LAYERS = 30


def measure(
    graph: Expander, table: Ints, layers: Ints, items: Words, weights: Ints, modulus: int
) -> None:
    """Add the items to ``table``, which has those layers, and one counter or more of each cell."""
    weights = weights % modulus if modulus else weights
    step = min(len(items), _CELLS_AT_ONCE >> 4) or 1
    depth = _CELLS_AT_ONCE // step  # many items to few layers, which then stay in cache
    for start in range(0, len(items), step):
        block, amounts = frozen(items[start : start + step]), frozen(weights[start : start + step])
        for top in range(0, len(layers), depth):
            cells = graph.cells(block, layers[top : top + depth])
            _add(table[top : top + depth], cells, block, amounts, modulus)


@kernel
def _add(table: Ints, cells: Ints, items: Words, weights: Ints, modulus: int) -> None:
    for layer in range(len(cells)):
        for i in range(len(items)):
            cell, item, weight = table[layer, cells[layer, i]], items[i], weights[i]
            total = cell[0] + weight
            cell[0] = total - modulus if total >= modulus else total
            sums = cell[1:]
            for bit in range(len(sums)):
                total = sums[bit] + (weight & -i64((item >> u64(bit)) & u64(1)))
                sums[bit] = total - modulus if total >= modulus else total


def table_reader(table: Ints) -> LayerReader:
    return lambda layers, planes: np.ascontiguousarray(table[layers, :, :planes], dtype=np.int64)


def recover(graph: Expander, read: LayerReader, modulus: int, randomized: bool) -> Vector | None:
    """The vector of at most ``graph.k`` items that has these measurements, if there is one.

    If ``randomized``, each round looks at a few layers, and the answer is checked on
    _CHECKED_LAYERS. The difference of two such vectors vanishes in a layer only if each of its
    cells has four items, and so in at most 2 * LOSS of the layers: a wrong answer passes with
    probability at most 0.4**30, about 1e-12. If that attempt fails, all the layers decide.
    """
    if not isinstance(randomized, bool | np.bool_):
        raise InvalidParameterError(f"randomized must be True or False, not {brief(randomized)}")
    if randomized and (found := _attempt(graph, read, modulus, random.Random())) is not None:
        return found
    return _attempt(graph, read, modulus, None)


def _attempt(
    graph: Expander, read: LayerReader, modulus: int, coins: random.Random | None
) -> Vector | None:
    """One run of the decoder: on layers drawn with ``coins``, or on all if that is None."""
    items, weights = np.empty(0, dtype=np.uint64), np.empty(0, dtype=np.int64)

    def chosen(count: int) -> Ints:
        if coins is None or count >= graph.layers:
            return np.arange(graph.layers)
        return np.array(coins.sample(range(graph.layers), count))

    def residual(layers: Ints, planes: int) -> Ints:
        table = read(layers, planes)
        measure(graph, table, layers, items, -weights, modulus)
        return table

    planes = 1 + graph.bits
    for _ in range(1 + math.ceil(math.log(graph.k) / -math.log(4 * LOSS))):
        layers = chosen(_SAMPLED_LAYERS)
        counts = np.count_nonzero(residual(layers, 1)[:, :, 0], axis=1)
        if counts.max() > graph.k:
            return None
        if not counts.any():
            break
        best = layers[[counts.argmax()]]
        more, amounts = _lone_items(graph, residual(best, planes)[0], best)
        items, weights = _summed(np.append(items, more), np.append(weights, amounts), modulus)
    if len(items) > graph.k:
        return None
    layers, step = chosen(_CHECKED_LAYERS), max(_CELLS_AT_ONCE // (graph.width * planes), 1)
    if any(residual(layers[at : at + step], planes).any() for at in range(0, len(layers), step)):
        return None
    return items, weights


def _lone_items(graph: Expander, cells: Ints, layer: Ints) -> Vector:
    """The items that seem to be alone in a cell of this layer, and their weights.

    In such a cell each bit's sum is either zero or the cell's whole sum, which spells the item. The
    item must also hash to that cell.
    """
    places = np.flatnonzero(cells[:, 0])
    weights, sums = cells[places, 0], cells[places, 1:]
    ones = sums == weights[:, None]
    items = (ones.astype(np.uint64) << np.arange(graph.bits, dtype=np.uint64)).sum(axis=1)
    lone = (ones | (sums == 0)).all(axis=1) & (items <= np.uint64(graph.n - 1))
    lone &= graph.cells(items, layer)[0] == places
    return items[lone], weights[lone]


def _summed(items: Words, weights: Ints, modulus: int) -> Vector:
    """Consolidate the items. None comes more than twice, so residues add without overflow."""
    distinct, places = np.unique(items, return_inverse=True)
    totals = np.zeros(len(distinct), dtype=np.int64)
    np.add.at(totals, places, weights)
    if modulus:
        totals %= modulus
    return distinct[totals != 0], totals[totals != 0]
