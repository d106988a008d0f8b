"""Summarize, and the two transforms that it runs as: in windows, and as running totals."""

from collections.abc import Callable, Hashable
from datetime import timedelta
from functools import lru_cache, partial
from typing import Any, Self

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.core import group_keys, parameters
from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError
from beam_sketches.core.fields import Field, getter, names_of
from beam_sketches.core.linear import from_bytes
from beam_sketches.core.totals import Templates, Term
from beam_sketches.measures import config
from beam_sketches.measures.config import Measures, checked_measures
from beam_sketches.measures.questions import CountOf, MeanOf, SumOf
from beam_sketches.transforms import windows
from beam_sketches.transforms.failures import Outputs
from beam_sketches.transforms.field_types import FieldTypes, InputSchema, checked_schema
from beam_sketches.transforms.folding.budget import DEFAULT_BUDGET
from beam_sketches.transforms.folding.holding import AnyHolding
from beam_sketches.transforms.hints import Element, Several
from beam_sketches.transforms.key_hints import HintedKeys
from beam_sketches.transforms.running.initial import Initial, InitialSketch
from beam_sketches.transforms.running.transform import Running
from beam_sketches.transforms.sketching import Folding, Sketching, Summing
from beam_sketches.transforms.summarizing.finish import FinishSummary
from beam_sketches.transforms.summarizing.output import SummaryOutput
from beam_sketches.transforms.summarizing.rows import SNAPSHOT, WINDOW, RowFormat
from beam_sketches.transforms.summarizing.updates import SummaryUpdates, fields_of
from beam_sketches.transforms.windows import Window


class Summarize(Summing):
    """Several measures of each group of rows, in one pass, as rows with a schema.

    ``measures`` maps the names of the output's fields to ``beam_sketches.measures``. A row has the
    fields of ``group_by``, then ``window_start`` and ``window_end`` unless the window is global,
    then the measures. With ``every`` in place of ``window`` the rows are running totals, as from
    RunningSketch, and have a ``snapshot``. Times are seconds since 1970.

    Types come from the input's schema. For dicts and tables, which have none, give ``schema``.

    With ``weighted`` an element is ``(row, weight)``, as FromDebezium and FromUpserts output.

    Nulls are left out of each measure, as in SQL; with ``skip_nulls``, so is a row whose weight is
    null. A measure whose answer fails is null, and the counter ``failed_answers`` rises.

    With ``sketches``, the measures' fields hold their sketches. Such rows are for WriteToStore,
    and for the ``initial`` of a later job. Other options are as in Sketch and RunningSketch.
    """

    def __init__(
        self,
        measures: Measures,
        *,
        group_by: Field | None = None,
        weight: Field | None = None,
        time: Field | None = None,
        window: Window | None = None,
        every: float | timedelta | None = None,
        idle_snapshots: int = 60,
        initial: Initial | None = None,
        sketches: bool = False,
        schema: InputSchema | None = None,
        weighted: bool = False,
        input_batched: bool = False,
        skip_nulls: bool = False,
        max_buffer_bytes: int = DEFAULT_BUDGET,
    ) -> None:
        super().__init__()
        if every is not None and window is not None:
            raise InvalidParameterError("give window= for windows, or every= for running totals")
        if every is None and initial is not None:
            raise InvalidParameterError("initial= starts running totals, so give every= too")
        self._measures, self._schema = checked_measures(measures), checked_schema(schema)
        self._sketches = parameters.flag("sketches", sketches)
        self._group_by = None if isinstance(group_by, list | tuple) and not group_by else group_by
        self._options: dict[str, Any] = {
            "group_by": self._group_by,
            "weight": weight,
            "weighted": weighted,
            "time": time,
            "input_batched": input_batched,
            "skip_nulls": skip_nulls,
            "max_buffer_bytes": max_buffer_bytes,
        }
        self._running = every is not None
        if self._running:
            self._options |= {"every": every, "idle_snapshots": idle_snapshots, "initial": initial}
        else:
            self._options["window"] = window
        self._shards = 1 if self._group_by is None else 16
        self._fanout = 16 if self._running and self._group_by is None else 1
        self._typed(Any, windowed=window is not None)  # which checks the options now

    def with_shards(self, shards: int) -> Self:
        """Keep a stream's groups in this many shards, not 16. An update cannot change it."""
        if not self._running or self._group_by is None:
            raise InvalidParameterError("shards hold running totals, so give every= and group_by=")
        return self._with(_shards=parameters.integer("shards", shards, 1, 1 << 16))

    def display_data(self) -> dict[str, object]:
        described = {name: type(measure).__name__ for name, measure in self._measures.items()}
        return described | {"sketches": self._sketches, "dead_letters": self._dead_letters}

    def expand(self, pcoll: PCollection) -> Several:
        given = self._options.get("window")
        windowing = pcoll.windowing if given is None else windows.checked_windowing(given)
        windowed = not isinstance(windowing.windowfn, GlobalWindows)
        result = self._typed(pcoll.element_type, windowed=windowed).expand(pcoll)
        # With a step between, groups are answered together even before WriteToParquet.
        rows = result.good if isinstance(result, Outputs) else result
        rows |= "Rows" >> windows.WithWindowing(rows.windowing)
        return result._replace(good=rows) if isinstance(result, Outputs) else rows

    def _typed(self, element_type: object, *, windowed: bool) -> "_OfSummary":
        if self._options["weighted"]:
            element_type = getattr(element_type, "inner_type", element_type)  # of a list of pairs
            element_type = getattr(element_type, "tuple_types", [Any])[0]
        output = SummaryOutput(
            self._measures,
            FieldTypes(element_type, self._schema),
            group_by=self._group_by,
            times=SNAPSHOT if self._running else WINDOW if windowed else (),
            sketches=self._sketches,
        )
        steps = (_RunningSummary if self._running else _WindowedSummary)(output, **self._options)
        return steps._with(
            _dead_letters=self._dead_letters, _fanout=self._fanout, _shards=self._shards
        )


class _OfSummary(Folding):
    """What the steps of a transform that folds need to know, for a summary."""

    def __init__(self, output: SummaryOutput, **options: Element) -> None:
        self._output, self._keyed = output, options["group_by"] is not None
        super().__init__(output.summary.templates[0], **options)
        self._template: Templates = output.summary.templates

    def _item_fields(self) -> list[Field]:
        return fields_of(self._output.summary)

    def default_label(self) -> str:
        return "Summarize"

    def _holding(self) -> Callable[[], AnyHolding]:
        output = self._output
        return partial(SummaryUpdates, output.summary, output.rows, batched=self._format.batched)

    def _finish(self, key_type: object) -> tuple[beam.DoFn, object]:
        cells, rows = self._output.cells, self._output.rows
        return FinishSummary(cells, rows, self._keyed, self._dead_letters), rows.hint


class _WindowedSummary(_OfSummary, Sketching):
    pass


class _RunningSummary(_OfSummary, Running):
    def _keys(self, pcoll: PCollection) -> HintedKeys:
        return _RowKeys(self._output.rows) if self._keyed else super()._keys(pcoll)

    def _initial_reader(self) -> Callable[[Element], InitialSketch]:
        return partial(_initial_of_row, self._output, self._keyed)


class _RowKeys(HintedKeys):
    """In state, keys have the types of the rows' fields, since ``initial`` brings them back so."""

    def __init__(self, rows: RowFormat) -> None:
        super().__init__(Any, of_fields=True)
        self._rows = rows

    def canonical(self, key: object) -> Hashable:
        return super().canonical(self._rows.typed_key(group_keys.restored(key)))


def _counts_in(row: Element) -> frozenset[str]:
    """The row's Counts. Their sketches look like those of sums whose values were all 0."""
    described = getter(config.COLUMN)(row) if config.COLUMN in names_of(row) else None
    return _counts_of(described) if described else frozenset()


@lru_cache(maxsize=16)
def _counts_of(described: str) -> frozenset[str]:
    asked = config.questions_from_json(described)
    return frozenset(name for name, query in asked.items() if isinstance(query, CountOf))


def _initial_of_row(output: SummaryOutput, keyed: bool, row: Element) -> InitialSketch:
    sketches, counts = {}, _counts_in(row)
    for name, place in output.summary.places.items():
        if not isinstance(data := getter(name)(row), bytes):
            raise IncompatibleSketchError(
                f"in initial=, the field {name!r} holds no sketch; give the rows of "
                "Summarize(sketches=True), or of ReadFromStore"
            )
        if name in counts and isinstance(output.summary.by_name[name].query, SumOf | MeanOf):
            raise IncompatibleSketchError(
                f"in initial=, the field {name!r} holds a Count, which has no sum; resume with the "
                "measures of the earlier job"
            )
        sketches[place] = from_bytes(data)
    term: Term = tuple([sketch] for sketch in sketches.values())
    key = output.rows.key_of(row) if keyed else group_keys.GLOBAL_KEY
    return InitialSketch(key, term, tuple(sketch.empty_like() for sketch in sketches.values()))
