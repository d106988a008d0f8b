"""The last step of a transform: from the sum of the partial sketches to the answer."""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam

from beam_sketches.core.errors import SketchError
from beam_sketches.transforms.coders import AnySketch
from beam_sketches.transforms.combine_fns import total_of
from beam_sketches.transforms.failures import Failures, counter

Query = Callable[[Any], Any]


class Finish(beam.DoFn):
    """A dead letter from here holds the sketch, so that a failed answer loses no data."""

    def __init__(
        self, template: AnySketch | None, query: Query | None, keyed: bool, dead_letters: bool
    ) -> None:
        self._template, self._query, self._keyed = template, query, keyed
        self._failures = Failures(dead_letters, "failed_answers")
        self._answers = counter("answers")

    def process(self, element: Any) -> Iterator[Any]:
        key, sketches = element
        if not sketches:  # an empty pane
            if self._template is None:
                return
            sketches = [self._template.empty_like()]
        try:
            total = total_of(sketches)
            answer = total if self._query is None else self._query(total)
        except SketchError as error:
            for sketch in sketches:
                yield self._failures.report((key, sketch) if self._keyed else sketch, error)
        else:
            self._answers.inc()
            yield (key, answer) if self._keyed else answer
