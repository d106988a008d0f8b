"""Reading columns of CSV, JSON Lines and Parquet files as Arrow batches.

``open_table(path, names, dialect)`` gives a Table of the named columns, or of all if ``names`` is
None. ``table.split()`` gives parts for workers, and ``part.batches()`` their rows. Unless the table
is ``typed`` every cell is text, as written. ``cells.INTEGER.convert(column, table.notation)`` and
its like read such text, and ``table.where(batch, row)`` names a row in a message.
"""

from beam_sketches.cli.dialect import Dialect, add_dialect_arguments, dialect_of
from beam_sketches.cli.tables.cells import ItemType
from beam_sketches.cli.tables.formats import open_table
from beam_sketches.cli.tables.inference import item_type
from beam_sketches.cli.tables.table import Batch, Notation, Table
from beam_sketches.cli.tables.updates import UpdateReader

__all__ = [
    "Batch",
    "Dialect",
    "ItemType",
    "Notation",
    "Table",
    "UpdateReader",
    "add_dialect_arguments",
    "dialect_of",
    "item_type",
    "open_table",
]
