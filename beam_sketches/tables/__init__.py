"""Reading columns of CSV, JSON Lines, Parquet, ORC and xlsx files as Arrow batches.

``found(patterns)`` gives the files of a table, and ``open_tables(files, names, dialect)`` a Table
of the named columns for each. ``table.split()`` gives parts for workers, and ``part.batches()``
their rows; ``scan`` reads them on this machine's cores instead. Unless the table is ``typed`` every
cell is text, as written. ``cells.INTEGER.convert(column, notation)`` and its like read such text,
with ``table.notation`` or the better informed ``notation_of(table, place)``.
``table.where(batch, row)`` names a row.

Trouble is a FileError. Its advice spells an option as the command does.
"""

from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.files import File, check_not_among, found
from beam_sketches.tables.formats import open_tables
from beam_sketches.tables.inference import item_type
from beam_sketches.tables.notation import notation_of
from beam_sketches.tables.scanning import Source, scan
from beam_sketches.tables.table import Batch, Notation, Table
from beam_sketches.tables.updates import Tally, UpdateReader

__all__ = [
    "Batch",
    "Dialect",
    "File",
    "ItemType",
    "Notation",
    "Source",
    "Table",
    "Tally",
    "UpdateReader",
    "check_not_among",
    "found",
    "item_type",
    "notation_of",
    "open_tables",
    "scan",
]
