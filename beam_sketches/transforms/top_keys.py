"""ExactTopKeys: a sketch finds the candidates, and a second pass counts only those."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.core import parameters
from beam_sketches.core.codecs.weights import WEIGHTS
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, SketchError
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.fingerprints import FINGERPRINT_TYPE, fingerprint, plain_key, sort_key
from beam_sketches.transforms.folding.adding import List, Tuple
from beam_sketches.transforms.folding.elements import Field, Layout, pair
from beam_sketches.transforms.folding.fold import DEFAULT_BUDGET, GLOBAL_KEY
from beam_sketches.transforms.sketching import Sketch, Summing
from beam_sketches.transforms.windows import WithWindowing, key_type_of

_CUT = None  # among the counts, the least weight of a top key goes under this, which is no key
_NEGATIVE = (
    "some key has a negative net weight, which can hide a top key; each delete needs its insert "
    "in the same window"
)


class _ExactTopKeys(Summing):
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
    ) -> None:
        super().__init__()
        self._n = None if n is None else parameters.integer("n", n, 1, 1 << 31)
        self._template = HeavyHitterSketch(threshold, key_type=FINGERPRINT_TYPE, seed=seed)
        self._layout = Layout(
            value=value, weight=weight, weighted=weighted, input_batched=input_batched
        )
        self._first_pass = (Sketch.PerKey if self._keyed else Sketch.Globally)(
            self._template,
            weighted=True,
            input_batched=input_batched,
            max_buffer_bytes=max_buffer_bytes,
        )

    def display_data(self) -> dict[str, Any]:
        threshold = self._template.parameters["threshold"]
        return {"n": self._n or "all", "threshold": threshold, "dead_letters": self._dead_letters}

    def expand(self, pcoll: Any) -> Any:
        _check_input(pcoll)
        bad: list[Any] = []
        group_type = key_type_of(pcoll) if self._keyed else int
        windowing = pcoll.windowing
        if not windowing.is_default():  # both passes need whole windows, not panes
            whole = Windowing(windowing.windowfn, timestamp_combiner=windowing.timestamp_combiner)
            pcoll = pcoll | "OnePane" >> WithWindowing(whole)
        read = _Read(self._layout, self._template, self._keyed, Failures(self._dead_letters))
        entries = self._step(pcoll, "Read", beam.ParDo(read), Tuple[group_type, Any], bad)

        failures = Failures(self._dead_letters, "failed_answers")
        find = beam.ParDo(_Find(self._keyed, failures))
        found = self._step(self._sketch(entries, group_type, bad), "Find", find, Any, bad)
        # Looked up by window: Beam's own mapping picks a wrong one for some sliding windows.
        candidates = found | "Unwindow" >> beam.WindowInto(GlobalWindows())

        count_type = Tuple[group_type, Any]
        keep = beam.ParDo(_Keep(), beam.pvalue.AsDict(candidates | "Index" >> beam.Map(_index)))
        kept = entries | "Keep" >> keep.with_output_types(count_type)
        cuts = found | "Cuts" >> beam.Map(_cut).with_output_types(count_type)
        counts = (kept, cuts) | "WithCuts" >> beam.Flatten() | "Count" >> beam.CombinePerKey(_Sum())
        rank = beam.ParDo(_Rank(self._n, self._keyed, failures))
        output_type = self._output_type(pcoll, List[Tuple[Any, int]])
        return self._result(self._step(counts, "Rank", rank, output_type, bad), bad)

    def _sketch(self, entries: Any, group_type: Any, bad: list[Any]) -> Any:
        step = beam.Map(_fingerprints, keyed=self._keyed, batched=self._layout.batched)
        step = step.with_output_types(Tuple[group_type, Any] if self._keyed else Any)
        updates, first_pass = entries | "Fingerprint" >> step, self._first_pass
        first_pass = first_pass.with_fanout(self._fanout)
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

    Keys are int, str, bytes, UUID or tuples of these, of any length. Other options are Sketch's.
    """

    class Globally(_ExactTopKeys):
        """One list for each window."""

        _keyed = False

    class PerKey(_ExactTopKeys):
        """One ``(key, list)`` for each key and window. Every worker holds all the candidates."""

        _keyed = True


def _check_input(pcoll: Any) -> None:
    if not pcoll.is_bounded:
        raise InvalidParameterError(
            "ExactTopKeys reads its input twice, so the input must be bounded; on a stream, use "
            "HeavyHitters"
        )
    if pcoll.windowing.windowfn.is_merging():
        raise InvalidParameterError(
            "ExactTopKeys cannot match elements to windows that merge, such as sessions; use "
            "HeavyHitters, or fixed or sliding windows"
        )


class _Read(beam.DoFn):
    """Outputs ``(group, {plain key: weight})``, so that both passes see the same good entries."""

    def __init__(
        self, layout: Layout, template: HeavyHitterSketch, keyed: bool, failures: Failures
    ) -> None:
        self._layout, self._template = layout, template
        self._keyed, self._failures = keyed, failures

    def process(self, element: Any) -> Any:
        outputs: list[Any] = []
        try:
            group, body = pair(element, "(key, element)") if self._keyed else (GLOBAL_KEY, element)
            hash(group)
            if self._layout.batched:
                weights = self._net_weights(group, body, outputs)
            else:
                key, weight = self._layout.entry(body)
                weights = {plain_key(key): _checked(weight)}
        except Exception as error:  # the user's value= and weight= functions can raise anything
            return [self._failures.report(element, error)]
        return [*outputs, (group, weights)]

    def _net_weights(self, group: Any, batch: Any, letters: list[Any]) -> dict[Any, int]:
        weights: dict[Any, int] = {}
        for position, (item, weight) in enumerate(self._layout.entries(batch, self._template)):
            try:
                key = plain_key(item)
                weights[key] = weights.get(key, 0) + _checked(weight)
            except InvalidUpdateError as error:
                if not self._failures.dead_letters:
                    raise InvalidUpdateError(error.problem, position) from None
                record = self._layout.record(batch, position, item, weight)
                letters.append(
                    self._failures.report((group, record) if self._keyed else record, error)
                )
        return weights


def _checked(weight: Any) -> int:
    return weight if type(weight) is int and weight.bit_length() < 64 else WEIGHTS.check(weight)


def _fingerprints(entry: Any, *, keyed: bool, batched: bool) -> Any:
    group, weights = entry
    if batched:
        update: Any = list(map(fingerprint, weights)), list(weights.values())
    else:
        [(key, weight)] = weights.items()
        update = fingerprint(key), weight
    return (group, update) if keyed else update


class _Find(beam.DoFn):
    """Outputs ``(group, window, cut, candidates)``.

    A fingerprint weighs at least as much as each of its keys, and the sketch misses no heavy one.
    """

    def __init__(self, keyed: bool, failures: Failures) -> None:
        self._keyed, self._failures = keyed, failures
        self._candidates = counter("candidates")

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        group, sketch = element if self._keyed else (GLOBAL_KEY, element)
        try:
            if sketch._settled().read().min(initial=0) < 0:
                raise InvalidUpdateError(_NEGATIVE)
            candidates = frozenset(hitter.key for hitter in sketch.heavy_hitters())
        except SketchError as error:
            yield self._failures.report(element, error)
        else:
            self._candidates.inc(len(candidates))
            yield group, window, sketch._cut(), candidates


def _index(found: Any) -> Any:
    group, window, _, candidates = found
    return (group, window), candidates


def _cut(found: Any) -> Any:
    group, _, cut, _ = found
    return group, {_CUT: cut}


class _Keep(beam.DoFn):
    def process(self, entry: Any, index: Any, window: Any = beam.DoFn.WindowParam) -> Any:
        group, weights = entry
        candidates = index.get((group, window), ())
        kept = {key: weight for key, weight in weights.items() if fingerprint(key) in candidates}
        return [(group, kept)] if kept else []


class _Sum(beam.CombineFn):
    """Adds by key, not by fingerprint, so that keys which collide stay apart."""

    def create_accumulator(self) -> dict[Any, int]:
        return {}

    def add_input(self, accumulator: dict[Any, int], element: Any) -> dict[Any, int]:
        for key, weight in element.items():
            accumulator[key] = accumulator.get(key, 0) + weight
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return self.add_inputs({}, accumulators)

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator


class _Rank(beam.DoFn):
    def __init__(self, n: int | None, keyed: bool, failures: Failures) -> None:
        self._n, self._keyed, self._failures = n, keyed, failures
        self._short = counter("short_answers")

    def process(self, element: Any) -> Iterator[Any]:
        group, counts = element[0], Counter(element[1])
        cut = counts.pop(_CUT)
        if min(counts.values(), default=0) < 0:
            shown = (group, dict(counts)) if self._keyed else dict(counts)
            yield self._failures.report(shown, InvalidUpdateError(_NEGATIVE))
            return
        heavy = (item for item in counts.items() if item[1] >= cut)
        top = sorted(heavy, key=lambda item: (-item[1], sort_key(item[0])))[: self._n]
        if len(top) < (self._n or 0):
            self._short.inc()
        yield (group, top) if self._keyed else top
