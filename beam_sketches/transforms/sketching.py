"""Sketch and MergeSketches: one sketch for each window, or for each key and window."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self, TypedDict

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.typehints import Tuple

from beam_sketches.core import algebra, parameters
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.type_names import FLOATS, INTEGERS
from beam_sketches.core.errors import InvalidParameterError, SketchError
from beam_sketches.core.fields import Field
from beam_sketches.core.group_keys import GLOBAL_KEY
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.totals import Templates, empty_partial
from beam_sketches.measures import templates
from beam_sketches.measures.answering import Query
from beam_sketches.transforms import checkpoints, windows
from beam_sketches.transforms.failures import Failures, Fallible, Outputs
from beam_sketches.transforms.field_types import FieldTypes
from beam_sketches.transforms.folding import fold
from beam_sketches.transforms.folding.adding import AddSlices, AddUp
from beam_sketches.transforms.folding.budget import DEFAULT_BUDGET, Budget
from beam_sketches.transforms.folding.elements import InputFormat, pair, sketch_from
from beam_sketches.transforms.folding.finish import AnswerStep, Finish
from beam_sketches.transforms.folding.holding import AnyHolding, Updates
from beam_sketches.transforms.folding.slots import Slots, slots_for, slots_within
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.windows import Window


class FoldOptions(TypedDict, total=False):
    """As for Sketch."""

    value: Field | None
    weight: Field | None
    weighted: bool
    input_batched: bool
    max_buffer_bytes: int
    group_by: Field | None
    time: Field | None
    skip_nulls: bool


class InputOptions(FoldOptions, total=False):
    """As for Sketch."""

    window: Window | None


class Summing(Fallible):
    """A transform that adds sketches up, for all elements or for each key."""

    _keyed: bool
    _fanout = 1
    _answer_label = "ParDo(Finish)"
    """With dead letters, the name of the step inside "Finish". An update of a job looks for it."""

    def with_fanout(self, fanout: int) -> Self:
        """Add each key's partial sketches on this many workers first. Sessions ignore it."""
        return self._with(_fanout=parameters.integer("fanout", fanout, 1, 1 << 16))

    with_hot_key_fanout = with_fanout

    def _key_type(self, pcoll: PCollection) -> object:
        return windows.key_type_of(pcoll) if self._keyed else int

    def _keys(self, pcoll: PCollection) -> HintedKeys:
        return HintedKeys(self._key_type(pcoll))

    def _partial_type(self, pcoll: PCollection, value_type: object) -> object:
        return Tuple[self._keys(pcoll).shuffled_hint, value_type]

    def _output_type(self, pcoll: PCollection, value_type: object) -> object:
        return Tuple[self._key_type(pcoll), value_type] if self._keyed else value_type

    def _finished(
        self, sums: PCollection, finish: beam.DoFn, output_type: object, bad: list[PCollection]
    ) -> PCollection | Outputs:
        step = AnswerStep(finish)
        step.label = self._answer_label
        step.answers = self._step(sums, "Finish", step, output_type, bad)
        return self._result(step.answers, bad)


class Folding(Summing):
    """A transform that sketches its elements, and outputs the sketch or the result of a query."""

    _query: Query | None = None
    _answer_type: object = None

    def __init__(
        self,
        template: templates.Template,
        *,
        value: Field | None = None,
        weight: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        max_buffer_bytes: int = DEFAULT_BUDGET,
        group_by: Field | None = None,
        time: Field | None = None,
        skip_nulls: bool = False,
    ) -> None:
        super().__init__()
        self._template: Templates = templates.checked_template(template)
        self._format = InputFormat(
            keyed=self._keyed,
            value=value,
            values=self._item_fields(),
            weight=weight,
            group_by=group_by,
            time=time,
            weighted=weighted,
            input_batched=input_batched,
            skip_nulls=skip_nulls,
        )
        self._budget = parameters.integer("max_buffer_bytes", max_buffer_bytes, 1, 1 << 50)

    def display_data(self) -> dict[str, object]:
        return templates.display_data(self._sketch_template) | {
            "max_buffer_bytes": self._budget,
            "fanout": self._fanout,
            "dead_letters": self._dead_letters,
        }

    def _key_type(self, pcoll: PCollection) -> object:
        return super()._key_type(pcoll) if self._format.group_by is None else Any

    def _keys(self, pcoll: PCollection) -> HintedKeys:
        return HintedKeys(self._key_type(pcoll), of_fields=self._format.group_by is not None)

    def _item_fields(self) -> list[Field] | None:
        """For a transform with several sketches, the fields that they read."""
        return None

    @property
    def _sketch_template(self) -> AnySketch:
        assert not isinstance(self._template, tuple)
        return self._template

    def _holding(self) -> Callable[[], AnyHolding]:
        return partial(Updates, self._sketch_template)

    def _finish(self, key_type: object) -> tuple[beam.DoFn, object]:
        """The step that answers, and the type of its outputs."""
        template = self._sketch_template
        answer_type = self._answer_type or (type(template) if self._query is None else Any)
        finish = Finish(template, self._query, self._keyed, self._dead_letters)
        return finish, Tuple[key_type, answer_type] if self._keyed else answer_type

    def _answer(
        self, sums: PCollection, key_type: object, bad: list[PCollection]
    ) -> PCollection | Outputs:
        finish, output_type = self._finish(key_type)
        return self._finished(sums, finish, output_type, bad)

    def _fold_into(
        self,
        pcoll: PCollection,
        bad: list[PCollection],
        *,
        slots: Slots,
        output_type: object,
        label: str = "Fold",
        route: fold.Route | None = None,
        windowing: Windowing | None = None,
    ) -> PCollection:
        """The fold, whose output is still in the input's windowing. ``windowing`` is the next."""
        if not slots.windowed and windows.may_overlap(pcoll.windowing):
            raise InvalidParameterError(
                f"{self.default_label()} would count an element once for each of its windows; "
                "apply it before WindowInto"
            )
        plan = fold.Plan(
            format=self._format,
            slots=slots,
            holding=self._holding(),
            budget=Budget(self._budget),
            failures=Failures(self._dead_letters),
            template=self._template,
            route=route,
            earliest=windowing is not None and _at_earliest(windowing),
            apart=windowing is not None and windows.counts_elements(windowing.triggerfn),
            keys=self._keys(pcoll),
        )
        stamped = (
            self._dead_letters
            or (slots.timed and self._format.time is None)
            or pcoll.windowing.windowfn != GlobalWindows()
        )
        step = beam.ParDo((fold.StampedFold if stamped else fold.Fold)(plan))
        return self._step(pcoll, label, step, output_type, bad)


class Sketching(Folding):
    """A transform with an output for each window."""

    _answer_label = "ParDo(FinishPartials)"

    _remake: Callable[[object], AnySketch] | None = None
    """Makes the template for another type of item, if the user left that at its default."""

    def __init__(
        self,
        template: templates.Template,
        *,
        value: Field | None = None,
        weight: Field | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        max_buffer_bytes: int = DEFAULT_BUDGET,
        group_by: Field | None = None,
        time: Field | None = None,
        window: Window | None = None,
        skip_nulls: bool = False,
    ) -> None:
        super().__init__(
            template,
            value=value,
            weight=weight,
            weighted=weighted,
            input_batched=input_batched,
            max_buffer_bytes=max_buffer_bytes,
            group_by=group_by,
            time=time,
            skip_nulls=skip_nulls,
        )
        if window is None and time is not None:
            raise InvalidParameterError(
                "time= places rows in windows, so give window= too, such as window=60 for minutes"
            )
        self._window = None if window is None else windows.checked_windowing(window)

    def expand(self, pcoll: PCollection) -> Several:
        bad: list[PCollection] = []
        typed = self._for_input(pcoll)
        return typed._answer(typed._add_up(typed._fold(pcoll, bad)), self._key_type(pcoll), bad)

    def _for_input(self, pcoll: PCollection) -> Self:
        """With the type that the rows' schema has for ``value``, if the default refuses it."""
        row_type = pcoll.element_type
        if self._format.paired:
            row_type = getattr(row_type, "tuple_types", [Any])[-1]
        kind = FieldTypes(row_type).item_type(self._format.value)
        if self._remake is None or kind is None:
            return self
        is_ranked = algebra.codec_of(self._sketch_template).name == "float"
        taken = (*INTEGERS, *FLOATS, "decimal") if is_ranked else INTEGERS
        if isinstance(kind, str) and kind in taken:
            return self
        try:
            return self._with(_template=self._remake(kind))
        except InvalidParameterError:  # no such sketch takes them, and each row will say so
            return self

    def _windowing(self, pcoll: PCollection) -> Windowing:
        return self._window or pcoll.windowing

    def _fold(self, pcoll: PCollection, bad: list[PCollection], side: str = "") -> PCollection:
        """``(key, partial)``. ``side`` tells apart the steps of a transform with several inputs."""
        windowing = self._windowing(pcoll)
        partials = self._fold_in_windows(pcoll, bad, bytes, side)
        if windows.may_overlap(windowing) and not windows.counts_elements(windowing.triggerfn):
            add = AddSlices(self._template, Budget(self._budget), earliest=_at_earliest(windowing))
            partials |= f"Place{side}" >> beam.ParDo(add).with_output_types(partials.element_type)
        return partials

    def _fold_in_windows(
        self, pcoll: PCollection, bad: list[PCollection], value_type: object, side: str = ""
    ) -> PCollection:
        checkpoints.warn_if_unsafe(pcoll)
        given = self._window
        within = slots_within(pcoll.windowing, bounded=pcoll.is_bounded)
        partials = self._fold_into(
            pcoll,
            bad,
            slots=within if given is None else slots_for(given.windowfn),
            output_type=self._partial_type(pcoll, value_type),
            label=f"Fold{side}",
            windowing=self._windowing(pcoll),
        )
        if given is None:
            return partials
        if self._dead_letters:
            bad[-1] |= f"WindowBad{side}" >> windows.assigning(given)
        return partials | f"Window{side}" >> windows.assigning(given)

    def _add_up(self, partials: PCollection) -> PCollection:
        if not self._keyed and partials.is_bounded and partials.windowing.is_default():
            # No input still has an answer. Beam's default would pass it through a side input.
            empty = beam.Create([(GLOBAL_KEY, empty_partial(self._template))], reshuffle=False)
            seed = partials.pipeline | "Empty" >> empty.with_output_types(partials.element_type)
            partials = windows.flattened((partials, seed), "OrEmpty")
        return partials | "AddUp" >> AddUp(self._fanout, self._template)


def _at_earliest(windowing: Windowing) -> bool:
    return bool(windowing.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EARLIEST)


class Sketch:
    """Sketch a collection, with a sketch like the empty ``template``.

    An element is an item; or ``(item, weight)`` if ``weighted``; or a row, from which ``value`` and
    ``weight``, each a field name or a function, take them. With ``input_batched`` it is a column,
    a pair of columns or a table. ``skip_nulls`` leaves out a null value or weight, and counts it.

    With ``window`` the output is as after WindowInto, but costs far less. Rows go by the field
    ``time`` if it is given, and else by their timestamps. A worker process holds about
    ``max_buffer_bytes`` of elements and partial sketches.
    """

    class Globally(Sketching):
        """One sketch for each window."""

        _keyed = False

    class PerKey(Sketching):
        """From ``(key, element)`` to ``(key, sketch)``, for each window.

        With ``group_by``, a field or several, the elements are not pairs and that is their key.
        """

        _keyed = True


class _Merging(Summing):
    def expand(self, pcoll: PCollection) -> Several:
        checkpoints.warn_if_unsafe(pcoll)
        bad: list[PCollection] = []
        check = beam.ParDo(_Check(self._keyed, self._keys(pcoll), self._dead_letters))
        partials = self._step(pcoll, "Check", check, self._partial_type(pcoll, LinearSketch), bad)
        sums = partials | "AddUp" >> AddUp(self._fanout, None)
        finish = Finish(None, None, self._keyed, self._dead_letters)
        output_type = self._output_type(pcoll, LinearSketch)
        return self._finished(sums, finish, output_type, bad)


class MergeSketches:
    """Add sketches, or their bytes, that have the same parameters.

    No sketch in gives no sketch out.
    """

    class Globally(_Merging):
        """One sketch for each window."""

        _keyed = False

    class PerKey(_Merging):
        """One ``(key, sketch)`` for each key and window."""

        _keyed = True


class _Check(beam.DoFn):
    def __init__(self, keyed: bool, keys: HintedKeys, dead_letters: bool) -> None:
        self._keyed, self._keys = keyed, keys
        self._failures = Failures(dead_letters)

    def process(self, element: Element) -> Iterator[Element]:
        try:
            key, sketch = pair(element, "(key, sketch)") if self._keyed else (GLOBAL_KEY, element)
            sketch = sketch_from(sketch)
            [key] = self._keys.shuffled([self._keys.canonical(key)])
        except SketchError as error:
            yield self._failures.report(element, error)
        else:
            yield key, sketch
