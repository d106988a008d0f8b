"""A *partial* is the updates of one key in one window, as bytes. Partials add up in a Total.

Runners keep partials in their state, so every release must read both forms:

- A list: the byte 1, the template's tag, and records as in ``core.wire.records``.
- A sketch, as SketchCoder writes it. It starts with the byte 0x95.

Updates stay a list until it is larger than their counters can be. So a partial is never larger
than its updates, and what is small can be answered exactly.
"""

from collections.abc import Iterable

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.weights import INT64_MIN
from beam_sketches.core.errors import CounterOverflowError, IncompatibleSketchError
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.linear import from_bytes
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import records

_LIST = b"\x01"
_FRAME_BYTES = 256
_UNJOINED_BYTES = 1 << 19


def list_header(template: AnySketch) -> bytes:
    return _LIST + algebra.tag_of(template)


def is_list(partial: bytes) -> bool:
    return partial.startswith(_LIST)


def partial_of(sketch: AnySketch) -> bytes:
    return algebra.to_transit(sketch)


def outgrown(template: AnySketch, lists: UpdateLists) -> list[int]:
    """The lists that take more bytes than their sketches would, at 9 bytes a counter at worst."""

    def limit(table_bytes: int) -> int:
        return table_bytes + table_bytes // 8 + _FRAME_BYTES

    least = limit(algebra.least_table_bytes(template))
    if len(lists.items.data) + len(lists.items) <= least:
        return []
    nbytes = lists.sums(lists.items.lengths + 1)
    return [
        i
        for i in np.flatnonzero(nbytes > least).tolist()
        if nbytes[i]
        > limit(algebra.table_bytes(template, algebra.as_batch(template, lists.one(i)[0])))
    ]


def collect(sums: list[AnySketch], sketch: AnySketch) -> None:
    """Add the sketch to the first of ``sums`` that can take it, or else append a copy."""
    for total in sums:
        try:
            total.merge(sketch)
        except (CounterOverflowError, IncompatibleSketchError):
            continue
        return
    sums.append(sketch.copy())


def total_of(sketches: list[AnySketch]) -> AnySketch:
    return sum(sketches[1:], sketches[0])


class Total:
    """The sum of one key's partials, in memory that does not grow with their number.

    What cannot be added, for an overflow or a difference in parameters, is kept apart. The step
    that answers reports it, since only that step has dead letters.
    """

    __slots__ = ("_header", "_limit", "_listed", "_records", "_sums", "_template")

    def __init__(self, template: AnySketch, partials: Iterable[bytes | AnySketch] = ()) -> None:
        self._template, self._header = template, list_header(template)
        self._records: list[bytes] = []
        self._sums: list[AnySketch] = []
        self._listed, self._limit = 0, _UNJOINED_BYTES
        for partial in partials:
            self.add(partial)

    @property
    def nbytes(self) -> int:
        return self._listed + (sum(x.nbytes for x in self._sums) if self._sums else 0)

    def add(self, partial: bytes | AnySketch) -> None:
        if not isinstance(partial, bytes):
            collect(self._sums, partial)
        elif partial.startswith(self._header):
            self._records.append(partial[len(self._header) :])
            self._listed += len(partial)
            if self._listed > self._limit:
                self._join()
        elif is_list(partial):
            raise IncompatibleSketchError(
                "the job's state was written for a sketch of another kind or with other "
                "parameters; restore them, and drain the job before you change them"
            )
        else:
            collect(self._sums, from_bytes(partial))

    def add_list(self, lists: UpdateLists, index: int) -> None:
        """Add one of the lists to the counters."""
        items, weights = lists.one(index)
        self.add_batch(algebra.as_batch(self._template, items), weights)

    def add_batch(self, batch: Batch, weights: Ints) -> None:
        """Add encoded items to the counters."""
        ours = [x for x in self._sums[-1:] if list_header(x) == self._header]
        for sketch in [*ours, None]:
            target = self._template.empty_like() if sketch is None else sketch
            try:
                algebra.add_batch(target, batch, weights)
            except CounterOverflowError:
                continue
            if sketch is None:
                self._sums.append(target)
            return
        if (half := len(weights) // 2) == 0:
            for weight in (weights >> 1, weights - (weights >> 1)):
                self.add_batch(batch, weight)
            return
        for span in (slice(half), slice(half, None)):
            items = picked(algebra.as_strings(batch), span)
            self.add_batch(algebra.as_batch(self._template, items), weights[span])

    def records(self) -> bytes | None:
        """The updates, with equal items not yet joined; or None if some are in counters."""
        return None if self._sums else b"".join(self._records)

    def partials(self) -> list[bytes]:
        """The sum in as few partials as can be: one, unless something is wrong."""
        self._join()
        if not self._sums:
            return [b"".join([self._header, *self._records])]
        return [partial_of(sketch) for sketch in self._sums]

    def sketches(self) -> list[AnySketch]:
        """The sum in as few new sketches as can be: one, unless something is wrong."""
        if self._sums:
            self._join()
            return [sketch.copy() for sketch in self._sums]
        total = Total(self._template)
        total.add_list(self._net(), 0)
        return total._sums

    def is_empty(self) -> bool:
        self._join()
        return not self._listed and all(map(algebra.is_empty, self._sums))

    def _net(self) -> UpdateLists:
        return records.read([b"".join(self._records)]).joined()

    def _join(self) -> None:
        if self._records:
            net, self._records = self._net(), []
            if self._sums or outgrown(self._template, net):
                self.add_list(net, 0)
            else:
                self._records = records.write(net)
            self._listed = sum(map(len, self._records))
            self._limit = max(2 * self._listed, _UNJOINED_BYTES)


def negated(template: AnySketch, partial: bytes) -> list[bytes]:
    total = Total(template, [partial])
    if (data := total.records()) is not None:
        lists = records.read([data])
        if lists.weights.min(initial=0) > INT64_MIN:
            opposite = UpdateLists(lists.items, frozen(-lists.weights), lists.bounds)
            return records.write(opposite, list_header(template))
    return [partial_of(-sketch) for sketch in total.sketches()]
