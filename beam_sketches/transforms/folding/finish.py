"""The last step of a transform: from the sum of the partials to the answer."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import IncompatibleSketchError, SketchError
from beam_sketches.core.group_keys import restored
from beam_sketches.core.wire import records
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.folding.adding import Sums
from beam_sketches.transforms.folding.exact import AnyQuestion
from beam_sketches.transforms.folding.partials import Total, outgrown, total_of
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.windows import Output

Query = Callable[[Any], object]
"""A user's function of whichever kind of sketch the template is."""

_WAITING_BYTES = 1 << 18
_KEY_BYTES = 128


class _Answering(beam.DoFn):
    """A dead letter from here holds the sketch, so that a failed answer loses no data."""

    def __init__(self, query: Query | None, keyed: bool, dead_letters: bool) -> None:
        self._query, self._keyed = query, keyed
        self._failures = Failures(dead_letters, "failed_answers")
        self._answers, self._negatives = counter("answers"), counter("negative_weights")

    def _of_sketches(
        self, key: Hashable, sketches: list[AnySketch], *, negative: bool = False
    ) -> Iterator[object]:
        try:
            total = total_of(sketches)
            if self._query is not None and (negative or algebra.shows_negative_weight(total)):
                self._negatives.inc()
            answer = total if self._query is None else self._query(total)
        except SketchError as error:
            for sketch in sketches:
                yield self._failures.report(self._with_key(key, sketch), error)
        else:
            self._answers.inc()
            yield self._with_key(key, answer)

    def _with_key(self, key: Hashable, value: object) -> object:
        return (restored(key), value) if self._keyed else value


class Finish(_Answering):
    """From ``(key, sketches)``, as CollectFn makes them."""

    def __init__(
        self, template: AnySketch | None, query: Query | None, keyed: bool, dead_letters: bool
    ) -> None:
        super().__init__(query, keyed, dead_letters)
        self._template = template

    def process(self, element: Element) -> Iterator[Element]:
        key, sketches = element
        if not sketches and self._template is not None:  # an empty pane
            sketches = [self._template.empty_like()]
        if sketches:
            yield from self._of_sketches(key, sketches)


class FinishPartials(_Answering):
    """From ``(key, partials)``. Keys wait, in order, so that their lists are answered together."""

    def __init__(
        self,
        template: AnySketch,
        question: AnyQuestion | None,
        keyed: bool,
        dead_letters: bool,
    ) -> None:
        super().__init__(question, keyed, dead_letters)
        self._template, self._question = template, question

    def start_bundle(self) -> None:
        self._waiting: list[tuple[WindowedValue, Hashable, Total]] = []
        self._nbytes = 0

    def process(
        self, element: Sums, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element] | None:
        key, partials = element
        try:
            total = Total(self._template, partials)
        except IncompatibleSketchError as error:
            return [self._failures.report(self._with_key(key, list(partials)), error)]
        self._waiting.append((stamp.with_value(None), key, total))
        self._nbytes += total.nbytes + _KEY_BYTES
        return self._answer_all() if self._nbytes > _WAITING_BYTES else None

    def finish_bundle(self) -> Iterator[Output]:
        return self._answer_all()

    def _answer_all(self) -> Iterator[Output]:
        waiting, template, question = self._waiting, self._template, self._question
        self._waiting, self._nbytes = [], 0
        if not waiting:
            return
        listed = [total.records() for _, _, total in waiting]
        lists = records.read([data or b"" for data in listed])
        if question is None or question.needs_joined(lists) or outgrown(template, lists):
            lists = lists.joined()
        answers: list[object] = [None] * len(waiting)
        negative: set[int] = set()
        if question is not None:
            counted = [i for i, data in enumerate(listed) if data is None]
            answers = question.of_lists(template, lists, counted + outgrown(template, lists))
            negative.update(question.violations(lists))
            self._answers.inc(sum(answer is not None for answer in answers))
        for index, ((stamp, key, total), answer) in enumerate(zip(waiting, answers, strict=True)):
            if answer is not None:
                yield stamp.with_value(self._with_key(key, answer))
                continue
            if listed[index] is not None:
                total = Total(template)
                total.add_list(lists, index)
            for output in self._of_sketches(key, total.sketches(), negative=index in negative):
                if isinstance(output, TaggedOutput):
                    yield TaggedOutput(output.tag, stamp.with_value(output.value))
                else:
                    yield stamp.with_value(output)
