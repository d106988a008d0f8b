"""Lets a column's own cells say how it is written: 2,5 settles 1,234, and 25/03 settles 03/04."""

import pyarrow.compute as pc

from beam_sketches.tables import dates, mixed, numbers
from beam_sketches.tables.strings import is_text, made_of
from beam_sketches.tables.table import CellType, Notation, Table


def notation_of(table: Table, place: int) -> Notation:
    """The notation of a column. Reading goes on only while the cells so far leave a doubt."""
    notation = table.notation
    if table.typed and not table.columns[place].kinds & {CellType.TEXT, CellType.UNTYPED}:
        return notation
    orders: set[str] = set()
    doubted = False
    for batch in table.batches():
        column = mixed.text_cells(cells := batch.columns[place])
        if column is None or made_of(column, b""):
            if not doubted and not orders and not is_text(cells) and cells.null_count < len(cells):
                break  # stored values, which leave no doubt
            continue
        if notation.assumed and not made_of(column, b"0123456789-"):
            if mark := numbers.decimal_mark(column):
                return notation._replace(decimal=mark, assumed=False)
            doubted = doubted or bool(pc.any(numbers.ambiguous(column, notation)).as_py())
        if notation.date_order is None and not made_of(column, b"0123456789,"):
            possible = dates.possible_orders(column)
            orders = orders & possible or orders or possible
            if len(orders) == 1:
                return notation._replace(date_order=orders.pop())
        if not doubted and not orders:
            break
    return notation
