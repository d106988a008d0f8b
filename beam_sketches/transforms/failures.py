"""What happens to an element that cannot be processed: it fails the job, or is a dead letter."""

import copy
import functools
import re
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.transforms.windows import WithWindowing, flattened

BAD = "bad"


def counter(name: str) -> beam.metrics.metricbase.Counter:
    return beam.metrics.Metrics.counter("beam_sketches", name)


class Outputs(NamedTuple):
    """The result of a transform ``with_exception_handling``."""

    good: PCollection
    bad: PCollection


class Failures:
    """One step's way with failures."""

    def __init__(self, dead_letters: bool, counter_name: str = "bad_records") -> None:
        self.dead_letters = dead_letters
        self._count = counter(counter_name)

    def report(self, element: object, error: Exception) -> beam.pvalue.TaggedOutput:
        """The dead letter to yield, in the form of Beam's own; or raise, showing the element."""
        if not self.dead_letters:
            raise shown(element, error)
        self._count.inc()
        details = type(error), repr(error), traceback.format_exception(error)
        return beam.pvalue.TaggedOutput(BAD, (element, details))


def shown(element: object, error: Exception) -> Exception:
    """The error with the element in its message. Runners keep the message, and drop notes."""
    advice = "to set such elements aside, use .with_exception_handling()"
    message = f"{error} (in {brief(element)}; {advice})"
    if isinstance(error, InvalidUpdateError):
        wrapped: Exception = InvalidUpdateError(message)
    else:
        wrapped = _reworded(error, message) or RuntimeError(f"{type(error).__name__}: {message}")
    wrapped.__cause__ = error
    return wrapped


def _reworded(error: Exception, message: str) -> Exception | None:
    """A copy with another message, if the error's class allows for one."""
    try:
        clone = copy.copy(error)
        clone.args = (message,)
        return clone if "with_exception_handling" in str(clone) else None
    except Exception:  # its constructor does not take its own args
        return None


def _naming_unknown_options(constructor: Callable[..., None]) -> Callable[..., None]:
    """Python would name the base class that an option was passed down to."""

    @functools.wraps(constructor)
    def checked(self: "Fallible", *args: object, **options: object) -> None:
        try:
            constructor(self, *args, **options)
        except TypeError as error:
            unknown = re.search(
                r"__init__\(\) got an unexpected keyword argument ('\w+')", str(error)
            )
            if unknown is None:
                raise
            raise InvalidParameterError(
                f"{type(self).__qualname__} has no option {unknown[1]}; help() on it lists those "
                "that it takes"
            ) from None

    return checked


class Fallible(beam.PTransform):
    """A transform whose steps can send what they cannot process to a second output."""

    _dead_letters = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = _naming_unknown_options(cls.__init__)  # type: ignore[method-assign]

    def with_exception_handling(self) -> Self:
        """Output ``(good, bad)``, and do not fail the job on a bad element or a failed answer.

        An element of ``bad`` is ``(element, (error class, repr of the error, traceback lines))``.
        """
        return self._with(_dead_letters=True)

    def default_label(self) -> str:
        return type(self).__qualname__

    def _with(self, **attributes: object) -> Self:
        clone = copy.copy(self)
        clone.__dict__.update(attributes)
        return clone

    def _step(
        self,
        pcoll: PCollection,
        label: str,
        step: beam.ParDo,
        output_type: object,
        bad: list[PCollection],
    ) -> PCollection:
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

    def _result(self, good: PCollection, bad: Sequence[PCollection]) -> PCollection | Outputs:
        if not self._dead_letters:
            return good
        if len(bad) == 1:
            return Outputs(good, bad[0])
        windowing = bad[0].windowing  # a grouping changes the trigger, and Flatten needs one
        aligned = [x | f"AlignBad{i}" >> WithWindowing(windowing) for i, x in enumerate(bad)]
        return Outputs(good, flattened(aligned, "DeadLetters"))
