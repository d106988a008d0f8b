"""Turns a table's rows into items and weights, and names the cell that cannot be one."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.core.codecs.keys import length_advice
from beam_sketches.core.errors import FileError, brief
from beam_sketches.tables import cells
from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.scanning import Source
from beam_sketches.tables.strings import is_text
from beam_sketches.tables.table import Batch

_ITEM, _WEIGHT = 0, 1


@dataclass
class Tally:
    """What the user should know about the rows that were read."""

    counts: Counter[str] = field(default_factory=Counter)
    """Of rows: "empty" and "bad" ones are left out, and "padded" keys are kept."""

    example: str | None = None
    """What is wrong with one of the bad rows."""

    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.counts += other.counts
        self.example = self.example or other.example
        self.warnings += other.warnings


class Updates(NamedTuple):
    items: pa.Array
    weights: pa.Array | None
    tally: Tally


@dataclass(frozen=True)
class UpdateReader:
    """Reads items from a table's first column, and weights from its second if it has one."""

    item_type: ItemType
    max_key_bytes: int | None = None

    universe_bits: int | None = None

    keep_nulls: bool = False
    """Whether a row with no value counts, under the key None."""

    def read(self, source: Source, batch: Batch) -> Updates:
        rows = _Rows(source, batch)
        items = rows.read(_ITEM, self.item_type)
        if self.max_key_bytes is not None and items.type in (pa.string(), pa.binary()):
            # Such a row is sound, so it is never skipped.
            too_long = pc.greater(pc.binary_length(items), self.max_key_bytes)
            if (row := pc.index(too_long, True).as_py()) >= 0:
                advice = length_advice(pc.binary_length(items[row]).as_py(), "--max-key-bytes")
                problem = f"is over {self.max_key_bytes} bytes long; {advice}"
                raise FileError(rows.message(_ITEM, row, problem))
        if self.universe_bits is not None:
            top = min(2**self.universe_bits, 2**63) - 1
            outside = pc.or_(pc.less(items, 0), pc.greater(items, top)).fill_null(False)
            rows.refuse(_ITEM, outside, f"is not from 0 to {top}, as --universe-bits has it")
        wanted = pa.repeat(True, len(items)) if self.keep_nulls else items.is_valid()
        weights = None
        if len(batch.columns) > _WEIGHT:
            weights = rows.read(_WEIGHT, cells.INTEGER)
            unweighted = pc.and_(wanted, weights.is_null())
            rows.refuse(_WEIGHT, unweighted, "is no weight; every item needs one")

        counts = rows.tally.counts
        counts["bad"] += rows.bad.true_count
        if items.null_count or rows.bad.true_count:
            counts["empty"] = pc.and_not(pc.invert(wanted), rows.bad).true_count
            kept = pc.and_not(wanted, rows.bad)
            items, weights = items.filter(kept), None if weights is None else weights.filter(kept)
        if is_text(items) and not source.table.typed:
            padded = pc.or_(pc.starts_with(items, " "), pc.ends_with(items, " "))
            counts["padded"] = padded.true_count
        return Updates(items, weights, rows.tally)


class _Rows:
    """A batch, and which of its rows have been found bad."""

    def __init__(self, source: Source, batch: Batch) -> None:
        self._source, self._batch = source, batch
        self.bad = pa.repeat(False, len(batch.columns[0]))
        example = next(iter(batch.bad_rows), None)
        self.tally = Tally(Counter(bad=len(batch.bad_rows)), example, list(batch.warnings))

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
        notation, column = self._source.notations[place], self._batch.columns[place]
        if notation.date_order:
            return f", or a date in the column's order (--date-order {notation.date_order})"
        if is_text(column) and notation.decimal and pc.any(pc.match_substring(column, ",")).as_py():
            return f" with the column's decimal mark (--decimal {notation.decimal})"
        return ""

    def refuse(self, place: int, faulty: pa.Array, problem: str) -> None:
        if faulty.true_count:
            message = self.message(place, pc.index(faulty, True).as_py(), problem)
            self._source.table.bad_row(message)
            self.tally.example = self.tally.example or message
            self.bad = pc.or_(self.bad, faulty)

    def message(self, place: int, row: int, problem: str) -> str:
        table, cell = self._source.table, self._batch.columns[place][row].as_py()
        where = f"{table.where(self._batch, row)}, column {table.names[place]!r}"
        return f"{where}: {brief(cell)} {problem}"
