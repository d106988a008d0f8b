"""Shuffle partials or sketches, and add them up for each key and window."""

import random
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints import List, Tuple
from apache_beam.utils import windowed_value
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import IncompatibleSketchError
from beam_sketches.core.linear import LinearSketch, from_bytes
from beam_sketches.transforms.coders import SketchCoder
from beam_sketches.transforms.folding.budget import Budget, Share
from beam_sketches.transforms.folding.elements import require_sketch
from beam_sketches.transforms.folding.partials import Total, collect, is_list, partial_of
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.windows import (
    Output,
    WithWindowing,
    as_they_are,
    key_type_of,
    with_mode,
)

Sums = tuple[Element, Iterable[bytes]]
"""A key and its partials."""

_FEW = 32
_SLICE_BYTES = 400  # the Python objects of a waiting partial


class AddUp(beam.PTransform):
    """From ``(key, partial)`` to ``(key, partials)``. With no template, the terms are sketches.

    Beam's own fan-out assigns windows again and forgets the allowed lateness, so it is not used.
    Runners find a job's state by the names of these steps.
    """

    def __init__(self, fanout: int, template: AnySketch | None) -> None:
        super().__init__()
        self._fanout, self._template = fanout, template
        self._term = LinearSketch if template is None else bytes

    def expand(self, terms: PCollection) -> PCollection:
        key_type, windowing = key_type_of(terms), terms.windowing
        # Shards would close a session that a neighbouring shard is still extending.
        if self._fanout > 1 and not windowing.windowfn.is_merging():
            spread = beam.ParDo(Spread(self._fanout))
            shards = (
                terms
                | "Spread" >> spread.with_output_types(Tuple[Tuple[key_type, int], self._term])
                | "Discard" >> WithWindowing(with_mode(windowing, AccumulationMode.DISCARDING))
            )
            sums = self._group(shards, "Shards", Tuple[key_type, int])
            gather = beam.FlatMap(_gather, self._template)
            terms = (
                sums
                | "Gather" >> gather.with_output_types(Tuple[key_type, self._term])
                | "Restore" >> WithWindowing(with_mode(sums.windowing, windowing.accumulation_mode))
            )
        return self._group(terms, "Keys", key_type)

    def _group(self, terms: PCollection, label: str, key_type: object) -> PCollection:
        if self._template is not None and terms.is_bounded:
            # A lifted combine would keep all that a long bundle flushed, whatever the budget.
            return terms | f"Group{label}" >> beam.GroupByKey()
        add = CollectFn() if self._template is None else AddPartialsFn(self._template)
        sums = terms | f"Combine{label}" >> beam.CombinePerKey(add)
        sums.element_type = Tuple[key_type, List[self._term]]
        return sums


class CollectFn(beam.CombineFn):
    """Add sketches up as far as they can be, into a list: one sketch, unless something is wrong.

    A combine has no dead letters, so a failure is left for the step that calls ``total_of``.
    """

    def create_accumulator(self) -> list[AnySketch]:
        return []

    def add_input(self, accumulator: list[AnySketch], element: object) -> list[AnySketch]:
        collect(accumulator, require_sketch(element))
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[list[AnySketch]]) -> list[AnySketch]:
        rest = iter(accumulators)
        first = list(next(rest, ()))
        for accumulator in rest:
            self.add_inputs(first, accumulator)
        return first

    def extract_output(self, accumulator: list[AnySketch]) -> list[AnySketch]:
        return [sketch.copy() for sketch in accumulator]

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.ListCoder(SketchCoder())


class AddPartialsFn(beam.CombineFn):
    """Keeps a short list of partials.

    Earlier releases kept a list of sketches. That has the same bytes, unless Beam pickled it.
    """

    def __init__(self, template: AnySketch) -> None:
        super().__init__()
        self._template = template

    def create_accumulator(self) -> list[bytes]:
        return []

    def add_input(self, accumulator: list[bytes], element: bytes) -> list[bytes]:
        accumulator.append(element)
        return self.compact(accumulator) if len(accumulator) > _FEW else accumulator

    def merge_accumulators(self, accumulators: Iterable[Iterable[bytes]]) -> list[bytes]:
        return self._added(partial for accumulator in accumulators for partial in accumulator)

    def compact(self, accumulator: list[bytes]) -> list[bytes]:
        return self._added(accumulator) if len(accumulator) > 1 else _as_bytes(accumulator)

    def extract_output(self, accumulator: list[bytes]) -> list[bytes]:
        return _as_bytes(accumulator)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.ListCoder(beam.coders.BytesCoder())

    def _added(self, partials: Iterable[bytes]) -> list[bytes]:
        total, foreign, any_given = Total(self._template), [], False
        for partial in partials:
            any_given = True
            try:
                total.add(partial)
            except IncompatibleSketchError:  # the step that answers reports it
                foreign.append(partial)
        return total.partials() + foreign if any_given else []


class Spread(beam.DoFn):
    """Add a shard to the key: the same one for a whole bundle."""

    def __init__(self, shards: int) -> None:
        self._shards = shards

    def start_bundle(self) -> None:
        self._shard = random.SystemRandom().randrange(self._shards)  # forks share random's state

    def process(self, element: tuple[Element, Element]) -> Iterator[Element]:
        yield (element[0], self._shard), element[1]


class AddSlices(beam.DoFn):
    """For windows that overlap: make one partial for each window, from those of its slots."""

    def __init__(self, template: AnySketch, budget: Budget, *, earliest: bool) -> None:
        self._template, self._budget, self._earliest = template, budget, earliest

    def start_bundle(self) -> None:
        self._slices: dict[Hashable, list[WindowedValue]] = defaultdict(list)
        self._share, self._nbytes = Share(self._budget), 0

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterator[Element] | None:
        key, partial = element
        self._slices[key].append(stamp)
        self._nbytes += len(partial) + _SLICE_BYTES
        return as_they_are(self._flush(), stamp) if self._share.hold(self._nbytes) < 0 else None

    def finish_bundle(self) -> Iterator[Output]:
        yield from self._flush()
        self._share.close()

    def _flush(self) -> Iterator[WindowedValue]:
        self._nbytes = 0
        while self._slices:
            yield from self._by_window(*self._slices.popitem())
        self._share.hold(0)

    def _by_window(self, key: Hashable, slices: list[WindowedValue]) -> Iterator[WindowedValue]:
        members: dict[BoundedWindow, list[int]] = defaultdict(list)
        for index, stamp in enumerate(slices):
            for window in stamp.windows:
                members[window].append(index)
        opened: dict[int, bytes | AnySketch] = {}  # neighbouring windows share most of their slots
        for window, indices in sorted(members.items(), key=lambda x: x[0].max_timestamp().micros):
            partials = [slices[i].value[1] for i in indices]
            if len(partials) > 1:
                opened = {
                    i: opened[i] if i in opened else x if is_list(x) else from_bytes(x)
                    for i, x in zip(indices, partials, strict=True)
                }
                partials = Total(self._template, opened.values()).partials()
            time = (min if self._earliest else max)(slices[i].timestamp_micros for i in indices)
            for partial in partials:
                yield windowed_value.create((key, partial), time, (window,))


def _as_bytes(partials: Iterable[bytes | AnySketch]) -> list[bytes]:
    return [x if isinstance(x, bytes) else partial_of(x) for x in partials]


def _gather(
    element: tuple[tuple[Element, int], Iterable[Element]], template: AnySketch | None
) -> Iterator[Element]:
    (key, _), terms = element
    if template is not None:
        terms = AddPartialsFn(template).merge_accumulators([terms])
    return ((key, term) for term in terms)
