"""Turns a table's rows into items and weights, and names the cell that cannot be one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.codecs.keys import length_advice
from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables import cells, mixed
from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.report import ReadReport
from beam_sketches.tables.scanning import TableSource
from beam_sketches.tables.strings import is_text
from beam_sketches.tables.table import RowBatch


class BatchUpdates(NamedTuple):
    items: pa.Array
    weights: pa.Array | None
    report: ReadReport
    groups: Sequence[pa.Array] = ()
    times: pa.Array | None = None


@dataclass(frozen=True)
class UpdateReader:
    """Reads a table whose columns are, in this order: the items, any groups, time and weight."""

    item_types: tuple[ItemType, ...]
    """One for each column of an item. With several, the items are tuples, as an Arrow struct."""

    max_key_bytes: int | None = None

    universe_bits: int | None = None

    keep_nulls: bool = False
    """Whether a row with no value counts, under the key None."""

    group_types: tuple[ItemType, ...] = ()
    """One for each column that groups the rows. A row with no value there is in the group None."""

    time_type: ItemType | None = None

    def read(self, source: TableSource, batch: RowBatch) -> BatchUpdates:
        rows = _CheckedRows(source, batch)
        fields = [rows.read(place, kind) for place, kind in enumerate(self.item_types)]
        self._check_lengths(rows, fields)
        groups = [rows.read(*column) for column in enumerate(self.group_types, len(fields))]
        items, time = fields[0], len(fields) + len(groups)
        weight = time + (self.time_type is not None)
        if self.universe_bits is not None:
            top = min(2**self.universe_bits, 2**63) - 1
            outside = pc.or_(pc.less(items, 0), pc.greater(items, top)).fill_null(False)
            rows.refuse(0, outside, f"is not from 0 to {top}, as --universe-bits has it")
        if len(fields) > 1:
            items = pa.StructArray.from_arrays(fields, list(map(str, range(len(fields)))))
        wanted = pa.repeat(True, len(items))
        if not self.keep_nulls:
            wanted = reduce(pc.and_, (field.is_valid() for field in fields))
        weights = times = None
        if self.time_type is not None:
            times = rows.read(time, self.time_type)
            rows.refuse(time, pc.and_(wanted, times.is_null()), "is no time; every item needs one")
        if len(batch.columns) > weight:
            weights = rows.read(weight, cells.INTEGER)
            unweighted = pc.and_(wanted, weights.is_null())
            rows.refuse(weight, unweighted, "is no weight; every item needs one")

        counts, kept = rows.report.counts, pc.and_not(wanted, rows.bad)
        counts["bad"] += rows.bad.true_count
        if not source.table.typed and (texts := list(filter(is_text, [*fields, *groups]))):
            ends = (end(text, " ") for text in texts for end in (pc.starts_with, pc.ends_with))
            counts["padded"] = pc.and_(reduce(pc.or_kleene, ends), kept).true_count
        if kept.false_count:
            counts["empty"] = pc.and_not(pc.invert(wanted), rows.bad).true_count
            items, groups = items.filter(kept), [group.filter(kept) for group in groups]
            weights, times = (None if x is None else x.filter(kept) for x in (weights, times))
        return BatchUpdates(items, weights, rows.report, groups, times)

    def _check_lengths(self, rows: "_CheckedRows", fields: list[pa.Array]) -> None:
        """A row with a long key is sound, so it is an error even if bad rows are skipped."""
        places = [i for i, field in enumerate(fields) if field.type in (pa.string(), pa.binary())]
        if self.max_key_bytes is None or not places:
            return
        lengths = reduce(pc.add, (pc.binary_length(fields[i]).fill_null(0) for i in places))
        if (row := pc.index(pc.greater(lengths, self.max_key_bytes), True).as_py()) >= 0:
            advice = length_advice(lengths[row].as_py(), "--max-key-bytes")
            others = " with the key's other columns" * (len(places) > 1)
            problem = f"is over {self.max_key_bytes} bytes long{others}; {advice}"
            raise FileError(rows.message(places[0], row, problem))


class _CheckedRows:
    """A batch, and which of its rows have been found bad."""

    def __init__(self, source: TableSource, batch: RowBatch) -> None:
        self._source, self._batch = source, batch
        self.bad = pa.repeat(False, len(batch.columns[0]))
        self.report = ReadReport.of(batch)

    def read(self, place: int, item_type: ItemType) -> pa.Array:
        column, notation = self._batch.columns[place], self._source.notations[place]
        items = item_type.read(column, notation)
        if (misfits := item_type.misfits(column, items)) is not None:
            if doubt := item_type.doubt(column, notation):  # to skip these would bias the answer
                raise FileError(self.message(place, *doubt))
            self.refuse(place, misfits, f"is not {item_type.expected}{self._because(place)}")
        return items

    def _because(self, place: int) -> str:
        """Why a cell that looks sound may not be."""
        notation = self._source.notations[place]
        text = mixed.text_cells(self._batch.columns[place])
        if notation.date_order:
            return f", or a date in the column's order (--date-order {notation.date_order})"
        if text is not None and notation.decimal and pc.any(pc.match_substring(text, ",")).as_py():
            return f" with the column's decimal mark (--decimal {notation.decimal})"
        return ""

    def refuse(self, place: int, faulty: pa.Array, problem: str) -> None:
        if faulty.true_count:
            message = self.message(place, pc.index(faulty, True).as_py(), problem)
            self._source.table.bad_row(message)
            self.report.example = self.report.example or message
            self.bad = pc.or_(self.bad, faulty)

    def message(self, place: int, row: int, problem: str) -> str:
        table, cell = self._source.table, mixed.spelled(self._batch.columns[place])[row].as_py()
        where = f"{table.where(self._batch, row)}, column {table.names[place]!r}"
        return f"{where}: {brief(cell)} {problem}"
