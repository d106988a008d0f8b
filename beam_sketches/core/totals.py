"""Add up the updates of one group, which arrive in parts.

A *partial* is some of a group's updates, as bytes. Runners keep partials in their state, so every
release must read all of their forms:

- A list: the byte 1, the template's tag, and records as in ``core.wire.records``.
- A sketch, as ``algebra.to_transit`` writes it. It starts with the byte 0x95.
- For a tuple of sketches: the byte 2, and a msgpack array with an array of partials for each.

Whether a sum is still a list, which can be answered exactly, is up to its sketch's Counters.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import msgpack
import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.weights import INT64_MIN
from beam_sketches.core.counters import most_listed
from beam_sketches.core.errors import (
    CorruptSketchError,
    CounterOverflowError,
    IncompatibleSketchError,
)
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.linear import conversion_obstacle, from_bytes
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.core.wire import records

Templates: TypeAlias = AnySketch | tuple[AnySketch, ...]
"""The empty sketch that partials are made for, or a tuple of these."""

Term: TypeAlias = bytes | AnySketch | tuple[Sequence["Term"], ...]
"""What a total can add: a partial or a sketch; for a tuple of sketches, some terms for each."""

_LIST, _TUPLE = b"\x01", b"\x02"
_UNREAD_BYTES = 1 << 19
_OTHER_TEMPLATE = (
    "the job's state was written for a sketch of another kind or with other parameters; restore "
    "them, and drain the job before you change them"
)


class Total:
    """The sum of one group's terms, in memory that does not grow with their number.

    Lists wait unread, as most groups are small and many lists are read faster together. What cannot
    be added, for an overflow or a difference in parameters, is kept in a sketch of its own. Only
    the step that answers can report that, since only it has dead letters.
    """

    __slots__ = ("_header", "_sums", "_unread", "_unread_bytes", "template")

    def __init__(self, template: AnySketch, terms: Iterable[Term] = ()) -> None:
        self.template, self._header = template, list_header(template)
        self._unread: list[bytes] = []
        self._unread_bytes = 0
        self._sums: list[AnySketch] = []
        for term in terms:
            self.add(term)

    @property
    def nbytes(self) -> int:
        return self._unread_bytes + (sum(x.nbytes for x in self._sums) if self._sums else 0)

    def takes(self, term: Term) -> bool:
        """False for a term that was made for another template, and cannot be read without it."""
        if isinstance(term, bytes):
            return term.startswith(self._header) or not term.startswith((_LIST, _TUPLE))
        return not isinstance(term, tuple)

    def add(self, term: Term) -> None:
        if isinstance(term, bytes) and term.startswith(self._header):
            self._unread.append(term[len(self._header) :])
            self._unread_bytes += len(term)
            if self._unread_bytes > _UNREAD_BYTES:
                self._read()
        elif isinstance(term, tuple) or not self.takes(term):
            raise IncompatibleSketchError(_OTHER_TEMPLATE)
        else:
            collect(self._sums, from_bytes(term) if isinstance(term, bytes) else term)

    def add_list(self, lists: UpdateLists, index: int) -> None:
        """Add one of the lists, which must be consolidated."""
        items, weights = lists.one(index)
        self.add_batch(algebra.as_batch(self.template, items), weights)

    def add_batch(self, batch: Batch, weights: Ints) -> None:
        """Add encoded items. More than a list may hold go straight to the counters."""
        ours = [x for x in self._sums[-1:] if list_header(x) == self._header]
        for sketch in [*ours, None]:
            target = self.template.empty_like() if sketch is None else sketch
            try:
                algebra.add_batch(target, batch, weights)
            except CounterOverflowError:
                continue
            if sketch is None:
                self._sums.append(target)
            return
        # Even a new sketch overflows, so halve the updates, or at last the weight of the one.
        if (half := len(weights) // 2) == 0:
            for weight in (weights >> 1, weights - (weights >> 1)):
                self.add_batch(batch, weight)
            return
        for span in (slice(half), slice(half, None)):
            items = picked(algebra.as_strings(batch), span)
            self.add_batch(algebra.as_batch(self.template, items), weights[span])

    def shrink(self) -> None:
        """Turn a list into counters early, if those take less memory."""
        for sketch in self._sums:
            algebra.shrink(sketch)

    def records(self) -> bytes | None:
        """All updates as records, not yet consolidated; or None if some are in counters."""
        if not self._sums:
            return b"".join(self._unread)
        [sketch, *apart] = self._sums
        if apart or list_header(sketch) != self._header:
            return None
        listed = algebra.updates_of(sketch)
        return None if listed is None else b"".join([*records.write(listed), *self._unread])

    def partials(self) -> list[bytes]:
        """The sum in as few partials as can be: one, unless something is wrong."""
        if (data := self.records()) is not None:
            listed = records.read([data]).consolidated()
            if not outgrown(self.template, listed):
                return records.write(listed, self._header)
            self._unread, self._unread_bytes, self._sums = [], 0, []
            self.add_list(listed, 0)
        self._read()
        return list(map(algebra.to_transit, self._sums))

    def sketches(self) -> list[AnySketch]:
        """The sum in as few new sketches as can be: one, unless something is wrong."""
        self._read()
        return [sketch.copy() for sketch in self._sums] or [self.template.empty_like()]

    def sketch(self) -> AnySketch:
        """The sum as a new sketch. Raises if its terms overflow or differ in their parameters."""
        first, *apart = self.sketches()
        return sum(apart, first)

    def is_empty(self) -> bool:
        self._read()
        return all(map(algebra.is_empty, self._sums))

    def _read(self) -> None:
        Total.read_together([self])

    @staticmethod
    def read_together(totals: Sequence["Total"]) -> None:
        """Add each total's waiting lists to its sketch, with one call of the kernels for all."""
        if waiting := [total for total in totals if total._unread]:
            lists = records.read([b"".join(total._unread) for total in waiting]).consolidated()
            for index, total in enumerate(waiting):
                total.add_list(lists, index)
                total._unread, total._unread_bytes = [], 0


class TupleTotal:
    """A Total for each of several sketches, which travel together."""

    __slots__ = ("totals",)

    def __init__(self, templates: tuple[AnySketch, ...], terms: Iterable[Term] = ()) -> None:
        self.totals = list(map(Total, templates))
        for term in terms:
            self.add(term)

    @property
    def nbytes(self) -> int:
        return sum(total.nbytes for total in self.totals)

    def add(self, term: Term) -> None:
        parts = _parts_of(term)
        if len(parts) != len(self.totals) or not all(
            total.takes(x) for total, part in zip(self.totals, parts, strict=True) for x in part
        ):
            raise IncompatibleSketchError(_OTHER_TEMPLATE)
        for total, part in zip(self.totals, parts, strict=True):
            for inner in part:
                total.add(inner)

    def partials(self) -> list[bytes]:
        return [tuple_partial([total.partials() for total in self.totals])]

    def sketches(self) -> list[Term]:
        """One term, with new sketches."""
        return [tuple(total.sketches() for total in self.totals)]

    def is_empty(self) -> bool:
        return all(total.is_empty() for total in self.totals)


AnyTotal: TypeAlias = Total | TupleTotal


def total_for(templates: Templates, terms: Iterable[Term] = ()) -> AnyTotal:
    return TupleTotal(templates, terms) if isinstance(templates, tuple) else Total(templates, terms)


def tuple_partial(parts: Sequence[Sequence[bytes]]) -> bytes:
    """From some partials for each sketch of a tuple."""
    return _TUPLE + bytes(msgpack.packb(parts))


def _parts_of(term: Term) -> Sequence[Sequence[Term]]:
    if not isinstance(term, bytes) or not term.startswith(_TUPLE):
        return term if isinstance(term, tuple) else ()
    try:
        return list(msgpack.unpackb(memoryview(term)[1:]))
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise CorruptSketchError("a tuple of partial sketches is damaged") from error


def list_header(template: AnySketch) -> bytes:
    return _LIST + algebra.tag_of(template)


def empty_partial(templates: Templates) -> bytes:
    if isinstance(templates, tuple):
        return tuple_partial([[] for _ in templates])
    return list_header(templates)


def is_list(partial: bytes) -> bool:
    return partial.startswith(_LIST)


def opened(partial: bytes) -> Term:
    """With its counters unpacked, for a partial that is added to several totals."""
    if partial.startswith(_TUPLE):
        return tuple(
            [opened(x) for x in part if isinstance(x, bytes)] for part in _parts_of(partial)
        )
    term: Term = partial if is_list(partial) else from_bytes(partial)
    return term


def outgrown(template: AnySketch, lists: UpdateLists) -> list[int]:
    """Those of the lists that a sketch like the template would turn into counters."""
    least = most_listed(algebra.least_table_bytes(template))
    if len(lists.items.data) + len(lists.items) <= least:
        return []
    nbytes = lists.sums(lists.items.lengths + 1)
    large = np.flatnonzero(nbytes > least).tolist()
    batches = (algebra.as_batch(template, lists.one(i)[0]) for i in large)
    tables = (algebra.table_bytes(template, batch) for batch in batches)
    return [i for i, table in zip(large, tables, strict=True) if nbytes[i] > most_listed(table)]


def collect(sums: list[AnySketch], sketch: AnySketch) -> None:
    """Add the sketch to the first of ``sums`` that can take it, or else append a copy."""
    for total in sums:
        try:
            total.merge(sketch)
        except (CounterOverflowError, IncompatibleSketchError):
            continue
        return
    sums.append(sketch.copy())


def negated(template: AnySketch, partial: bytes) -> list[bytes]:
    total = Total(template, [partial])
    if (data := total.records()) is not None:
        lists = records.read([data])
        if lists.weights.min(initial=0) > INT64_MIN:
            opposite = UpdateLists(lists.items, frozen(-lists.weights), lists.bounds)
            return records.write(opposite, list_header(template))
    return [algebra.to_transit(-sketch) for sketch in total.sketches()]


def templates_to_bytes(templates: Templates) -> bytes:
    """Equal for equal templates. Runners keep these in state, beside the partials."""
    if isinstance(templates, tuple):
        return tuple_partial([[algebra.empty_transit(x)] for x in templates])
    return algebra.empty_transit(templates)


def templates_from_bytes(data: bytes) -> Templates:
    if data.startswith(_TUPLE):
        return tuple(from_bytes(x) for [x] in _parts_of(data) if isinstance(x, bytes))
    template: AnySketch = from_bytes(data)
    return template


def described(templates: Templates) -> str:
    """How the templates are made, for messages."""
    return ", ".join(map(algebra.constructor_call, _each(templates)))


def obstacle(old: Templates, new: Templates) -> str | None:
    """Why ``converted`` would refuse, or None."""
    if isinstance(old, tuple) != isinstance(new, tuple) or len(_each(old)) != len(_each(new)):
        return "the measures differ"
    return next(filter(None, map(conversion_obstacle, _each(old), _each(new))), None)


def converted(term: Term, old: Templates, new: Templates) -> list[bytes]:
    """Partials for ``new`` with the data of a term for ``old``. Lists stay lists."""
    if isinstance(old, tuple) and isinstance(new, tuple):
        parts = zip(_parts_of(term), old, new, strict=True)
        return [tuple_partial([[y for x in p for y in converted(x, a, b)] for p, a, b in parts])]
    if isinstance(old, tuple) or isinstance(new, tuple):
        raise IncompatibleSketchError(_OTHER_TEMPLATE)
    return Total(new, (x.converted_to(new) for x in Total(old, [term]).sketches())).partials()


def _each(templates: Templates) -> tuple[AnySketch, ...]:
    return templates if isinstance(templates, tuple) else (templates,)
