"""Shuffle partials or sketches, and add them up for each key and window."""

import random
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.transforms.window import BoundedWindow, FixedWindows, SlidingWindows
from apache_beam.typehints import List, Tuple
from apache_beam.utils import windowed_value
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.algebra import AnySketch, to_transit
from beam_sketches.core.errors import IncompatibleSketchError
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.totals import Templates, Term, collect, opened, total_for
from beam_sketches.transforms.coders import SketchCoder
from beam_sketches.transforms.folding.budget import Budget, Share
from beam_sketches.transforms.folding.elements import require_sketch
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
_LOCAL_RUNNERS = "FnApiRunner", "SwitchingDirectRunner"
_SLICE_BYTES = 400  # the Python objects of a waiting partial
_WINDOW_BYTES = 400  # and those of each window that it is in


class AddUp(beam.PTransform):
    """From ``(key, partial)`` to ``(key, partials)``. With no template, the terms are sketches.

    Beam's own fan-out assigns windows again and forgets the allowed lateness, so it is not used.
    Runners find a job's state by the names of these steps.
    """

    def __init__(self, fanout: int, template: Templates | None) -> None:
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
            local = type(terms.pipeline.runner).__name__ in _LOCAL_RUNNERS
            if not local or type(terms.windowing.windowfn) not in (FixedWindows, SlidingWindows):
                return terms | f"Group{label}" >> beam.GroupByKey()
            # FnApiRunner's time is quadratic in the windows of one key, so each gets its own key.
            by_window = beam.Map(_with_window).with_output_types(Tuple[Tuple[key_type, int], bytes])
            by_key = beam.MapTuple(lambda key, partials: (key[0], partials))
            return (
                terms
                | f"ByWindow{label}" >> by_window
                | f"Group{label}" >> beam.GroupByKey()
                | f"ByKey{label}" >> by_key.with_output_types(tuple[key_type, Iterable[bytes]])  # type: ignore[valid-type]
            )
        add = AddFn(self._template)
        sums = terms | f"Combine{label}" >> beam.CombinePerKey(add)
        sums.element_type = Tuple[key_type, List[self._term]]
        return sums


def _with_window(term: Element, window: BoundedWindow = beam.DoFn.WindowParam) -> Element:
    return (term[0], window.end.micros), term[1]


class AddTermsFn(beam.CombineFn):
    """Keeps a short list of terms: partials for the templates, or with none, sketches.

    A combine has no dead letters, so what cannot be added stays in the list for the step that
    answers. Earlier releases kept sketches where this keeps partials, in the same bytes.
    """

    _templates: Templates | None = None

    def create_accumulator(self) -> list[Element]:
        return []

    def add_input(self, accumulator: list[Element], element: Element) -> list[Element]:
        if self._templates is None:
            collect(accumulator, require_sketch(element))
            return accumulator
        accumulator.append(element)
        return self._added(accumulator) if len(accumulator) > _FEW else accumulator

    def merge_accumulators(self, accumulators: Iterable[Iterable[Element]]) -> list[Element]:
        return self._added(term for accumulator in accumulators for term in accumulator)

    def compact(self, accumulator: list[Element]) -> list[Element]:
        return self._added(accumulator) if len(accumulator) > 1 else self._coded(accumulator)

    def extract_output(self, accumulator: list[Element]) -> list[Element]:
        if self._templates is None:
            return [sketch.copy() for sketch in accumulator]  # it may live on in state
        return self._coded(accumulator)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        sketches = self._templates is None
        return beam.coders.ListCoder(SketchCoder() if sketches else beam.coders.BytesCoder())

    def _coded(self, terms: list[Element]) -> list[Element]:
        """As the coder takes them. Where Beam pickled an accumulator, partials may be sketches."""
        if self._templates is None:
            return terms
        return [x if isinstance(x, bytes) else to_transit(x) for x in terms]

    def _added(self, terms: Iterable[Element]) -> list[Element]:
        if self._templates is None:
            return self.add_inputs([], terms)  # type: ignore[no-any-return]
        total, foreign, any_given = total_for(self._templates), [], False
        for term in terms:
            any_given = True
            try:
                total.add(term)
            except IncompatibleSketchError:
                foreign.append(term)
        return total.partials() + foreign if any_given else []


class AddFn(AddTermsFn):
    """Has the constructor that MergeSketchesFn, which takes any arguments, must not inherit."""

    def __init__(self, templates: Templates | None) -> None:
        super().__init__()
        self._templates = templates


def first_template(sketches: Sequence[Element]) -> AnySketch:
    return require_sketch(sketches[0]).empty_like()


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

    def __init__(self, template: Templates, budget: Budget, *, earliest: bool) -> None:
        self._template, self._budget, self._earliest = template, budget, earliest

    def start_bundle(self) -> None:
        self._slices: dict[Hashable, list[WindowedValue]] = defaultdict(list)
        self._share, self._nbytes = Share(self._budget), 0

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterator[Element] | None:
        key, partial = element
        self._slices[key].append(stamp)
        self._nbytes += len(partial) + _SLICE_BYTES + _WINDOW_BYTES * len(stamp.windows)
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
        terms: dict[int, Term] = {}  # neighbouring windows share most of their slots
        for window, indices in sorted(members.items(), key=lambda x: x[0].max_timestamp().micros):
            partials = [slices[i].value[1] for i in indices]
            if len(partials) > 1:
                terms = {
                    i: terms[i] if i in terms else opened(x)
                    for i, x in zip(indices, partials, strict=True)
                }
                partials = total_for(self._template, terms.values()).partials()
            time = (min if self._earliest else max)(slices[i].timestamp_micros for i in indices)
            for partial in partials:
                yield windowed_value.create((key, partial), time, (window,))


def _gather(
    element: tuple[tuple[Element, int], Iterable[Element]], template: Templates | None
) -> Iterator[Element]:
    (key, _), terms = element
    if template is not None:
        terms = AddFn(template).merge_accumulators([terms])
    return ((key, term) for term in terms)
