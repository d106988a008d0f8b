"""Reading columns of CSV, JSON Lines, Parquet, ORC and xlsx files as Arrow batches.

1. ``found(patterns)`` gives the files of a table.
2. ``open_tables(files, names, dialect)`` gives a ``Table`` for each: what to read, and no data.
3. ``table.blocks()`` cuts the file into a ``RawBlock`` at a time, and ``table.parse`` makes each a
   ``RowBatch`` of Arrow columns. ``scan`` does both on this machine's cores, and ``table.split()``
   gives parts for other workers.
4. ``UpdateReader`` turns batches into items and weights for ``build``; ``diffing`` compares them.

CSV cells are text, as written. Parquet and ORC columns have their stored types. In JSON and in
workbooks each cell has its own type (see ``mixed``). Only text is parsed, by its column's
``Notation``. Every row that is left out is counted in a ``ReadReport``.

Trouble is a FileError. Its advice spells an option as the command does.
"""

from beam_sketches.tables.cells import ItemType
from beam_sketches.tables.dialect import Dialect
from beam_sketches.tables.event_times import event_time_type
from beam_sketches.tables.files import File, check_not_among, found
from beam_sketches.tables.formats import open_tables
from beam_sketches.tables.inference import item_type
from beam_sketches.tables.notation import notation_of
from beam_sketches.tables.report import ReadReport
from beam_sketches.tables.scanning import TableSource, scan
from beam_sketches.tables.table import Notation, RowBatch, Table
from beam_sketches.tables.updates import UpdateReader

__all__ = [
    "Dialect",
    "File",
    "ItemType",
    "Notation",
    "ReadReport",
    "RowBatch",
    "Table",
    "TableSource",
    "UpdateReader",
    "check_not_among",
    "event_time_type",
    "found",
    "item_type",
    "notation_of",
    "open_tables",
    "scan",
]
