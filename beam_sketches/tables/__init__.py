"""Reading columns of CSV, JSON Lines and Parquet files as Arrow batches.

``open_table(path, names, dialect)`` gives a Table of the named columns, or of all if ``names`` is
None. ``table.split()`` gives parts for workers, and ``part.batches()`` their rows; ``scan`` reads
them on this machine's cores instead. Unless the table is ``typed`` every cell is text, as written.
``cells.INTEGER.convert(column, notation)`` and its like read such text, with ``table.notation`` or
the better informed ``notation_of(table, place)``. ``table.where(batch, row)`` names a row.
"""

from beam_sketches.cli.dialect import Dialect, add_dialect_arguments, dialect_of
from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.formats import open_table
from beam_sketches.tables.inference import item_type
from beam_sketches.tables.notation import notation_of
from beam_sketches.tables.scanning import Source, scan
from beam_sketches.tables.table import Batch, Notation, Table
from beam_sketches.tables.updates import Tally, UpdateReader

__all__ = [
    "Batch",
    "Dialect",
    "ItemType",
    "Notation",
    "Source",
    "Table",
    "Tally",
    "UpdateReader",
    "add_dialect_arguments",
    "dialect_of",
    "item_type",
    "notation_of",
    "open_table",
    "scan",
]
