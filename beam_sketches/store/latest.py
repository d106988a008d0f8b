"""The index of a store of snapshots: the times of each series' first and last.

A paused key's last snapshot can be on any day, so without the index the latest state would need
a listing of the whole history. Each write adds a small index file, and merges them when there are
many. Merging takes a minimum and a maximum, so any number of writers may do it at once.
"""

import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core import paths
from beam_sketches.store import arrays, columns
from beam_sketches.store.notes import INDEX_SUFFIX, Notes
from beam_sketches.store.parquet import VanishedError, read_whole

if TYPE_CHECKING:
    import pyarrow as pa

# A key's field cannot have these names.
FIRST, LAST = columns.WINDOW_START, columns.WINDOW_END

_MOST_FILES = 16


def record(notes: Notes, rows: "pa.Table") -> None:
    """Add rows that have been written to the index."""
    times = rows[columns.SNAPSHOT]
    series = rows.select([*arrays.key_names(rows), columns.SHARD])
    tables, merged = [series.append_column(FIRST, times).append_column(LAST, times)], []
    if len(notes.indexes()) >= _MOST_FILES:
        for path in notes.indexes():
            try:
                tables.append(read_whole(path))
            except VanishedError:  # another writer has merged it
                continue
            merged.append(path)
    name = secrets.token_hex(16) + INDEX_SUFFIX
    paths.replace(notes.path(name), arrays.to_parquet(_merged(tables)))
    for path in merged:
        paths.remove(path)


def read(notes: Notes) -> "pa.Table | None":
    """A row for each series, or None if the store has no index."""
    tables = list(map(read_whole, notes.indexes()))
    return _merged(tables) if tables else None


def _merged(tables: Sequence["pa.Table"]) -> "pa.Table":
    table = arrays.concatenated(tables)
    names = [name for name in table.column_names if name not in (FIRST, LAST)]
    series, places = arrays.renumbered(arrays.codes(table, names))
    merged = table.select(names).take(places)
    for name, extreme in ((FIRST, np.minimum), (LAST, np.maximum)):
        times = arrays.micros(table, name)
        found = times[places]
        extreme.at(found, series, times)
        merged = merged.append_column(name, arrays.timestamps(found))
    return merged
