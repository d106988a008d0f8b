"""What happens to an element that cannot be processed: it fails the job, or is a dead letter."""

import copy
import traceback
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import apache_beam as beam

from beam_sketches.core.errors import InvalidUpdateError, brief
from beam_sketches.transforms.windows import WithWindowing

BAD = "bad"


def counter(name: str) -> Any:
    return beam.metrics.Metrics.counter("beam_sketches", name)


class Outputs(NamedTuple):
    """The result of a transform ``with_exception_handling``."""

    good: Any
    bad: Any


class Failures:
    """One step's way with failures."""

    def __init__(self, dead_letters: bool, counter_name: str = "bad_records") -> None:
        self.dead_letters = dead_letters
        self._count = counter(counter_name)

    def report(self, element: Any, error: Exception) -> Any:
        """The dead letter to yield, in the form of Beam's own; or raise, showing the element."""
        if not self.dead_letters:
            raise shown(element, error)
        self._count.inc()
        details = type(error), repr(error), traceback.format_exception(error)
        return beam.pvalue.TaggedOutput(BAD, (element, details))


def shown(element: Any, error: Exception) -> Exception:
    """The error with the element in its message. Runners keep the message, and drop notes."""
    advice = "to set such elements aside, use .with_exception_handling()"
    if isinstance(error, InvalidUpdateError):
        wrapped: Exception = InvalidUpdateError(f"{error} (in {brief(element)}; {advice})")
    else:
        wrapped = copy.copy(error)
        wrapped.args = (f"{error} (in {brief(element)}; {advice})",)
    wrapped.__cause__ = error
    return wrapped


class Fallible(beam.PTransform):
    """A transform whose steps can send what they cannot process to a second output."""

    _dead_letters = False

    def with_exception_handling(self) -> Self:
        """Output ``(good, bad)``, and do not fail the job on a bad element or a failed answer.

        An element of ``bad`` is ``(element, (error class, repr of the error, traceback lines))``.
        """
        return self._with(_dead_letters=True)

    def default_label(self) -> str:
        return type(self).__qualname__

    def _with(self, **attributes: Any) -> Self:
        clone = copy.copy(self)
        clone.__dict__.update(attributes)
        return clone

    def _step(self, pcoll: Any, label: str, step: Any, output_type: Any, bad: list[Any]) -> Any:
        """Apply a ParDo whose DoFn uses Failures, and add its dead letters to ``bad``."""
        if not self._dead_letters:
            good = pcoll | label >> step
        else:
            outputs = pcoll | label >> step.with_outputs(BAD, main="good")
            good = outputs.good
            outputs.bad.element_type = Any
            bad.append(outputs.bad)
        good.element_type = output_type
        return good

    def _result(self, good: Any, bad: Sequence[Any]) -> Any:
        if not self._dead_letters:
            return good
        if len(bad) == 1:
            return Outputs(good, bad[0])
        windowing = bad[0].windowing  # a grouping changes the trigger, and Flatten needs one
        aligned = [x | f"AlignBad{i}" >> WithWindowing(windowing) for i, x in enumerate(bad)]
        return Outputs(good, aligned | "DeadLetters" >> beam.Flatten())
