"""MeasureSigns: a one-bit sensor's measurements of a signal that is spread over a collection."""

from collections.abc import Iterable

import apache_beam as beam
from apache_beam.pvalue import PCollection

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.signals.exact_sums import TERMS_AT_ONCE
from beam_sketches.signals.one_bit import OneBitSensor, OneBitSums, sensor_of
from beam_sketches.transforms import checkpoints
from beam_sketches.transforms.folding.elements import pair


class _Partial:
    """Sums, and the entries that wait to be added to them as a batch. Runners may pickle it."""

    def __init__(self, sums: OneBitSums) -> None:
        self.sums = sums
        self.waiting: list[tuple[object, object]] = []

    def settled(self) -> OneBitSums:
        if self.waiting:
            try:
                self.sums += sensor_of(self.sums).sums(*zip(*self.waiting, strict=True))
            except InvalidUpdateError as error:  # a position in the batch would tell a user nothing
                raise InvalidUpdateError(error.problem) from None
            self.waiting = []
        return self.sums

    def __reduce__(self) -> tuple[object, ...]:
        return _Partial, (self.settled(),)


class _PartialCoder(beam.coders.Coder):
    def __init__(self, sensor: OneBitSensor) -> None:
        self._sensor = sensor

    def encode(self, value: _Partial) -> bytes:
        return value.settled().to_bytes()

    def decode(self, encoded: bytes) -> _Partial:
        return _Partial(self._sensor.sums_from_bytes(encoded))


class _SignsFn(beam.CombineFn):
    def __init__(self, sensor: OneBitSensor, batched: bool) -> None:
        self._sensor, self._batched = sensor, batched

    def create_accumulator(self) -> _Partial:
        return _Partial(self._sensor.sums())

    def add_input(self, partial: _Partial, element: object) -> _Partial:
        if self._batched:
            partial.sums += self._sensor.sums(*pair(element, "(indices, values)"))
        else:
            partial.waiting.append(pair(element, "(index, value)"))
            if len(partial.waiting) >= TERMS_AT_ONCE:
                partial.settled()
        return partial

    def merge_accumulators(self, partials: Iterable[_Partial]) -> _Partial:
        return _Partial(sum((each.settled() for each in partials), self._sensor.sums()))

    def extract_output(self, partial: _Partial) -> bytes:
        return partial.settled().signs().tobytes()

    def get_accumulator_coder(self) -> _PartialCoder:
        return _PartialCoder(self._sensor)


class _Measuring(beam.PTransform):
    def __init__(self, sensor: OneBitSensor, *, input_batched: bool = False) -> None:
        super().__init__()
        if not isinstance(sensor, OneBitSensor):
            raise InvalidParameterError(f"sensor must be a OneBitSensor, not {brief(sensor)}")
        self._sensor = sensor
        self._combine = _SignsFn(sensor, parameters.flag("input_batched", input_batched))

    def display_data(self) -> dict[str, object]:
        return {name: str(value) for name, value in self._sensor.parameters.items()}


class MeasureSigns:
    """The bytes of ``sensor.measure``, for the signal that is the sum of the elements.

    An element is ``(index, value)``, or with ``input_batched`` a pair of columns. Workers add their
    measurements exactly and signs are taken once, at the end, so neither the order nor the sharding
    changes a bit. This uses only that the matrices of Nakos's schemes are linear.
    """

    class Globally(_Measuring):
        """The signs for each window."""

        def expand(self, pcoll: PCollection) -> PCollection:
            checkpoints.warn_if_unsafe(pcoll)
            combine = beam.CombineGlobally(self._combine)
            whole = pcoll.is_bounded and pcoll.windowing.is_default()
            return pcoll | (combine if whole else combine.without_defaults())

    class PerKey(_Measuring):
        """From ``(key, element)`` to ``(key, signs)``, for each window."""

        def expand(self, pcoll: PCollection) -> PCollection:
            checkpoints.warn_if_unsafe(pcoll)
            return pcoll | beam.CombinePerKey(self._combine)
