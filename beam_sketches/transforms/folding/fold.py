"""Fold each bundle into partial sketches before anything is shuffled.

A CombineFn costs about twice as much for each element as a DoFn that buffers, and streaming
runners do not run it before the shuffle at all.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import window
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.transforms.coders import AnySketch
from beam_sketches.transforms.failures import Failures, counter, shown
from beam_sketches.transforms.folding.elements import Layout, pair
from beam_sketches.transforms.folding.partials import Partial, Partials

GLOBAL_KEY = 0
DEFAULT_BUDGET = 64 << 20
_BUFFER = 8192


class FoldItems(beam.DoFn):
    """The fast case: bare items with no key, no windows and no dead letters."""

    def __init__(self, template: AnySketch) -> None:
        self._template = template

    def start_bundle(self) -> None:
        self._sketch = self._template.empty_like()
        self._items: list[Any] = []
        self._count = 0

    def process(self, element: Any) -> None:
        items = self._items
        items.append(element)
        if len(items) == _BUFFER:
            self._flush()

    def _flush(self) -> None:
        try:
            self._sketch.update_many(self._items)
        except InvalidUpdateError as error:
            element = self._items[error.position or 0]
            raise shown(element, InvalidUpdateError(error.problem)) from None
        self._count += len(self._items)
        self._items.clear()

    def finish_bundle(self) -> Iterator[Any]:
        self._flush()
        if self._count:
            counter("elements").inc(self._count)
            counter("partial_sketches").inc()
            yield window.GlobalWindows.windowed_value((GLOBAL_KEY, self._sketch))


class Fold(beam.DoFn):
    """Outputs ``(key, partial sketch)`` in the windows of the elements that it holds."""

    def __init__(
        self,
        template: AnySketch,
        layout: Layout,
        *,
        keyed: bool,
        budget: int,
        failures: Failures,
        earliest: bool = False,
        each_element: bool = False,
    ) -> None:
        """A partial has the latest timestamp in it, unless ``earliest``."""
        self._template, self._layout, self._keyed = template, layout, keyed
        self._budget, self._failures = budget, failures
        self._earliest, self._each_element = earliest, each_element

    def start_bundle(self) -> None:
        self._partials = Partials(self._template, self._budget, batched=self._layout.batched)

    def process(self, element: Any, windowed: Any = beam.DoFn.WindowedValueParam) -> Any:
        outputs = None
        try:
            key, payload = pair(element, "(key, element)") if self._keyed else (GLOBAL_KEY, element)
            group = self._group(key, windowed)
            if (partial := self._partials.get(group)) is None:
                sketch = self._template.empty_like()
                partial = Partial(key, sketch, tuple(windowed.windows), windowed.timestamp)
            try:
                self._layout.add(partial.sketch, payload)
            except InvalidUpdateError:
                if not (self._layout.batched and self._failures.dead_letters):
                    raise
                outputs = self._salvage(partial, payload)
        except Exception as error:  # the user's value= and weight= functions can raise anything
            return [self._failures.report(element, error)]
        if partial.elements:
            self._widen(partial, windowed)
        else:
            self._partials[group] = partial
        if self._partials.charge(partial) or self._each_element:
            counter("early_flushes").inc()
            return self._flush_early(windowed, outputs or ())
        return outputs

    def finish_bundle(self) -> Iterator[Any]:
        return self._drain()

    def _group(self, key: Any, windowed: Any) -> Hashable:
        return key, *windowed.windows

    def _widen(self, partial: Partial, windowed: Any) -> None:
        partial.cover(windowed.timestamp)

    def _salvage(self, partial: Partial, batch: Any) -> list[Any]:
        """Add the good entries of a batch, and return dead letters for the rest."""
        letters = []
        for position, (item, weight) in enumerate(self._layout.entries(batch, partial.sketch)):
            try:
                partial.sketch.update(item, weight)
            except (InvalidUpdateError, OverflowError) as error:
                record = self._layout.record(batch, position, item, weight)
                element = (partial.key, record) if self._keyed else record
                letters.append(self._failures.report(element, error))
        return letters

    def _flush_early(self, windowed: Any, letters: Iterable[Any]) -> Iterator[Any]:
        yield from letters
        yield from self._drain()

    def _drain(self) -> Iterator[Any]:
        elements = count = 0
        for partial in self._partials.drain():
            elements, count = elements + partial.elements, count + 1
            yield self._output(partial)
        counter("elements").inc(elements)
        counter("partial_sketches").inc(count)

    def _output(self, partial: Partial) -> Any:
        time = partial.earliest if self._earliest else partial.latest
        return WindowedValue((partial.key, partial.sketch), time, partial.windows)


class FoldSessions(Fold):
    """Joins a key's session windows as they come, since each element starts with its own.

    For bounded input only: on a stream it could rescue an element that the runner would drop.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._open: dict[Any, int] = {}
        self._sessions = 0

    def _group(self, key: Any, windowed: Any) -> Hashable:
        partial = self._partials.get(self._open.get(key))
        new = windowed.windows[0]  # Beam's intersects() is true of any two windows
        if partial is None or not (
            new.start < partial.windows[0].end and partial.windows[0].start < new.end
        ):
            self._sessions += 1
            self._open[key] = self._sessions
        return self._open[key]

    def _widen(self, partial: Partial, windowed: Any) -> None:
        super()._widen(partial, windowed)
        partial.windows = (partial.windows[0].union(windowed.windows[0]),)

    def _drain(self) -> Iterator[Any]:
        self._open.clear()
        return super()._drain()


class FoldSlices(Fold):
    """For windows that overlap. Elements with the same windows make a slice, which is sketched
    once; a window's partial is the sum of its slices.

    Place must follow. Beam repeats a windowed output of ``process`` for each window of the input,
    so an early flush outputs parcels, which Place opens in just one of those windows.
    """

    def _flush_early(self, windowed: Any, letters: Iterable[Any]) -> Iterator[Any]:
        yield from letters
        carrier = windowed.windows[0]
        if windowed.windows.count(carrier) == 1:
            for output in self._by_window():
                yield carrier, output.value, output.timestamp, output.windows

    def finish_bundle(self) -> Iterator[Any]:
        for output in self._by_window():
            parcel = output.windows[0], output.value, output.timestamp, output.windows
            yield output.with_value(parcel)

    def _by_window(self) -> Iterator[Any]:
        slices = defaultdict(list)
        for output in self._drain():
            for each in output.windows:
                slices[output.value[0], each].append(output)
        for (key, each), outputs in slices.items():
            time = (min if self._earliest else max)(output.timestamp for output in outputs)
            total = outputs[0].value[1].copy()
            for output in outputs[1:]:
                try:
                    total += output.value[1]
                except OverflowError:  # the step that makes the answer reports it
                    yield WindowedValue(output.value, time, (each,))
            yield WindowedValue((key, total), time, (each,))


class Place(beam.DoFn):
    """Open the parcels of FoldSlices."""

    def process(self, parcel: Any, current: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        carrier, value, time, windows = parcel
        if current == carrier:
            yield WindowedValue(value, time, windows)
