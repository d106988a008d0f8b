"""Summarize as a CombineFn."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.fields import Field
from beam_sketches.core.group_keys import GLOBAL_KEY
from beam_sketches.core.totals import TupleTotal
from beam_sketches.measures.config import Measures, checked_measures
from beam_sketches.transforms.field_types import FieldTypes, InputSchema, checked_schema
from beam_sketches.transforms.folding import reading
from beam_sketches.transforms.folding.adding import AddFn
from beam_sketches.transforms.folding.elements import InputFormat
from beam_sketches.transforms.folding.holding import AnyHolding
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.summarizing.output import SummaryOutput
from beam_sketches.transforms.summarizing.updates import SummaryUpdates, fields_of

_Accumulator = tuple[list[Any], list[bytes]]
"""Rows that have not been read yet, and partials."""

_UNREAD_ROWS = 512


class SummarizeFn(beam.CombineFn):
    """Combine rows, or batches of them, into one row of measures. Options are as in Summarize.

    Beam does not show a CombineFn its input's schema, so types come from ``schema`` alone.
    """

    def __init__(
        self,
        measures: Measures,
        *,
        weight: Field | None = None,
        sketches: bool = False,
        schema: InputSchema | None = None,
        weighted: bool = False,
        input_batched: bool = False,
    ) -> None:
        super().__init__()
        types = FieldTypes(Any, checked_schema(schema))
        stored = parameters.flag("sketches", sketches)
        self._output = SummaryOutput(checked_measures(measures), types, sketches=stored)
        self._summary = self._output.summary
        self._format = InputFormat(
            values=fields_of(self._summary),
            weight=weight,
            weighted=weighted,
            input_batched=input_batched,
        )
        self._add = AddFn(self._summary.templates)

    def default_type_hints(self) -> beam.typehints.decorators.IOTypeHints:
        return beam.typehints.decorators.IOTypeHints.empty().with_output_types(
            self._output.rows.hint
        )

    def create_accumulator(self) -> _Accumulator:
        return [], []

    def add_input(self, accumulator: _Accumulator, element: Element) -> _Accumulator:
        rows, partials = accumulator
        rows.append(element)
        if len(rows) < _UNREAD_ROWS and not self._format.batched:
            return accumulator
        return [], self._add.add_inputs(partials, self._folded(rows))

    def merge_accumulators(self, accumulators: Iterable[_Accumulator]) -> _Accumulator:
        each = ([*partials, *self._folded(rows)] for rows, partials in accumulators)
        return [], self._add.merge_accumulators(each)

    def compact(self, accumulator: _Accumulator) -> _Accumulator:
        rows, partials = accumulator
        return [], self._add.compact([*partials, *self._folded(rows)])

    def extract_output(self, accumulator: _Accumulator) -> Element:
        rows, partials = accumulator
        total = TupleTotal(self._summary.templates, [*partials, *self._folded(rows)])
        [cells], failures = self._output.cells.of([total])
        for failure in failures:
            self._output.cells.note(failure)
        return self._output.rows.row((), (), cells)

    def _folded(self, elements: list[Element]) -> list[bytes]:
        if not elements:
            return []
        form = self._format
        held: AnyHolding = SummaryUpdates(self._summary, self._output.rows, batched=form.batched)
        if form.batched:
            pieces = reading.of_batch(form, elements[0], (), first_fault_only=True).pieces
        else:
            pieces = [reading.of_elements(form, elements, first_fault_only=True)]
        for columns in pieces:
            keys, _, items, weights = reading.checked(form, columns, held, GLOBAL_KEY)
            for fault in columns.faults:
                raise fault.error
            held.add(keys, Labels.same(None), np.empty(0, np.int64), items, weights)
        return held.parts().partials if len(held) else []
