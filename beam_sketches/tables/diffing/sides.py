"""The passes over the files of one side."""

import json
from collections import defaultdict
from collections.abc import Callable, Container, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from beam_sketches import DistinctSketch, InvalidUpdateError, TableSketch
from beam_sketches.core import algebra
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.table import forms
from beam_sketches.sketches.table.cells import FormEncoder
from beam_sketches.sketches.table.codec import RowCodec
from beam_sketches.sketches.table.sketch import entry_counter, places_among, row_codec
from beam_sketches.tables import mixed
from beam_sketches.tables.columnar import ParquetTable
from beam_sketches.tables.diffing.evidence import Evidence
from beam_sketches.tables.diffing.options import Options
from beam_sketches.tables.diffing.plan import ComparisonPlan, SideEvidence, located
from beam_sketches.tables.report import ReadReport
from beam_sketches.tables.scanning import TableSource, scan
from beam_sketches.tables.strings import is_text
from beam_sketches.tables.table import CellType, FileColumn, RowBatch, Table

T = TypeVar("T")


class Cell(NamedTuple):
    form: bytes

    shown: object
    """As it stands in the file."""


ComparedRow = tuple[Cell, ...]
"""A cell for each of the plan's places."""


@dataclass
class RowsOfKey:
    """The rows of one key on one side."""

    key: list[object]
    count: int = 0

    rows: dict[bytes, ComparedRow] = field(default_factory=dict)
    """By entry."""


class SketchedSide(NamedTuple):
    sketch: TableSketch

    counter: DistinctSketch
    """Of the rows. Left minus right estimates how many have no equal on the other side."""

    seen: SideEvidence
    notes: list[str]


class SideFiles:
    def __init__(self, name: str, side: int, tables: Sequence[Table], options: Options) -> None:
        self._name, self._side, self._tables, self._options = name, side, tables, options

    def first(self) -> tuple[Table, RowBatch] | None:
        """The first batch that has a row."""
        batches = ((table, batch) for table in self._tables for batch in table.batches())
        return next((found for found in batches if found[1].rows), None)

    def sketch(self, plan: ComparisonPlan, template: TableSketch) -> SketchedSide:
        sketch, count = template.empty_like(), entry_counter(template.parameters["seed"])
        codec, seen = row_codec(template), [Evidence() for _ in plan.fields]

        def work(table: Table, batch: RowBatch) -> tuple[Keys, SideEvidence, RowBatch]:
            return plan.entries(codec, self._side, batch.columns), plan.observe(table, batch), batch

        report = ReadReport()
        tables = [table.with_codes(plan.only_hashed) for table in self._tables]
        with closing(self._scan(tables, work, self._name)) as results:
            for entries, evidence, batch in results:
                algebra.add_batch(sketch, entries, np.ones(len(entries), dtype=np.int64))
                count.update_many(codec.hashes(entries))
                for total, part in zip(seen, evidence, strict=True):
                    total.add(part)
                report.add(ReadReport.of(batch))
        return SketchedSide(sketch, count, seen, report.notes(self._tables))

    def look(
        self,
        plan: ComparisonPlan,
        codec: RowCodec,
        wanted: Words,
        entries: Container[bytes] | None = (),
    ) -> dict[int, RowsOfKey]:
        """Reads the side again, for the keys whose sorted hashes are ``wanted``.

        It counts each key's rows, and keeps those whose entries are among ``entries``. If that is
        None, it keeps one row of each key, and stops once it has them all.
        """
        found: dict[int, RowsOfKey] = {}
        width, tables = plan.matched.key_count, self._tables
        places = list(range(width)) if entries == () else plan.places

        def hits(batch: RowBatch) -> tuple[Words, Ints]:
            hashes = codec.hashes(plan.keys(codec, self._side, batch.columns))
            rows = places_among(hashes, wanted)
            return hashes[rows], rows

        def work(table: Table, batch: RowBatch) -> list[tuple[int, int, bytes, ComparedRow]]:
            """The first row of each key, with the key's count, and the rows that are asked for."""
            hashes, rows = hits(batch)
            if not len(rows):
                return []
            _, firsts, counts = np.unique(hashes, return_index=True, return_counts=True)
            kept = dict(zip(firsts.tolist(), counts.tolist(), strict=True))
            made = [b""] * len(rows)
            if entries:
                made = plan.entries(codec, self._side, _taken(batch, rows)).strings()
                kept |= {i: 0 for i, x in enumerate(made) if x in entries and i not in kept}
            columns = _taken(batch, rows[list(kept)])
            cells = zip(*(self._cells(plan, table, x, columns[x]) for x in places), strict=True)
            return [
                (int(hashes[i]), count, made[i], row)
                for (i, count), row in zip(kept.items(), cells, strict=True)
            ]

        if not len(wanted):
            return found
        if entries == ():
            if not self._options.dialect.skip_bad_rows:  # else a bad cell anywhere skips the row
                tables = [table.select(table.columns[:width]) for table in tables]
        elif all(isinstance(table, ParquetTable) for table in tables):
            tables = self._narrowed(lambda batch: hits(batch)[1], width)
        with closing(self._scan(tables, work, f"{self._name} again")) as results:
            for key, count, entry, row in chain.from_iterable(results):
                held = found.setdefault(key, RowsOfKey([cell.shown for cell in row[:width]]))
                held.count += count
                if entries is None or entry in entries:
                    held.rows[entry] = row
                if entries is None and len(found) == len(wanted):
                    break
        return found

    def _narrowed(self, hits: Callable[[RowBatch], Ints], width: int) -> list[Table]:
        """The key columns show which row groups need to be read whole."""

        def work(table: Table, batch: RowBatch) -> tuple[str, list[int]]:
            return table.location, list(map(batch.number_of, hits(batch)[:1].tolist()))

        keys = [table.select(table.columns[:width]) for table in self._tables]
        rows: dict[str, list[int]] = defaultdict(list)
        for location, some in self._scan(keys, work, f"{self._name} keys"):
            rows[location] += some
        return [
            table.around(rows[table.location]) for table in self._tables if rows[table.location]
        ]

    def _cells(
        self, plan: ComparisonPlan, table: Table, place: int, column: pa.Array
    ) -> list[Cell]:
        made = plan.forms(self._side, place, column).strings()
        column = mixed.spelled(column)
        if is_text(column):
            about = table.columns[place]
            shown = [_of_text(*cell, about) for cell in zip(column.to_pylist(), made, strict=True)]
        elif pa.types.is_nested(column.type):
            shown = [_of_nested(column[row : row + 1]) for row in range(len(column))]
        elif column.type == pa.binary():
            shown = list(map(forms.value_of, made))
        else:  # Python cannot hold every time, and would widen a float32
            shown = list(map(forms.value_of, FormEncoder(0, parse=False).forms(column).strings()))
        return list(map(Cell, made, shown))

    def _scan(
        self, tables: Sequence[Table], work: Callable[[Table, RowBatch], T], label: str
    ) -> Generator[T, None, None]:
        def use(source: TableSource, batch: RowBatch) -> T:
            try:
                return work(source.table, batch)
            except InvalidUpdateError as error:
                raise located(error, source.table, batch) from error

        return scan(
            [TableSource(table, ()) for table in tables], use, label, self._options.progress
        )


def first_keys(
    plan: ComparisonPlan, codec: RowCodec, side: int, batch: RowBatch, count: int
) -> Words:
    """The sorted hashes of the keys of a batch's first rows."""
    keys = plan.keys(codec, side, [column[:count] for column in batch.columns])
    return np.unique(codec.hashes(keys))


def _taken(batch: RowBatch, rows: Ints) -> list[pa.Array]:
    # Arrow's own conversion would import pandas, which takes as long as a million rows.
    places = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)])
    return [column.take(places) for column in batch.columns]


def _of_nested(cell: pa.Array) -> object:
    try:
        return cell[0].as_py()
    except (OverflowError, ValueError):  # it holds a time that Python cannot
        return cell.to_string(skip_new_lines=True)


def _of_text(cell: str | None, form: bytes, column: FileColumn) -> object:
    """Text stays text, unless it is a value that would be printed just as it is written."""
    if cell is None or not form:
        return None
    if form[0] in (forms.LIST, forms.MAPPING) and CellType.NESTED in column.kinds:
        return json.loads(cell)
    if form[0] in (forms.POSITIVE, forms.NEGATIVE, forms.WORD) and column.kinds != {CellType.TEXT}:
        with suppress(ValueError):
            if json.dumps(value := json.loads(cell), allow_nan=False) == cell:
                return value
    return cell
