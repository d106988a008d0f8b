"""Turns a table's rows into items and weights, and names the cell that cannot be one."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.cli.errors import CommandError
from beam_sketches.cli.tables import cells
from beam_sketches.cli.tables.cells import ItemType
from beam_sketches.cli.tables.table import Batch, Table
from beam_sketches.core.errors import brief

_ITEM, _WEIGHT = 0, 1


class Updates(NamedTuple):
    items: pa.Array
    weights: pa.Array
    skipped: int
    """The number of rows left out because they have no item."""


@dataclass(frozen=True)
class UpdateReader:
    """Reads items from a table's first column, and weights from its second if it has one."""

    item_type: ItemType
    max_key_bytes: int | None

    def read(self, table: Table) -> Iterator[Updates]:
        for batch in table.batches():
            items = _convert(table, batch, _ITEM, self.item_type)
            if items.type in (pa.string(), pa.binary()):
                too_long = pc.greater(pc.binary_length(items), self.max_key_bytes)
                problem = f"is over {self.max_key_bytes} bytes long; raise --max-key-bytes"
                _refuse(table, batch, _ITEM, too_long, problem)
            present = items.is_valid()
            if len(batch.columns) > _WEIGHT:
                weights = _convert(table, batch, _WEIGHT, cells.INTEGER)
                unweighted = pc.and_(present, weights.is_null())
                _refuse(table, batch, _WEIGHT, unweighted, "is no weight; every item needs one")
            else:
                weights = pa.repeat(1, len(items))
            yield Updates(items.filter(present), weights.filter(present), items.null_count)


def _convert(table: Table, batch: Batch, place: int, item_type: ItemType) -> pa.Array:
    column = batch.columns[place]
    if column.null_count == len(column):
        return pa.nulls(len(column), pa.int64())

    def problem_up_to(row: int) -> str | None:
        try:
            item_type.convert(column[: row + 1], table.notation)
        except cells.AmbiguousError as error:
            return str(error)
        except ValueError:
            return f"is not {item_type.expected}"
        return None

    try:
        return item_type.convert(column, table.notation)
    except ValueError:
        row = bisect_left(range(len(column)), True, key=lambda i: problem_up_to(i) is not None)
        raise _cell_error(table, batch, place, row, problem_up_to(row)) from None


def _refuse(table: Table, batch: Batch, place: int, faulty: pa.Array, problem: str) -> None:
    if (row := pc.index(faulty, True).as_py()) >= 0:
        raise _cell_error(table, batch, place, row, problem)


def _cell_error(
    table: Table, batch: Batch, place: int, row: int, problem: str | None
) -> CommandError:
    cell = batch.columns[place][row].as_py()
    return CommandError(
        f"{table.path}, row {batch.first_row + row}, column {table.names[place]!r}: "
        f"{brief(cell)} {problem}"
    )
