"""WriteToStore and ReadFromStore for YAML, where every collection needs a schema."""

from collections.abc import Iterator

import apache_beam as beam
from apache_beam.pvalue import PBegin, PCollection
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.core import paths
from beam_sketches.core.cells import to_cell
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.store import columns
from beam_sketches.store.layout import Timing
from beam_sketches.store.store import SketchStore
from beam_sketches.transforms.field_types import FieldTypes
from beam_sketches.transforms.hints import Element
from beam_sketches.transforms.storage import from_store, to_store
from beam_sketches.transforms.summarizing.rows import SNAPSHOT, WINDOW, RowFormat
from beam_sketches.transforms.yaml.rows import Names, listed


class WriteToStore(to_store.WriteToStore):
    """Takes the rows of Summarize with ``sketches: true``, or any with a field ``sketch``.

    It outputs a row with the ``path`` of each new file.
    """

    def expand(self, pcoll: PCollection) -> PCollection:
        rows = beam.Map(lambda path: beam.Row(path=path))
        hint = RowTypeConstraint.from_fields([("path", str)])
        return super().expand(pcoll) | "Paths" >> rows.with_output_types(hint)


class ReadFromStore(beam.PTransform):
    """Rows of the fields of ``by``, the times, and the sketches as bytes, which WriteToStore takes.

    The store must exist when the pipeline is built, since it gives the rows their schema. Other
    options are those of ``beam_sketches.transforms.ReadFromStore``.
    """

    def __init__(self, *, path: str, by: Names = (), **options: Element) -> None:
        super().__init__()
        self._path, self._by, self._has_buckets = path, listed(by), options.get("every") is not None
        self._read = from_store.ReadFromStore(path, by=self._by, **options)

    def expand(self, begin: PBegin) -> PCollection:
        paths.use_options(paths.options_to_carry(begin.pipeline.options))
        store = SketchStore(self._path)
        known = [*store.keys, columns.SHARD]
        if unknown := [name for name in self._by if name not in known]:
            raise InvalidParameterError(f"the store has no field {unknown[0]!r}, only {known}")
        types = FieldTypes(store.key_schema, {columns.SHARD: str})
        times = WINDOW if self._has_buckets else SNAPSHOT * (store.timing is Timing.SNAPSHOTS)
        shapes = dict.fromkeys(store.sketch_columns, "bytes")
        if store.measures is not None:
            shapes[columns.MEASURES] = "str"
        rows = RowFormat(self._by, types, times, shapes)
        texts = [types.hint(name) is str for name in self._by]
        typed = beam.ParDo(_TypedRows(rows, self._by, texts, list(shapes)))
        return begin | "Read" >> self._read | "Rows" >> typed.with_output_types(rows.hint)


class _TypedRows(beam.DoFn):
    def __init__(self, rows: RowFormat, by: list[str], texts: list[bool], cells: list[str]) -> None:
        """``texts`` says which of ``by`` are text in the schema, as UUIDs and addresses are."""
        self._rows, self._by, self._texts, self._cells = rows, by, texts, cells

    def process(
        self,
        element: Element,
        window: BoundedWindow = beam.DoFn.WindowParam,
        time: Timestamp = beam.DoFn.TimestampParam,
    ) -> Iterator[Element]:
        if isinstance(element, beam.Row):
            fields = element.as_dict()
            values, cells = [fields[x] for x in self._by], list(map(fields.get, self._cells))
        else:
            key, sketch = element if self._by else ((), element)
            values, cells = [key] if len(self._by) == 1 else list(key), [to_cell(sketch)]
        pairs = zip(values, self._texts, strict=True)
        key = tuple(str(x) if is_text and x is not None else x for x, is_text in pairs)
        times = (window.start, window.end) if self._rows.times == WINDOW else (time,)
        yield self._rows.row(key, times[: len(self._rows.times)], cells)
