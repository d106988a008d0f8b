"""Reading columns of CSV and Parquet files as Arrow batches."""

from beam_sketches.cli.tables.cells import ItemType
from beam_sketches.cli.tables.formats import open_table
from beam_sketches.cli.tables.inference import item_type
from beam_sketches.cli.tables.table import Dialect, Table
from beam_sketches.cli.tables.updates import UpdateReader

__all__ = ["Dialect", "ItemType", "Table", "UpdateReader", "item_type", "open_table"]
