"""Transforms that output the keys that changed most: between two collections, or two windows."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Unpack

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints import List, Tuple
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.totals import negated
from beam_sketches.measures.questions import HeavyChangesOf
from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch
from beam_sketches.transforms.folding.adding import AddFn, AddUp, Sums
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.sketching import InputOptions, Sketching
from beam_sketches.transforms.windows import (
    WithWindowing,
    flattened,
    key_type_of,
    with_mode,
)

_TaggedPartial = tuple[bool, bytes]
"""``(own, partial)``. If not ``own``, it is a negated partial of the window before."""
_TaggedPartials = tuple[bool, list[bytes]]


class _HeavyChangesBase(Sketching):
    def __init__(
        self,
        k: int = 20,
        epsilon: float = 0.1,
        *,
        key_type: object = int,
        max_key_bytes: int = 64,
        failure_probability: float = 1e-3,
        seed: int = 0,
        **options: Unpack[InputOptions],
    ) -> None:
        make = functools.partial(
            HeavyChangeSketch,
            k,
            epsilon,
            max_key_bytes=max_key_bytes,
            failure_probability=failure_probability,
            seed=seed,
        )
        super().__init__(make(key_type=key_type), **options)
        self._remake = (lambda kind: make(key_type=kind)) if key_type is int else None
        self._query = HeavyChangesOf()
        self._answer_type = List[HeavyChange]


class _BetweenCollections(_HeavyChangesBase):
    def expand(self, pcoll: Several) -> Several:
        if isinstance(pcoll, PCollection):
            return super().expand(pcoll)
        before, after = _two_sides(pcoll)
        return self._for_input(after)._between(before, after)

    def _between(self, before: PCollection, after: PCollection) -> Several:
        if self._windowing(before) != self._windowing(after):
            raise InvalidParameterError(
                "before and after differ in their windows, trigger or allowed lateness; "
                "apply the same WindowInto to both"
            )
        bad: list[PCollection] = []
        old, new = self._fold(before, bad, "Before"), self._fold(after, bad, "After")
        key_type = self._key_type(after)
        if key_type != self._key_type(before):  # equal keys must get equal bytes on both sides
            key_type, new.element_type = Any, Tuple[Any, bytes]
        old |= "Negate" >> beam.FlatMap(_negated, self._sketch_template).with_output_types(
            new.element_type
        )
        return self._answer(self._add_up(flattened((old, new), "Both")), key_type, bad)


class HeavyChanges:
    """A list of HeavyChange, largest first. Options are HeavyChangeSketch's and Sketch's.

    ``(before, after) | HeavyChanges.Globally()`` gives the changes from one collection to the
    other, which must be windowed alike. A dict with the keys "before" and "after" works too. Of a
    single collection, it gives the net weights that are furthest from zero.
    """

    class Globally(_BetweenCollections):
        _keyed = False

    class PerKey(_BetweenCollections):
        _keyed = True


def _two_sides(sides: Several) -> tuple[PCollection, PCollection]:
    if isinstance(sides, Mapping) and set(sides) == {"before", "after"}:
        sides = sides["before"], sides["after"]
    is_pair = isinstance(sides, tuple | list) and len(sides) == 2
    if not is_pair or not all(isinstance(side, PCollection) for side in sides):
        raise InvalidParameterError(
            "HeavyChanges takes one collection with signed weights, or two: "
            "(before, after) | HeavyChanges.Globally()"
        )
    return sides[0], sides[1]


def _negated(element: Element, template: AnySketch) -> Iterator[Element]:
    key, partial = element
    return ((key, opposite) for opposite in negated(template, partial))


class _BetweenWindows(_HeavyChangesBase):
    """Adds up each window first, and then subtracts that sum from the next window.

    Sending each partial straight to both windows would be wrong: a late one could be dropped from
    its own window, and still be in time for the next.
    """

    def expand(self, pcoll: PCollection) -> Several:
        if not isinstance(pcoll, PCollection):
            raise InvalidParameterError(
                "HeavyChangesByWindow takes one collection; to compare two, use HeavyChanges"
            )
        return self._for_input(pcoll)._between_windows(pcoll)

    def _between_windows(self, pcoll: PCollection) -> Several:
        given = self._windowing(pcoll)
        if type(given.windowfn) is not window.FixedWindows:
            raise InvalidParameterError(
                f"HeavyChangesByWindow needs fixed windows, not {type(given.windowfn).__name__}; "
                "give window=beam.window.FixedWindows(seconds), or apply WindowInto first"
            )
        bad: list[PCollection] = []
        partials = self._fold(pcoll, bad)
        partials |= "Discard" >> WithWindowing(with_mode(given, AccumulationMode.DISCARDING))
        panes = partials | "AddUp" >> AddUp(self._fanout, self._sketch_template)
        key_type = key_type_of(panes)

        early = not pcoll.is_bounded and _fires_early(given.triggerfn)
        each = trigger.AfterCount(1)
        fires = trigger.AfterWatermark(early=each, late=each) if early else None
        whole = Windowing(
            given.windowfn, fires, AccumulationMode.ACCUMULATING, None, given.allowed_lateness
        )
        carry = beam.FlatMap(_carry, self._sketch_template).with_output_types(
            Tuple[key_type, Tuple[bool, bytes]]
        )
        terms = panes | "Carry" >> carry | "Accumulate" >> WithWindowing(whole)
        if early:
            sums = terms | "Subtract" >> beam.CombinePerKey(_CollectTerms(self._sketch_template))
            sums |= "Begun" >> beam.FlatMap(_if_begun)
        else:
            terms |= "Untag" >> beam.MapTuple(_untagged).with_output_types(partials.element_type)
            sums = terms | "Subtract" >> AddUp(1, self._sketch_template)
        sums.element_type = Tuple[key_type, List[bytes]]
        sums |= "Restore" >> WithWindowing(with_mode(sums.windowing, given.accumulation_mode))
        return self._answer(sums, self._key_type(pcoll), bad)


class HeavyChangesByWindow:
    """For each fixed window, a list of HeavyChange from the window before. Options: HeavyChanges's.

    Each event is sketched once. An output is in the later of its two windows, with that window's
    last timestamp. With ``PerKey``, the rules below hold for each key.

    - A window with no event counts as empty. So in the first window, or the first after a gap, all
      keys rise from zero, and in the window after the last they fall to zero. An empty window after
      another has no output. A window equal to the one before gives ``[]``.
    - The last window is compared like any other, even if the data ends part of the way through.
    - Each pane is the whole comparison so far and replaces the last, even in discarding mode. An
      early pane compares part of a window with all of the one before, so expect falls. There is
      none before the window's first event.
    - A late event corrects its own window and the next. One that is dropped as too late counts in
      neither.
    """

    class Globally(_BetweenWindows):
        _keyed = False

    class PerKey(_BetweenWindows):
        _keyed = True


def _fires_early(fires: trigger.TriggerFn) -> bool:
    if isinstance(fires, trigger.Repeatedly):
        return _fires_early(fires.underlying)
    if isinstance(fires, trigger.AfterWatermark):
        return fires.early is not None
    return not isinstance(fires, trigger.DefaultTrigger)


def _carry(
    pane: Sums, template: AnySketch, own: BoundedWindow = beam.DoFn.WindowParam
) -> Iterator[Element]:
    """Send a pane to its own window, and its negation to the next, as ``(key, (own, partial))``."""
    key, partials = pane
    following = window.IntervalWindow(own.end, own.end + (own.end - own.start))
    for partial in AddFn(template).merge_accumulators([partials]):
        for opposite in negated(template, partial):
            yield WindowedValue((key, (False, opposite)), following.max_timestamp(), (following,))
        yield WindowedValue((key, (True, partial)), own.max_timestamp(), (own,))


def _untagged(key: Element, term: _TaggedPartial) -> tuple[Element, bytes]:
    return key, term[1]


class _CollectTerms(beam.CombineFn):
    """AddFn, which also notes whether the window has an event of its own."""

    def __init__(self, template: AnySketch) -> None:
        super().__init__()
        self._add = AddFn(template)

    def create_accumulator(self) -> _TaggedPartials:
        return False, []

    def add_input(self, accumulator: _TaggedPartials, element: _TaggedPartial) -> _TaggedPartials:
        return accumulator[0] or element[0], self._add.add_input(accumulator[1], element[1])

    def merge_accumulators(self, accumulators: Iterable[_TaggedPartials]) -> _TaggedPartials:
        parts = list(accumulators)
        return any(x[0] for x in parts), self._add.merge_accumulators(x[1] for x in parts)

    def compact(self, accumulator: _TaggedPartials) -> _TaggedPartials:
        return accumulator[0], self._add.compact(accumulator[1])

    def extract_output(self, accumulator: _TaggedPartials) -> _TaggedPartials:
        return accumulator[0], self._add.extract_output(accumulator[1])

    def get_accumulator_coder(self) -> beam.coders.Coder:
        parts = beam.coders.BooleanCoder(), self._add.get_accumulator_coder()
        return beam.coders.TupleCoder(parts)


def _if_begun(
    element: tuple[Element, _TaggedPartials], pane: PaneInfo = beam.DoFn.PaneInfoParam
) -> Iterator[Element]:
    """Drop a window's early panes until it has an event of its own.

    Otherwise each early pane of a window would announce that all its keys vanish in the next.
    """
    key, (begun, partials) = element
    if begun or pane.timing != PaneInfoTiming.EARLY:
        yield key, partials
