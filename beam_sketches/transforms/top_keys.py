"""ExactTopKeys: a sketch finds the candidates, and a second pass counts only those.

A *group* is one key of ``PerKey``, or the whole input. A *key* here is what is ranked. The *cut* is
the least weight of a top key: ``threshold`` of the group's total.

1. Each bundle is consolidated into ``{key: weight}`` for each group and window.
2. The keys' short *fingerprints* go into a HeavyHitterSketch. Its heavy fingerprints are the
   *candidates*, and include that of every top key.
3. The output of step 1 is read again. Keys with a candidate's fingerprint are added up exactly, and
   those that reach the cut are ranked.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import repeat
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.typehints import List, Tuple

from beam_sketches.core import algebra, parameters
from beam_sketches.core.codecs.columns import Column, to_list
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.codecs.weights import INT64_MAX
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, SketchError
from beam_sketches.core.fields import Field
from beam_sketches.core.group_keys import GLOBAL_KEY, portable, restored
from beam_sketches.core.jit import Ints
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch, share_of
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.fingerprints import FINGERPRINT_TYPE, checked_key, fingerprint
from beam_sketches.transforms.folding.budget import DEFAULT_BUDGET, size_of
from beam_sketches.transforms.folding.holding import AnyHolding, Holding
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.sketching import Sketch, Sketching
from beam_sketches.transforms.windows import Window, WithWindowing, flattened, key_type_of

KeyWeights = dict[Hashable, int]
_GroupWeights = tuple[Element, KeyWeights]
"""A group, and the weights of its keys."""

_ENTRY_BYTES = 100  # the memory of a dict's entry, not counting its key
_CUT = None  # the cut travels in a group's weights under this key, which no real key can be
_NEGATIVE = (
    "some key has a negative net weight, which can hide a top key; each delete needs its insert "
    "in the same window"
)


class _ExactTopKeys(Sketching):
    def __init__(
        self,
        n: int | None = None,
        *,
        threshold: float = 0.001,
        seed: int = 0,
        value: Field | None = None,
        weight: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        max_buffer_bytes: int = DEFAULT_BUDGET,
        group_by: Field | None = None,
        time: Field | None = None,
        window: Window | None = None,
        skip_nulls: bool = False,
    ) -> None:
        super().__init__(
            HeavyHitterSketch(threshold, key_type=FINGERPRINT_TYPE, seed=seed),
            value=value,
            weight=weight,
            weighted=weighted,
            input_batched=input_batched,
            max_buffer_bytes=max_buffer_bytes,
            group_by=group_by,
            time=time,
            window=window,
            skip_nulls=skip_nulls,
        )
        self._n = None if n is None else parameters.integer("n", n, 1, 1 << 31)

    def display_data(self) -> dict[str, object]:
        threshold = self._sketch_template.parameters["threshold"]
        return {"n": self._n or "all", "threshold": threshold, "dead_letters": self._dead_letters}

    def _holding(self) -> Callable[[], AnyHolding]:
        return _ExactCounts

    def expand(self, pcoll: PCollection) -> Several:
        windowing = self._windowing(pcoll)
        _check_input(pcoll, windowing)
        bad: list[PCollection] = []
        entries = self._fold_in_windows(pcoll, bad, Any)
        if not windowing.is_default():  # both passes need whole windows, not panes
            whole = Windowing(windowing.windowfn, timestamp_combiner=windowing.timestamp_combiner)
            entries |= "OnePane" >> WithWindowing(whole)

        failures = Failures(self._dead_letters, "failed_answers")
        find = beam.ParDo(_Find(self._keyed, failures))
        found = self._step(self._sketch(entries, bad), "Find", find, Any, bad)
        # Looked up by window: Beam's own mapping picks a wrong one for some sliding windows.
        candidates = found | "Unwindow" >> beam.WindowInto(GlobalWindows())

        count_type = entries.element_type
        keep = beam.ParDo(_Keep(), beam.pvalue.AsDict(candidates | "Index" >> beam.Map(_index)))
        kept = entries | "Keep" >> keep.with_output_types(count_type)
        cuts = found | "Cuts" >> beam.Map(_cut).with_output_types(count_type)
        counts = flattened((kept, cuts), "WithCuts") | "Count" >> beam.CombinePerKey(_SumByKey())
        rank = beam.ParDo(_Rank(self._n, self._keyed, failures))
        output_type = self._output_type(pcoll, List[Tuple[Any, int]])
        return self._result(self._step(counts, "Rank", rank, output_type, bad), bad)

    def _sketch(self, entries: PCollection, bad: list[PCollection]) -> PCollection:
        step = beam.Map(_fingerprints, keyed=self._keyed)
        step = step.with_output_types(Tuple[key_type_of(entries), Any] if self._keyed else Any)
        first_pass = (Sketch.PerKey if self._keyed else Sketch.Globally)(
            self._sketch_template, weighted=True, input_batched=True, max_buffer_bytes=self._budget
        ).with_fanout(self._fanout)
        updates = entries | "Fingerprint" >> step
        if not self._dead_letters:
            return updates | "Sketch" >> first_pass
        sketches, overflows = updates | "Sketch" >> first_pass.with_exception_handling()
        bad.append(overflows)
        return sketches


class ExactTopKeys:
    """A list of ``(key, exact net weight)``, heaviest first, from bounded input.

    It has every key with at least ``threshold`` of the total weight, or the first ``n`` of them;
    ties go to the smaller key. So it is always the start of the true ranking, but it is shorter
    than ``n`` if fewer keys reach the threshold. No net weight may be negative.

    Keys are of any type that ``key_type`` takes, but None, and of any length. Other options are
    Sketch's.
    """

    class Globally(_ExactTopKeys):
        """One list for each window."""

        _keyed = False

    class PerKey(_ExactTopKeys):
        """One ``(key, list)`` for each key and window. Every worker holds all the candidates."""

        _keyed = True


def _check_input(pcoll: PCollection, windowing: Windowing) -> None:
    if not pcoll.is_bounded:
        raise InvalidParameterError(
            "ExactTopKeys reads its input twice, so the input must be bounded; on a stream, use "
            "HeavyHitters"
        )
    if windowing.windowfn.is_merging():
        raise InvalidParameterError(
            "ExactTopKeys cannot match elements to windows that merge, such as sessions; use "
            "HeavyHitters, or fixed or sliding windows"
        )


class _ExactCounts(Holding[list[Hashable], KeyWeights]):
    """``{plain key: weight}`` for each group, so that both passes see the same good entries."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: list[KeyWeights] = []
        self._key_bytes = 0

    def encode(self, *columns: Column) -> list[Hashable]:
        return list(map(checked_key, to_list(*columns)))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._key_bytes

    @property
    def exempt(self) -> bool:
        return not len(self)

    def _add(self, groups: Ints | int, items: list[Hashable], weights: Ints) -> None:
        each_group, new = self._counts, 0
        each_group += ({} for _ in range(len(self) - len(each_group)))
        each = repeat(groups) if isinstance(groups, int) else groups.tolist()
        for group, key, weight in zip(each, items, weights.tolist(), strict=False):
            counts = each_group[group]
            if key in counts:
                counts[key] += weight
            else:
                counts[key], new = weight, new + 1
        if new:
            self._key_bytes += new * (_ENTRY_BYTES + size_of(items) // len(items))

    def _partials(self) -> tuple[list[int], list[KeyWeights]]:
        return list(range(len(self))), self._counts


def _fingerprints(entry: Element, *, keyed: bool) -> Element:
    group, counts = entry
    prints, weights = list(map(fingerprint, counts)), list(counts.values())
    # A sum past 64 bits is split into weights that fit. The overflow then happens in the sketch's
    # own transform, which can send it to the dead letters.
    for at, weight in enumerate(weights):
        if abs(weight) > INT64_MAX:
            weights[at] = INT64_MAX if weight > 0 else -INT64_MAX
            prints.append(prints[at])
            weights.append(weight - weights[at])
    return (group, (prints, weights)) if keyed else (prints, weights)


class _Find(beam.DoFn):
    """Outputs ``(group, window, cut, candidates)``.

    A fingerprint weighs at least as much as each of its keys, and the sketch misses no heavy one.
    """

    def __init__(self, keyed: bool, failures: Failures) -> None:
        self._keyed, self._failures = keyed, failures
        self._candidates = counter("candidates")

    def process(
        self, element: Element, window: BoundedWindow = beam.DoFn.WindowParam
    ) -> Iterator[Element]:
        group, sketch = element if self._keyed else (GLOBAL_KEY, element)
        try:
            if algebra.shows_negative_weight(sketch):
                counter("negative_weights").inc()
                raise InvalidUpdateError(_NEGATIVE)
            candidates = frozenset(hitter.key for hitter in sketch.heavy_hitters())
        except SketchError as error:
            yield self._failures.report(element, error)
        else:
            self._candidates.inc(len(candidates))
            cut = share_of(sketch.parameters["threshold"], sketch.total_weight)
            yield portable(group), window, cut, candidates


def _index(found: Element) -> Element:
    group, window, _, candidates = found
    return (group, window), candidates


def _cut(found: Element) -> _GroupWeights:
    group, _, cut, _ = found
    return group, {_CUT: cut}


class _Keep(beam.DoFn):
    """Drops the keys whose fingerprint is not a candidate of their group and window."""

    def process(
        self, entry: Element, index: Element, window: BoundedWindow = beam.DoFn.WindowParam
    ) -> list[_GroupWeights]:
        group, weights = entry
        candidates = index.get((group, window), ())
        kept = {key: weight for key, weight in weights.items() if fingerprint(key) in candidates}
        return [(group, kept)] if kept else []


class _SumByKey(beam.CombineFn):
    """Adds by key, not by fingerprint, so that keys which collide stay apart."""

    def create_accumulator(self) -> KeyWeights:
        return {}

    def add_input(self, accumulator: KeyWeights, element: KeyWeights) -> KeyWeights:
        for key, weight in element.items():
            accumulator[key] = accumulator.get(key, 0) + weight
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[KeyWeights]) -> KeyWeights:
        return functools.reduce(self.add_input, accumulators, KeyWeights())

    def extract_output(self, accumulator: KeyWeights) -> KeyWeights:
        return accumulator


class _Rank(beam.DoFn):
    def __init__(self, n: int | None, keyed: bool, failures: Failures) -> None:
        self._n, self._keyed, self._failures = n, keyed, failures
        self._short = counter("short_answers")

    def process(self, element: _GroupWeights) -> Iterator[Element]:
        group, counts = restored(element[0]), Counter(element[1])
        cut = counts.pop(_CUT)
        if min(counts.values(), default=0) < 0:
            counter("negative_weights").inc()
            shown = (group, dict(counts)) if self._keyed else dict(counts)
            yield self._failures.report(shown, InvalidUpdateError(_NEGATIVE))
            return
        heavy = (item for item in counts.items() if item[1] >= cut)
        top = sorted(heavy, key=lambda item: (-item[1], sort_key(item[0])))[: self._n]
        if len(top) < (self._n or 0):
            self._short.inc()
        yield (group, top) if self._keyed else top
