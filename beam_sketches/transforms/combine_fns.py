"""CombineFns, for CombinePerKey, GroupBy.aggregate_field, combining state and Beam YAML."""

from collections.abc import Iterable
from typing import Any, TypedDict, Unpack

import apache_beam as beam
from apache_beam.typehints import Dict, List

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.totals import Total
from beam_sketches.measures.answering import answers
from beam_sketches.measures.questions import (
    ActiveKeysOf,
    HeavyHittersOf,
    QuantilesOf,
    Question,
)
from beam_sketches.measures.templates import Template, checked_template, display_data
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch
from beam_sketches.sketches.quantile.ranks import check_quantiles
from beam_sketches.sketches.quantile.sketch import QuantileSketch
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.transforms.coders import SketchCoder
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.adding import AddTermsFn, first_template
from beam_sketches.transforms.folding.elements import InputFormat, pair, sketch_from
from beam_sketches.transforms.hints import Element


class _Options(TypedDict, total=False):
    failure_probability: float
    seed: int


class _KeyOptions(_Options, total=False):
    key_type: object
    max_key_bytes: int


class _ValueOptions(_Options, total=False):
    value_type: object


class _SketchingFn(beam.CombineFn):
    def __init__(
        self, template: Template, *, weighted: bool = False, input_batched: bool = False
    ) -> None:
        super().__init__()
        self._template = checked_template(template)
        self._format = InputFormat(weighted=weighted, input_batched=input_batched)
        self._bare = not (weighted or input_batched)

    def create_accumulator(self) -> AnySketch:
        return self._template.empty_like()

    def add_input(self, accumulator: AnySketch, element: object) -> AnySketch:
        if self._bare:
            accumulator.update(element)
        elif self._format.batched:
            accumulator.update_many(*self._format.whole_columns(element, accumulator))
        else:
            accumulator.update(*pair(element, "(item, weight)"))
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[AnySketch]) -> AnySketch:
        rest = iter(accumulators)
        total = next(rest, None)
        if total is None:
            return self.create_accumulator()
        for accumulator in rest:
            total += accumulator
        return total

    def get_accumulator_coder(self) -> SketchCoder:
        return SketchCoder()

    def display_data(self) -> dict[str, object]:
        return display_data(self._template)


@beam.typehints.with_output_types(LinearSketch)
class SketchFn(_SketchingFn):
    """Combine elements into a sketch like ``template``.

    An element is an item, or an ``(item, weight)`` pair if ``weighted``. With ``input_batched`` it
    is a column of items, or a pair of columns.
    """

    def extract_output(self, accumulator: AnySketch) -> AnySketch:
        return accumulator.copy()  # the accumulator may live on in state


class ActiveKeysFn(_SketchingFn):
    """Combine elements into ``SparseSketch.recover()``. Other options go to SparseSketch."""

    def __init__(
        self,
        capacity: int = 1000,
        *,
        weighted: bool = False,
        input_batched: bool = False,
        **sketch_options: Unpack[_KeyOptions],
    ) -> None:
        template = SparseSketch(capacity, **sketch_options)
        super().__init__(template, weighted=weighted, input_batched=input_batched)
        self.with_output_types(Dict[_item_type(template), int])

    def extract_output(self, accumulator: SparseSketch) -> dict[Item, int]:
        weights: dict[Item, int] = _answer(ActiveKeysOf(), accumulator)
        return weights


class QuantilesFn(_SketchingFn):
    """Combine elements into a list of quantiles, which is empty if no value is left.

    Other options go to QuantileSketch.
    """

    def __init__(
        self,
        quantiles: Iterable[float],
        epsilon: float = 0.01,
        *,
        weighted: bool = False,
        input_batched: bool = False,
        **sketch_options: Unpack[_ValueOptions],
    ) -> None:
        self._question = QuantilesOf(check_quantiles(quantiles))
        template = QuantileSketch(epsilon, **sketch_options)
        super().__init__(template, weighted=weighted, input_batched=input_batched)
        self.with_output_types(List[_item_type(template)])

    def extract_output(self, accumulator: QuantileSketch) -> list[Item]:
        return list(_answer(self._question, accumulator))


@beam.typehints.with_output_types(list[HeavyHitter])
class HeavyHittersFn(_SketchingFn):
    """Combine elements into ``heavy_hitters()``. Other options go to HeavyHitterSketch."""

    def __init__(
        self,
        threshold: float = 0.01,
        *,
        weighted: bool = False,
        input_batched: bool = False,
        **sketch_options: Unpack[_KeyOptions],
    ) -> None:
        template = HeavyHitterSketch(threshold, **sketch_options)
        super().__init__(template, weighted=weighted, input_batched=input_batched)

    def extract_output(self, accumulator: HeavyHitterSketch) -> list[HeavyHitter]:
        return list(_answer(HeavyHittersOf(), accumulator))


class MergeSketchesFn(AddTermsFn):
    """Combine sketches, or their bytes, into their sum, or into None if there are none."""

    def add_input(self, accumulator: list[AnySketch], element: Element) -> list[AnySketch]:
        return super().add_input(accumulator, sketch_from(element))

    def extract_output(self, accumulator: list[AnySketch]) -> AnySketch | None:  # type: ignore[override]
        return Total(first_template(accumulator), accumulator).sketch() if accumulator else None


def _answer(question: Question, sketch: AnySketch) -> Element:
    """Exact while the sketch is a list of updates."""
    found = answers(question, [Total(sketch.empty_like(), [sketch])])
    if found.negative:
        counter("negative_weights").inc()
    if found.errors:
        raise found.errors[0]
    return found.values[0]


def _item_type(template: AnySketch) -> object:
    """The type of a key or a value, as far as a Beam schema can hold it."""
    types = {"int": int, "float": float, "str": str, "bytes": bytes}
    return types.get(algebra.codec_of(template).name, Any)
