"""A sketch as the cell of a table: bytes that ``from_bytes`` opens, in which a list stays a list.

``to_bytes`` always stores counters. A list of updates is smaller, is quicker to add to others, and
is answered exactly. Its bytes are not canonical, and they show the items themselves.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.keys import KeyCodec
from beam_sketches.core.counters import Log
from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import from_bytes
from beam_sketches.core.totals import Total, list_header, outgrown
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import columns, frame, records

_MANY_UPDATES = 1 << 15
_SAMPLE = 1024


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


def add_cells(cells: Keys, groups: Ints, total_of: Callable[[AnySketch, int], Total]) -> None:
    """Add cell ``i`` to ``total_of(its template, groups[i])``. Raises CorruptSketchError."""
    while len(cells):
        first = _cell_at(cells, 0)
        template, start = from_bytes(first).empty_like(), frame.before_body(frame.read(first)[0])
        listed = columns.read_lists(cells, start, _item_width(template))
        singly = listed.sizes == columns.NOT_A_LIST
        if not keeps_lists(template):
            singly |= listed.sizes >= 0
        elif (listed.sizes >= 0).any():
            _add_lists(template, listed, groups, total_of)
        others = listed.sizes == columns.OTHER_HEADER
        if others[0]:  # another writer spelled the header in a longer form
            others[0], singly[0] = False, True
        for place in np.flatnonzero(singly).tolist():
            total_of(template, int(groups[place])).add(from_bytes(_cell_at(cells, place)))
        starts, ends = frozen(cells.starts[others]), frozen(cells.ends[others])
        cells, groups = Keys(cells.data, starts, ends, cells.longest), groups[others]


def _add_lists(
    template: AnySketch,
    listed: columns.ListedCells,
    groups: Ints,
    total_of: Callable[[AnySketch, int], Total],
) -> None:
    try:
        batch = algebra.codec_of(template).unpack(listed.data.data, listed.lengths.data)  # type: ignore[arg-type]
    except ValueError as error:
        raise CorruptSketchError(f"a sketch's list of updates is damaged: {error}") from error
    chosen = listed.sizes >= 0
    groups = groups[chosen]
    low = int(groups.min())
    present = np.bincount(groups - low) > 0
    owners = np.repeat((present.cumsum() - 1)[groups - low], listed.sizes[chosen])
    totals = [total_of(template, x) for x in (np.flatnonzero(present) + low).tolist()]
    if len(totals) == 1 and len(owners) > _MANY_UPDATES and _mostly_distinct(batch, listed.weights):
        totals[0].add_batch(batch, listed.weights)
        return
    lists = UpdateLists.net(algebra.as_strings(batch), listed.weights, owners, len(totals))
    long = np.flatnonzero(lists.sizes() > _MANY_UPDATES).tolist()
    for index in long:
        totals[index].add_list(lists, index)
    partials = records.write(lists.emptied(long), list_header(template))
    for total, partial in zip(totals, partials, strict=True):
        total.add(partial)


def _mostly_distinct(batch: Batch, weights: Ints) -> bool:
    """Whether nothing is deleted and a sample has almost no repeats: no use in consolidating."""
    if not isinstance(batch, np.ndarray) or weights.min() < 0:
        return False
    sample = batch[:: len(batch) // _SAMPLE]
    return len(np.unique(sample)) >= len(sample) - 2


def _cell_at(cells: Keys, place: int) -> bytes:
    return cells.data[cells.starts[place] : cells.ends[place]].tobytes()


def _item_width(template: AnySketch) -> int:
    codec = algebra.codec_of(template)
    if isinstance(codec, KeyCodec):
        return codec.longest if codec.shortest == codec.longest else 0
    return 8
