"""The last step of a transform: from the sum of a group's terms to its answer."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import apache_beam as beam
from apache_beam.pipeline import AppliedPTransform
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import IncompatibleSketchError
from beam_sketches.core.group_keys import restored
from beam_sketches.core.totals import AnyTotal, Term, Total
from beam_sketches.measures.answering import Query, answers
from beam_sketches.transforms.failures import Failures, counter
from beam_sketches.transforms.folding.adding import first_template
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.windows import Output

T = TypeVar("T", bound=AnyTotal)

_WAITING_BYTES = 1 << 18
_KEY_BYTES = 128


class Waiting(NamedTuple, Generic[T]):
    stamp: WindowedValue
    key: Hashable
    total: T


class Answering(beam.DoFn, Generic[T]):
    """From ``(key, terms)``. Groups wait, in order, so that their lists are answered together.

    A dead letter from here holds the sketch, so that a failed answer loses no data.
    """

    may_wait = True

    def __init__(self, keyed: bool, dead_letters: bool) -> None:
        self._keyed, self._failures = keyed, Failures(dead_letters, "failed_answers")
        self._answers, self._negatives = counter("answers"), counter("negative_weights")

    def _total(self, terms: Iterable[Term]) -> T | None:
        """None if there is nothing to answer."""
        raise NotImplementedError

    def _answer(self, groups: list[Waiting[T]]) -> Iterator[Output]:
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._waiting: list[Waiting[T]] = []
        self._nbytes = 0

    def process(
        self, element: Element, stamp: WindowedValue = beam.DoFn.WindowedValueParam
    ) -> Iterable[Element] | None:
        key, terms = element
        try:
            total = self._total(terms)
        except IncompatibleSketchError as error:
            return [self._failures.report(self._with_key(key, list(terms)), error)]
        if total is not None:
            self._waiting.append(Waiting(stamp.with_value(None), key, total))
            self._nbytes += total.nbytes + _KEY_BYTES
        return None if self.may_wait and self._nbytes < _WAITING_BYTES else self.finish_bundle()

    def finish_bundle(self) -> Iterator[Output]:
        waiting = self._waiting
        self.start_bundle()
        return self._answer(waiting) if waiting else iter(())

    def _with_key(self, key: Hashable, value: object) -> object:
        return (restored(key), value) if self._keyed else value

    def _letter(self, group: Waiting[T], value: object, error: Exception) -> TaggedOutput:
        letter = self._failures.report(self._with_key(group.key, value), error)
        return TaggedOutput(letter.tag, group.stamp.with_value(letter.value))


class AnswerStep(beam.ParDo):
    """Runs an Answering, and lets no group wait if the next step takes batches.

    Beam hands such a step its last batch before it calls ``finish_bundle``, so what is output there
    would be lost. A step in between would mend that, but Flink cannot restore a job that gains one.
    The next step is known only when the whole pipeline is translated for its runner.
    """

    answers: PCollection

    def to_runner_api_parameter(self, *args: object, **options: object) -> object:
        self.fn.may_wait = not _feeds_batches(
            self.answers, self.answers.pipeline.transforms_stack[0]
        )
        return super().to_runner_api_parameter(*args, **options)


def _feeds_batches(pcoll: PCollection, step: AppliedPTransform) -> bool:
    if step.parts:
        return any(_feeds_batches(pcoll, part) for part in step.parts)
    method = getattr(type(getattr(step.transform, "fn", None)), "process_batch", None)
    takes_batches = method not in (None, beam.DoFn.process_batch)
    return takes_batches and any(given is pcoll for given in step.inputs)


class Finish(Answering[Total]):
    """Outputs the result of the query, or else the sketch. With no template, terms are sketches."""

    def __init__(
        self, template: AnySketch | None, query: Query | None, keyed: bool, dead_letters: bool
    ) -> None:
        super().__init__(keyed, dead_letters)
        self._template, self._query = template, query

    def _total(self, terms: Iterable[Term]) -> Total | None:
        if self._template is not None:
            return Total(self._template, terms)
        terms = list(terms)
        return Total(first_template(terms), terms) if terms else None

    def _answer(self, groups: list[Waiting[Total]]) -> Iterator[Output]:
        found = answers(self._query, [group.total for group in groups])
        self._answers.inc(len(groups) - len(found.errors))
        self._negatives.inc(len(found.negative))
        for place, (group, value) in enumerate(zip(groups, found.values, strict=True)):
            if place in found.errors:
                for sketch in group.total.sketches():
                    yield self._letter(group, sketch, found.errors[place])
            else:
                yield group.stamp.with_value(self._with_key(group.key, value))
