"""Sketch and MergeSketches: one sketch for each window, or for each key and window."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import apache_beam as beam
from apache_beam.transforms import window

from beam_sketches.core import parameters
from beam_sketches.core.errors import SketchError
from beam_sketches.core.linear import LinearSketch
from beam_sketches.transforms import windows
from beam_sketches.transforms.combine_fns import require_sketch
from beam_sketches.transforms.failures import Failures, Fallible
from beam_sketches.transforms.folding import fold, templates
from beam_sketches.transforms.folding.adding import AddUp, Tuple
from beam_sketches.transforms.folding.elements import Field, Layout, pair
from beam_sketches.transforms.folding.finish import Finish, Query


class Summing(Fallible):
    """A transform that adds sketches up, for all elements or for each key."""

    _keyed: ClassVar[bool]
    _fanout = 1

    def with_fanout(self, fanout: int) -> Self:
        """Add each key's partial sketches on this many workers first. Sessions ignore it."""
        return self._with(_fanout=parameters.integer("fanout", fanout, 1, 1 << 16))

    with_hot_key_fanout = with_fanout

    def _partial_type(self, pcoll: Any, value_type: Any = LinearSketch) -> Any:
        return Tuple[windows.key_type_of(pcoll) if self._keyed else int, value_type]

    def _output_type(self, pcoll: Any, value_type: Any) -> Any:
        return self._partial_type(pcoll, value_type) if self._keyed else value_type


class Folding(Summing):
    """A transform that sketches its elements."""

    def __init__(
        self,
        template: templates.Template,
        *,
        value: Field | None = None,
        weight: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        max_buffer_bytes: int = fold.DEFAULT_BUDGET,
    ) -> None:
        super().__init__()
        self._template = templates.checked_template(template)
        self._layout = Layout(
            value=value, weight=weight, weighted=weighted, input_batched=input_batched
        )
        self._budget = parameters.integer("max_buffer_bytes", max_buffer_bytes, 1, 1 << 50)

    def display_data(self) -> dict[str, Any]:
        return templates.display_data(self._template) | {
            "max_buffer_bytes": self._budget,
            "fanout": self._fanout,
            "dead_letters": self._dead_letters,
        }

    def _fold_with(self, cls: type[fold.Fold], **options: Any) -> Any:
        failures = Failures(self._dead_letters)
        options |= {"keyed": self._keyed, "budget": self._budget, "failures": failures}
        return beam.ParDo(cls(self._template, self._layout, **options))


class Sketching(Folding):
    _query: Query | None = None
    _answer_type: Any = None

    def expand(self, pcoll: Any) -> Any:
        bad: list[Any] = []
        return self._answer(self._add_up(self._fold(pcoll, bad)), bad)

    def _add_up(self, partials: Any) -> Any:
        if not self._keyed and partials.is_bounded and partials.windowing.is_default():
            # No input still has an answer. Beam's default would pass it through a side input.
            empty = beam.Create([(fold.GLOBAL_KEY, self._template)], reshuffle=False)
            seed = partials.pipeline | "Empty" >> empty.with_output_types(partials.element_type)
            partials = (partials, seed) | "OrEmpty" >> beam.Flatten()
        return partials | "AddUp" >> AddUp(self._fanout, folded=True)

    def _answer(self, sums: Any, bad: list[Any]) -> Any:
        finish = beam.ParDo(Finish(self._template, self._query, self._keyed, self._dead_letters))
        output_type = self._output_type(sums, self._answer_type or type(self._template))
        return self._result(self._step(sums, "Finish", finish, output_type, bad), bad)

    def _fold(self, pcoll: Any, bad: list[Any], side: str = "") -> Any:
        """``side`` tells apart the steps of a transform that has several inputs."""
        windowing, partial_type = pcoll.windowing, self._partial_type(pcoll)
        options = {
            "earliest": windowing.timestamp_combiner == window.TimestampCombiner.OUTPUT_AT_EARLIEST,
            "each_element": windows.counts_elements(windowing.triggerfn),
        }
        if windows.may_overlap(windowing):
            step = self._fold_with(fold.FoldSlices, **options)
            parcels = self._step(pcoll, f"Fold{side}", step, Any, bad)
            place = beam.ParDo(fold.Place()).with_output_types(partial_type)
            return parcels | f"Place{side}" >> place
        fails_fast = not self._dead_letters
        if windowing.is_default() and self._layout.bare and not self._keyed and fails_fast:
            step = beam.ParDo(fold.FoldItems(self._template))
        elif windowing.windowfn.is_merging() and pcoll.is_bounded:
            step = self._fold_with(fold.FoldSessions, **options)
        else:
            step = self._fold_with(fold.Fold, **options)
        return self._step(pcoll, f"Fold{side}", step, partial_type, bad)


class Sketch:
    """Sketch a collection, with a sketch like the empty ``template``.

    An element is an item; or ``(item, weight)`` if ``weighted``; or a row, from which ``value`` and
    ``weight``, each a field name or a function, take them. With ``input_batched`` it is a column,
    a pair of columns or a table. A worker holds about ``max_buffer_bytes`` of partial sketches.
    """

    class Globally(Sketching):
        """One sketch for each window."""

        _keyed = False

    class PerKey(Sketching):
        """From ``(key, element)`` to ``(key, sketch)``, for each window."""

        _keyed = True


class _Merging(Summing):
    def expand(self, pcoll: Any) -> Any:
        bad: list[Any] = []
        check = beam.ParDo(_Check(self._keyed, self._dead_letters))
        partials = self._step(pcoll, "Check", check, self._partial_type(pcoll), bad)
        sums = partials | "AddUp" >> AddUp(self._fanout, folded=False)
        finish = beam.ParDo(Finish(None, None, self._keyed, self._dead_letters))
        output_type = self._output_type(pcoll, LinearSketch)
        return self._result(self._step(sums, "Finish", finish, output_type, bad), bad)


class MergeSketches:
    """Add sketches that have the same parameters. No sketch in gives no sketch out."""

    class Globally(_Merging):
        """One sketch for each window."""

        _keyed = False

    class PerKey(_Merging):
        """One ``(key, sketch)`` for each key and window."""

        _keyed = True


class _Check(beam.DoFn):
    def __init__(self, keyed: bool, dead_letters: bool) -> None:
        self._keyed, self._failures = keyed, Failures(dead_letters)

    def process(self, element: Any) -> Iterator[Any]:
        try:
            keyed = pair(element, "(key, sketch)") if self._keyed else (fold.GLOBAL_KEY, element)
            require_sketch(keyed[1])
        except SketchError as error:
            yield self._failures.report(element, error)
        else:
            yield keyed
