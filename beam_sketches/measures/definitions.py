"""The measures that users write. Each is a value, and becomes an aggregator given its type."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Self

from beam_sketches.core import algebra, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.codecs.keys import MAX_KEY_BYTES
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS, name_of
from beam_sketches.core.codecs.value_types import value_codec
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.fields import Field, checked_field
from beam_sketches.measures import questions
from beam_sketches.measures.aggregators import Adding, Aggregator, Counting
from beam_sketches.measures.templates import Template, checked_template
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.sketches.quantile.relative import RelativeQuantileSketch
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.sums import SumSketch


@dataclass(frozen=True)
class Measure(ABC):
    """One column of a summary. Rows whose field is null are left out of it, as in SQL.

    A field is a name, a dotted path or a function of the row; several names make a tuple key.
    ``key_type`` and ``value_type`` come from the input's schema unless they are given.
    """

    field: Field | None

    _type_argument: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        if checked_field("field", self.field) is None and not isinstance(self, Count):
            raise InvalidParameterError(f"{type(self).__name__} needs the name of a field")
        if isinstance(self.field, list):
            self._set("field", tuple(self.field))
        if self._type_argument and (given := getattr(self, self._type_argument)) is not None:
            self._set(self._type_argument, self._type_name(given))
        self._aggregator()  # which checks the other arguments

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _type_name(self, kind: object) -> str:
        return key_codec(kind, MAX_KEY_BYTES).name

    def _typed(self, kind: object) -> Self:
        """With the type that the input's schema has for the field, unless it was given one."""
        if self._type_argument is None or getattr(self, self._type_argument) is not None:
            return self
        return dataclasses.replace(self, **{self._type_argument: kind})  # type: ignore[arg-type]

    @abstractmethod
    def _aggregator(self) -> Aggregator: ...


@dataclass(frozen=True)
class Count(Measure):
    """The net number of rows, which is the sum of their weights; or of those with a ``field``."""

    field: Field | None = None

    def _aggregator(self) -> Aggregator:
        return Counting(self.field, SumSketch(), questions.CountOf())


@dataclass(frozen=True)
class Sum(Measure):
    """The sum of a field's values, each times its row's weight. None if no value is left.

    It is exact for every input, in any order and any sharding. A sum of floats is rounded once, to
    the nearest float. ``value_type`` is int, float or Decimal; with none, the values decide.
    """

    _: KW_ONLY
    value_type: object = None

    _type_argument = "value_type"

    def _type_name(self, kind: object) -> str:
        name = name_of(kind)
        if name not in (*INTEGERS, *FLOATS, "decimal"):
            raise InvalidParameterError(f"Sum adds int, float or Decimal, not {brief(kind)}")
        return "int" if name in INTEGERS else "float" if name in FLOATS else "decimal"

    def _aggregator(self) -> Aggregator:
        value_type = None if self.value_type is None else str(self.value_type)
        return Adding(self.field, SumSketch(), questions.SumOf(value_type))


@dataclass(frozen=True)
class Mean(Measure):
    """The float nearest to the exact Sum over the Count. None if no value is left."""

    def _aggregator(self) -> Aggregator:
        return Adding(self.field, SumSketch(), questions.MeanOf())


@dataclass(frozen=True)
class Quantiles(Measure):
    """A list of values, empty if none is left. The default ``value_type`` is float.

    The error is ``epsilon`` in rank, 0.01 by default, as QuantileSketch's. Or else it is
    ``relative_error`` in value, as RelativeQuantileSketch's, which suits the far tail.
    """

    quantiles: Iterable[float]
    epsilon: float | None = None
    _: KW_ONLY
    relative_error: float | None = None
    value_type: object = None
    failure_probability: float = 0.01
    seed: int = 0

    _type_argument = "value_type"

    def __post_init__(self) -> None:
        self._set("quantiles", tuple(check_quantiles(self.quantiles)))
        if self.epsilon is not None and self.relative_error is not None:
            raise InvalidParameterError("give epsilon or relative_error, not both")
        super().__post_init__()

    def _type_name(self, kind: object) -> str:
        return value_codec(float if name_of(kind) == "decimal" else kind).name

    def _aggregator(self) -> Aggregator:
        kind, question = self.value_type or float, questions.QuantilesOf(tuple(self.quantiles))
        if self.relative_error is not None:
            relative = RelativeQuantileSketch(self.relative_error, value_type=kind, seed=self.seed)
            return Aggregator(self.field, relative, question)
        template = QuantileSketch(
            0.01 if self.epsilon is None else self.epsilon,
            value_type=kind,
            failure_probability=self.failure_probability,
            seed=self.seed,
        )
        return Aggregator(self.field, template, question)


@dataclass(frozen=True)
class Distinct(Measure):
    """The number of keys whose net weight is not zero, as a compact DistinctSketch estimates it."""

    relative_error: float = 0.05
    _: KW_ONLY
    key_type: object = None
    max_key_bytes: int = MAX_KEY_BYTES
    failure_probability: float = 0.01
    seed: int = 0

    _type_argument = "key_type"

    def _aggregator(self) -> Aggregator:
        template = DistinctSketch(
            self.relative_error,
            key_type=self.key_type or int,
            max_key_bytes=self.max_key_bytes,
            failure_probability=self.failure_probability,
            seed=self.seed,
            compact=True,
        )
        return Aggregator(self.field, template, questions.DistinctOf())


@dataclass(frozen=True)
class Top(Measure):
    """The ``n`` heaviest keys, as rows of ``key``, ``estimate``, ``lower`` and ``upper``.

    In a large group it is ``HeavyHitterSketch.top(n)``: the list is shorter than ``n`` if the rest
    have much less than ``threshold`` of the total weight.
    """

    n: int = 10
    _: KW_ONLY
    threshold: float = 0.01
    key_type: object = None
    max_key_bytes: int = 64
    failure_probability: float = 1e-3
    seed: int = 0

    _type_argument = "key_type"

    def _aggregator(self) -> Aggregator:
        template = HeavyHitterSketch(
            self.threshold,
            key_type=self.key_type or int,
            max_key_bytes=self.max_key_bytes,
            failure_probability=self.failure_probability,
            seed=self.seed,
        )
        n = parameters.integer("n", self.n, 1, 1 << 20)
        return Aggregator(self.field, template, questions.TopOf(n))


@dataclass(frozen=True)
class ActiveKeys(Measure):
    """The keys whose net weight is not zero, from an ActiveKeySketch.

    The answer has ``keys``, as rows of ``key`` and ``weight``. If ``whole`` is false there were too
    many, and these are a uniform sample. ``estimate``, ``lower`` and ``upper`` count all of them.
    """

    capacity: int = 1000
    _: KW_ONLY
    sample_size: int = 1000
    key_type: object = None
    max_key_bytes: int = 64
    failure_probability: float = 1e-6
    seed: int = 0

    _type_argument = "key_type"

    def _aggregator(self) -> Aggregator:
        template = ActiveKeySketch(
            self.capacity,
            sample_size=self.sample_size,
            key_type=self.key_type or int,
            max_key_bytes=self.max_key_bytes,
            failure_probability=self.failure_probability,
            seed=self.seed,
        )
        return Aggregator(self.field, template, questions.KeySampleOf())


@dataclass(frozen=True)
class Sketch(Measure):
    """A sketch like the empty ``template``, as the bytes that ``from_bytes`` opens."""

    template: Template

    def __post_init__(self) -> None:
        self._set("template", checked_template(self.template))
        super().__post_init__()

    def __hash__(self) -> int:
        return hash((self.field, algebra.empty_transit(self._aggregator().template)))

    def _aggregator(self) -> Aggregator:
        template: AnySketch = self.template  # type: ignore[assignment]
        return Aggregator(self.field, template, questions.BytesOf())


def aggregator_of(measure: Measure) -> Aggregator:
    return measure._aggregator()


def typed(measure: Measure, kind: object) -> Measure:
    return measure._typed(kind)
