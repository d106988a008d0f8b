"""Rows that are judged together: their labels in memory, and their cells read a batch at a time.

A row's *labels* are all of its columns but the cells.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.core.linear import from_bytes
from beam_sketches.store import arrays, columns, parquet
from beam_sketches.store.layout import DataFile
from beam_sketches.store.sums import BATCH_BYTES

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_KEPT_BYTES = 16 << 20
_ENOUGH_ROWS = 1 << 15


class RowSet:
    """The rows of some files, or of a table. Once some megabytes are kept, files are read twice."""

    def __init__(self, table: "pa.Table | None" = None) -> None:
        self.rows = 0
        self._labels: list[pa.Table] = []
        self._cells: list[pa.Table | tuple[str, pq.ParquetFile | None]] = []
        self._kept = 0
        self.sketch_names: list[str] = []
        self.measures: list[str] = []
        if table is not None:
            self._add_table(table)

    @property
    def is_large(self) -> bool:
        return self.rows >= _ENOUGH_ROWS or self._kept >= _KEPT_BYTES

    def add_files(self, files: Iterable[DataFile]) -> "RowSet":
        for path in (file.path for file in files):
            data = parquet.read_bytes(path)
            with parquet.naming_damage(path):
                file, room = parquet.opened(data), _KEPT_BYTES - self._kept
                if (nbytes := _uncompressed(file)) <= min(room, BATCH_BYTES):
                    self._add_table(file.read(use_threads=False))
                    self._kept += nbytes
                    continue
                names = file.schema_arrow.names
                measures = file.read([x for x in names if x == columns.MEASURES], use_threads=False)
                sketches = self._note(names, arrays.measures_of(measures))
                labels = file.read([x for x in names if x not in sketches], use_threads=False)
            self._add(labels, (path, file if len(data) <= room else None))
            self._kept += len(data)
        return self

    def _add_table(self, table: "pa.Table") -> None:
        sketches = self._note(table.column_names, arrays.measures_of(table))
        self._add(table.drop_columns(sketches), table.select(sketches))

    def _note(self, names: list[str], measures: list[str]) -> list[str]:
        if not (sketches := arrays.sketch_names(names, measures)):
            raise InvalidParameterError(
                f"a store's rows have a column {columns.SKETCH!r}, or {columns.MEASURES!r} as "
                f"Summarize(sketches=True) makes it, but these have only {names}"
            )
        self.sketch_names += [name for name in sketches if name not in self.sketch_names]
        self.measures += [text for text in measures if text not in self.measures]
        return sketches

    def _add(
        self, labels: "pa.Table", cells: "pa.Table | tuple[str, pq.ParquetFile | None]"
    ) -> None:
        import pyarrow as pa

        if not labels.num_columns:  # Arrow loses the rows of a table with no columns
            labels = pa.table({columns.SHARD: pa.nulls(len(labels), pa.string())})
        self._labels.append(labels)
        self._cells.append(cells)
        self.rows += len(labels)
        vars(self).pop("labels", None)

    @cached_property
    def labels(self) -> "pa.Table":
        return arrays.concatenated(self._labels).combine_chunks()

    def file_numbers(self) -> Ints:
        """For each row, which of the files it is from."""
        return np.repeat(np.arange(len(self._labels)), list(map(len, self._labels)))

    def cells(self, rows: Ints, names: Sequence[str]) -> Iterator[tuple[slice, "pa.Table"]]:
        """Batches of the cells of ``rows``, which rise and may repeat, each with its span of those.

        A column that a file lacks is null.
        """
        waiting: list[pa.Table] = []
        done = count = nbytes = 0
        for table in self._tables(rows, names):
            waiting.append(table)
            count, nbytes = count + len(table), nbytes + table.nbytes
            if nbytes >= BATCH_BYTES // 2 or done + count == len(rows):
                yield slice(done, done + count), arrays.concatenated(waiting)
                waiting, done, count, nbytes = [], done + count, 0, 0

    def templates(self) -> dict[str, AnySketch]:
        """For each column of sketches, an empty one like its first."""
        found: dict[str, AnySketch] = {}
        for _, cells in self.cells(np.arange(self.rows), self.sketch_names):
            for name in self.sketch_names:
                if name not in found and len(present := cells[name].drop_null()):
                    found[name] = from_bytes(present[0].as_py()).empty_like()
            if len(found) == len(self.sketch_names):
                break
        return found

    def _tables(self, rows: Ints, names: Sequence[str]) -> Iterator["pa.Table"]:
        import pyarrow as pa

        offset = 0
        for labels, cells in zip(self._labels, self._cells, strict=True):
            wanted, offset = _within(rows, offset, len(labels)), offset + len(labels)
            at = 0
            for batch in _batches(cells, names) if len(wanted) else ():
                chosen, at = _within(wanted, at, len(batch)), at + len(batch)
                for name in set(names) - set(batch.column_names):
                    batch = batch.append_column(name, pa.nulls(len(batch)))
                if np.array_equal(chosen, np.arange(len(batch))):
                    yield batch.select(names)
                    continue
                for first in range(0, len(chosen), len(batch)):  # repeats may make it far larger
                    yield batch.select(names).take(chosen[first : first + len(batch)])


def row_sets(runs: Iterable[Sequence[DataFile]]) -> Iterator[RowSet]:
    """Whole runs of files, small ones together, so that each costs little more than its rows."""
    rows = RowSet()
    for run in runs:
        if rows.add_files(run).is_large:
            yield rows
            rows = RowSet()
    if rows.rows:
        yield rows


def _within(rows: Ints, offset: int, count: int) -> Ints:
    first, end = np.searchsorted(rows, [offset, offset + count])
    return rows[first:end] - offset


def _batches(
    cells: "pa.Table | tuple[str, pq.ParquetFile | None]", names: Sequence[str]
) -> Iterator["pa.Table"]:
    import pyarrow as pa

    if not isinstance(cells, tuple):
        yield from arrays.pieces(cells, BATCH_BYTES)
        return
    path, file = cells
    data = parquet.read_bytes(path) if file is None else b""
    with parquet.naming_damage(path):
        file = file or parquet.opened(data)
        present = [x for x in file.schema_arrow.names if x in names] or [columns.PANE]
        size = max(file.metadata.num_rows * BATCH_BYTES // max(_uncompressed(file), 1), 1)
        for batch in file.iter_batches(size, columns=present, use_threads=False):
            yield pa.Table.from_batches([batch])


def _uncompressed(file: "pq.ParquetFile") -> int:
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    return sum(group.total_byte_size for group in groups)
