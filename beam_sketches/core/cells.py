"""A sketch as the cell of a table: bytes that ``from_bytes`` opens, in which a list stays a list.

``to_bytes`` always stores counters. A list of updates is smaller, is quicker to add to others, and
is answered exactly. Its bytes are not canonical, and they show the items themselves.
"""

from itertools import pairwise

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.counters import Log
from beam_sketches.core.totals import outgrown
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import frame


def to_cell(sketch: AnySketch) -> bytes:
    if keeps_lists(sketch) and (listed := algebra.updates_of(sketch)) is not None:
        listed = listed.consolidated()
        if not outgrown(sketch, listed):
            return lists_to_cells(sketch, listed)[0]
    return algebra.to_transit(sketch)


def keeps_lists(template: AnySketch) -> bool:
    """False if weights count modulo a number, which the sums in a list would not respect."""
    return not template._scheme.characteristic


def lists_to_cells(template: AnySketch, lists: UpdateLists) -> list[bytes]:
    """A cell for each list. The template ``keeps_lists``, and no list's weights overflow."""
    items, weights = picked(lists.items, slice(None)), lists.weights
    batch = algebra.as_batch(template, items)
    if isinstance(batch, np.ndarray):  # sorted values compress better
        order = lists.in_order_of(batch)
        batch, weights = batch[order], weights[order]
    data, lengths = algebra.codec_of(template).pack(batch)
    amounts, head = weights.tobytes(), frame.read(algebra.empty_transit(template))[0]
    offsets = np.concatenate([[0], np.cumsum(items.lengths)])[lists.bounds].tolist()
    spans = zip(pairwise(lists.bounds.tolist()), pairwise(offsets), strict=True)
    return [
        frame.write_log(head, Log(data[x:y], lengths[2 * a : 2 * b], amounts[8 * a : 8 * b]))
        for (a, b), (x, y) in spans
    ]
