"""Write a table of rows to a store's folder."""

import secrets
from collections.abc import Iterator
from typing import TYPE_CHECKING

import mmh3
import numpy as np

from beam_sketches.core import paths
from beam_sketches.store import arrays, columns, latest, layout
from beam_sketches.store.counting import spans_of
from beam_sketches.store.layout import DAY, Timing
from beam_sketches.store.notes import Notes

if TYPE_CHECKING:
    import pyarrow as pa

FILE_BYTES = 64 << 20
"""The rows of a file take about this much memory at most."""


def write_files(root: str, table: "pa.Table") -> list[str]:
    """Write rows from ``to_table``, in one file for each day, and return the paths.

    A file appears whole or not at all, and the same table gives the same files again.
    """
    if not len(table):
        return []
    timing, notes = Timing.of(table.column_names), Notes.read(root, steady=False)
    notes.claim(timing)
    written = [write_file(root, folder, rows) for folder, rows in by_file(table)]
    if timing is Timing.SNAPSHOTS:
        latest.record(notes, table)
    return written


def by_file(table: "pa.Table") -> Iterator[tuple[str, "pa.Table"]]:
    """The rows in order of time, cut into files, each with the name of its folder."""
    timing = Timing.of(table.column_names)
    if timing is Timing.TIMELESS:
        folders = [(layout.folder_name(timing, None), table)]
    else:
        starts, ends = spans_of(table)
        long = np.iinfo(np.int64).max
        days = np.where(ends - starts > DAY, long, starts // DAY)
        order = np.lexsort((starts, days))
        found, firsts = np.unique(days[order], return_index=True)
        folders = [
            (layout.folder_name(timing, None if day == long else day), table.take(rows))
            for day, rows in zip(found.tolist(), np.split(order, firsts[1:]), strict=True)
        ]
    for folder, rows in folders:
        for piece in arrays.pieces(rows, FILE_BYTES):
            yield folder, piece


def write_file(root: str, folder: str, rows: "pa.Table", *, upkeep: bool = False) -> str:
    """Upkeep's names are random, so that it never deletes a file that it has just written."""
    import pyarrow as pa

    timing = Timing.of(rows.column_names)
    if timing is Timing.WINDOWS and columns.ROLLED_UP not in rows.column_names:
        rows = rows.append_column(columns.ROLLED_UP, pa.nulls(len(rows), pa.large_binary()))
    data = arrays.to_parquet(rows)
    if upkeep:
        name = secrets.token_hex(16) + layout.UPKEEP_SUFFIX
    else:
        name = mmh3.mmh3_x64_128_digest(data).hex() + ".parquet"
    if timing is not Timing.TIMELESS:
        starts, ends = spans_of(rows)
        name = layout.span_text(int(starts.min()), int(ends.max())) + name
    path = layout.joined(root, folder, name)
    paths.replace(path, data)
    return path
