"""Fold each bundle into partials before anything is shuffled.

An element is put in a buffer and not looked at. A full buffer becomes columns, and these are
checked, grouped and encoded. A CombineFn would cost more for each element, and streaming runners
do not run one before the shuffle at all.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils import windowed_value
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.codecs.codec import packed
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.group_keys import GLOBAL_KEY, canonical
from beam_sketches.core.totals import Templates
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.folding import reading
from beam_sketches.transforms.folding.budget import Budget, Share, size_of
from beam_sketches.transforms.folding.elements import InputFormat, pair
from beam_sketches.transforms.folding.holding import GROUP_BYTES, AnyHolding, Parts
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.folding.lists import UPDATE_BYTES
from beam_sketches.transforms.folding.slots import Slots
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.windows import Output, as_they_are

Route = Callable[[Parts[bytes]], Iterable[tuple[object, int]]]
"""From a bundle's partials to the outputs, each with its timestamp in microseconds."""

_BUFFER = 8192
_STRIDE = 1024  # one element in so many is measured
_UNSTAMPED = GlobalWindows.windowed_value(None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    format: InputFormat
    slots: Slots
    holding: Callable[[], AnyHolding]
    budget: Budget
    failures: Failures
    template: Templates

    route: Route | None = None
    """With none, the outputs are ``(key, partial)``."""

    earliest: bool = False
    """Whether a partial has the earliest timestamp in it, and not the latest."""

    apart: bool = False
    """Whether each element makes its own partial, for a trigger to count."""

    keys: HintedKeys = dataclasses.field(default_factory=lambda: HintedKeys(Any))


class Fold(beam.DoFn):
    """For the global window, where no element's timestamp matters."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def start_bundle(self) -> None:
        self._held, self._share = self._plan.holding(), Share(self._plan.budget)
        self._buffer: list[WindowedValue] = []  # or the bare elements, where no stamp matters
        self._buffered = self._measured = 0
        self._pause_at, self._elements = 1, 0
        self._last = _UNSTAMPED

    def process(self, element: Element) -> Iterator[Element] | None:
        buffer = self._buffer
        buffer.append(element)
        return None if len(buffer) < self._pause_at else self._pause(element)

    def finish_bundle(self) -> Iterator[Output]:
        yield from self._read()
        yield from self._flush()
        self._share.close()
        counter("elements").inc(self._elements)

    def _take_buffer(self) -> tuple[list[object], Sequence[WindowedValue]]:
        """The elements, and their windows and timestamps if those are known."""
        elements, self._buffer = self._buffer, []
        return elements, ()

    def _pause(self, element: object) -> Iterator[Output]:
        """Read the buffer if it is full, and choose when to look at it again."""
        if self._plan.format.batched:
            yield from self._read()
            return
        # Each element gives an update for each field, and may start a group.
        size = size_of(element) + UPDATE_BYTES * len(self._plan.format.items) + GROUP_BYTES
        self._buffered += size * (len(self._buffer) - self._measured)
        room = self._room()
        if len(self._buffer) >= _BUFFER or room <= 0:
            yield from self._read()
            room = self._room()
        self._measured = len(self._buffer)
        room = max(room, self._plan.budget.limit // 64)  # other threads may hold all of it
        stride = min(max(room // (2 * size), 1), _STRIDE)
        self._pause_at = self._measured + stride
        self._room(claimed=stride * size)

    def _read(self) -> Iterator[Output]:
        elements, stamps = self._take_buffer()
        self._buffered = 0
        if not elements:
            return
        self._last = stamps[-1] if stamps else _UNSTAMPED
        if self._plan.format.batched:
            yield from self._read_batch(elements[0], stamps)
            return
        fail_fast = not self._plan.failures.dead_letters
        columns = reading.of_elements(self._plan.format, elements, first_fault_only=fail_fast)
        self._add(columns, stamps)
        for fault in sorted(columns.faults, key=lambda fault: fault.position):
            stamp = stamps[fault.position] if stamps else _UNSTAMPED
            yield self._letter(elements[fault.position], fault.error, stamp, fault.micros)
        self._elements += columns.count
        yield from self._keep_to_budget()

    def _read_batch(self, element: object, stamps: Sequence[WindowedValue]) -> Iterator[Output]:
        plan, form = self._plan, self._plan.format
        fail_fast = not plan.failures.dead_letters
        try:
            key, batch = pair(element, "(key, element)") if form.paired else (GLOBAL_KEY, element)
            group = canonical(key)
            read = reading.of_batch(form, batch, plan.template, first_fault_only=fail_fast)
        except Exception as error:  # the user's functions can raise anything
            yield self._letter(element, error, self._last)
            return
        for columns in read.pieces or [_no_rows(form)]:
            self._add(columns, stamps, group)
            for position, problem, micros in sorted(columns.faults, key=lambda x: x.position):
                if fail_fast:
                    if isinstance(problem, InvalidUpdateError):
                        problem = InvalidUpdateError(problem.problem, position)
                    record = element
                else:
                    record = read.row(position)
                    record = (key, record) if form.paired else record
                yield self._letter(record, problem, self._last, micros)
            yield from self._keep_to_budget()
        self._elements += 1

    def _add(
        self,
        columns: reading.RowColumns,
        stamps: Sequence[WindowedValue],
        key: Hashable = GLOBAL_KEY,
    ) -> None:
        plan, form = self._plan, self._plan.format
        keys, times, items, weights = reading.checked(form, columns, self._held, key)
        count = columns.count
        if columns.nulls:
            counter("null_values").inc(columns.nulls)
        # A batch with no rows still shows that its key and its window exist.
        if not count and not (form.batched and form.group_by is None and form.time is None):
            return
        if not form.batched and len(stamps) > count:
            stamps = [stamps[i] for i in columns["position"].tolist()]
        if times is None:
            times = packed([stamp.timestamp_micros for stamp in stamps], "q")
        slots = plan.slots.label(stamps, times, keys)
        if form.batched and form.time is None:  # one timestamp serves all its rows
            slots = Labels.same(slots.values[0])
            times = times if keys.codes is None else np.repeat(times, count)
        if plan.apart:
            serials = range(self._elements, self._elements + count + 1)
            slots = Labels.zipped(
                [Labels(None if form.batched else np.arange(count), serials), slots]
            )
        self._held.add(keys, slots, times, items, weights)

    def _letter(
        self, element: object, error: Exception, stamp: WindowedValue, micros: int | None = None
    ) -> TaggedOutput:
        letter = self._plan.failures.report(element, error)
        time = stamp.timestamp_micros if micros is None else micros
        placed = windowed_value.create(letter.value, time, stamp.windows, stamp.pane_info)
        return TaggedOutput(letter.tag, placed)

    def _room(self, claimed: int = 0) -> int:
        """``claimed`` is for elements yet to come, so that no other thread counts on that room."""
        held = 0 if self._held.exempt else self._held.nbytes
        return self._share.hold(self._buffered + held + claimed)

    def _keep_to_budget(self) -> Iterator[Output]:
        # Some room must be left, or the buffer would be read a few elements at a time.
        spare = self._plan.budget.limit // 8
        if self._room() < spare and not self._held.exempt:
            self._held.shrink()
            if self._room() < 2 * spare:
                counter("early_flushes").inc()
                yield from self._flush()

    def _flush(self) -> Iterator[WindowedValue]:
        plan, held, latest = self._plan, self._held, tuple(self._last.windows[:1])
        if not len(held):
            return
        parts, self._held = held.parts(), plan.holding()
        del held
        counter("partial_sketches").inc(len(parts.partials))
        if plan.route is not None:
            for value, time in plan.route(parts):
                yield windowed_value.create(value, time, latest)
        else:
            keys = plan.keys.shuffled(parts.keys)
            times = parts.earliest if plan.earliest else parts.latest
            if not plan.slots.timed:
                times = [_UNSTAMPED.timestamp_micros] * len(times)
            slots = (x[1] for x in parts.slots) if plan.apart else parts.slots
            windows = slots if plan.slots.windowed else repeat(latest)
            outputs = zip(keys, parts.partials, strict=True)
            yield from map(windowed_value.create, outputs, times, windows)
        self._share.hold(0)


def _no_rows(form: InputFormat) -> reading.RowColumns:
    return reading.RowColumns({name: [] for name in ("row", *form.items)}, first_fault_only=True)


class StampedFold(Fold):
    """Also keeps each element's windows and timestamp."""

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterator[Element] | None:
        buffer = self._buffer
        buffer.append(stamp)
        return None if len(buffer) < self._pause_at else as_they_are(self._pause(element), stamp)

    def _take_buffer(self) -> tuple[list[object], Sequence[WindowedValue]]:
        stamps, self._buffer = self._buffer, []
        return [stamp.value for stamp in stamps], stamps
