"""Compact, roll up and expire a store's files, beside writers and readers and with no lock.

Each step writes new files and only then deletes those that it read. At every moment between, the
rule in ``counting`` gives the same events, so a step may be killed, and run again, at any point.
A step that drops copies of a row writes its own copy, as another step may keep a different one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from beam_sketches.core import paths
from beam_sketches.core.cells import to_cell
from beam_sketches.core.errors import FileError, InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.store import (
    arrays,
    columns,
    counting,
    files,
    layout,
    snapshots,
    windows,
    writing,
)
from beam_sketches.store.counting import Mask, RowVerdicts
from beam_sketches.store.layout import DAY, DataFile, Timing
from beam_sketches.store.notes import Expiry, Notes
from beam_sketches.store.periods import Period, shown
from beam_sketches.store.rows import now
from beam_sketches.store.rowsets import RowSet
from beam_sketches.store.sources import RowsInFolder, retried
from beam_sketches.store.sums import GroupSums

if TYPE_CHECKING:
    import pyarrow as pa

_SMALL_FILE = 1 << 20


class Changes(NamedTuple):
    """The paths of the files that some upkeep wrote and deleted."""

    written: list[str]
    deleted: list[str]


class Upkeep:
    def __init__(self, source: RowsInFolder) -> None:
        self._root, self._timing = source.root, source.timing()
        self._changes = Changes([], [])

    def compact(self) -> Changes:
        for folder in sorted({_folder(file) for file in files.all_files(self._root)}):
            self._retried(self._compact_folder, folder)
        return self._changes

    def _compact_folder(self, folder: str) -> None:
        found = files.files_below([folder])
        # A day's question opens every file of long windows that touches it, so those stay apart.
        apart = folder.endswith(layout.LONG_WINDOWS + "/")
        for run in files.overlapping_runs(found) if apart else [found]:
            if _worth_compacting(run):
                source = RowSet().add_files(run)
                verdict = counting.judge(source.labels)
                evidence = verdict.evidence & (self._timing is not Timing.SNAPSHOTS)
                self._replace(run, _rows(source, verdict.counts | evidence, emptied=evidence))

    def roll_up(self, period: Period, before: int) -> Changes:
        if self._timing is not Timing.WINDOWS:
            raise InvalidParameterError(
                "only windows can be rolled up; to drop old snapshots, use expire"
            )
        last, done = period.bucket(before)[0], layout.EARLIEST
        for file in files.all_files(self._root):
            while (moment := max(done, file.first)) < min(file.last, last):
                done = min(period.bucket(min(moment + DAY, last) - 1)[1], last)
                self._retried(self._roll_up_range, period, period.bucket(moment)[0], done)
        return self._changes

    def _roll_up_range(self, period: Period, start: int, end: int) -> None:
        found = files.window_files(self._root, start, end)
        if not (source := RowSet().add_files(found)).rows:
            return
        labels = source.labels
        verdict, (starts, ends) = counting.judge(labels), counting.spans_of(labels)
        live = ~windows.expired(labels, Notes.read(self._root).expiries())
        firsts, lasts = period.buckets(starts)
        fits = live & (firsts >= start) & (lasts <= end) & (ends <= lasts)
        windows.refuse_overlaps(labels, fits & verdict.overlaps, starts, ends)
        windows.refuse_doubts(labels, verdict, fits & verdict.counts)
        groups = _groups(labels, firsts)
        finer = fits & verdict.counts & (ends - starts < lasts - firsts)
        rolled = fits & np.isin(groups, groups[finer])
        kept = live & ~rolled & (verdict.counts | verdict.evidence)
        if (fits & ~kept).any():
            sums = _rolled_up(source, verdict, rolled, groups, firsts, lasts)
            self._replace(found, sums, _rows(source, kept, emptied=verdict.evidence))

    def expire(self, before: int) -> Changes:
        if self._timing is Timing.TIMELESS:
            raise InvalidParameterError("this store's sketches have no time, so none is old")
        if before > now():
            raise InvalidParameterError(
                f"before is {shown(before)}, which is in the future; to drop everything, delete "
                "the store's folder"
            )
        # Readers obey the note at once, so none sees a time that is half deleted.
        Notes.read(self._root).add_expiry(expiry := Expiry(before, now()))
        step = self._expire_windows if self._timing is Timing.WINDOWS else self._expire_snapshots
        self._retried(step, expiry)
        return self._changes

    def _expire_windows(self, expiry: Expiry) -> None:
        for file in files.window_files(self._root, layout.EARLIEST, expiry.before):
            source = RowSet().add_files([file])
            if (gone := windows.expired(source.labels, [expiry])).any():
                self._replace([file], _rows(source, ~gone))

    def _expire_snapshots(self, expiry: Expiry) -> None:
        found = [file for file in files.all_files(self._root) if file.first <= expiry.before]
        if not (source := RowSet().add_files(found)).rows:
            return
        times = arrays.micros(source.labels, columns.SNAPSHOT)
        gone = snapshots.next_times(counting.series_of(source.labels), times) <= expiry.before
        owners = source.file_numbers()
        for number in np.unique(owners[gone]).tolist():
            self._replace([found[number]], _rows(source, ~gone & (owners == number)))

    def _retried(self, step: Callable[..., None], *arguments: object) -> None:
        retried(lambda: step(*arguments))

    def _replace(self, old: Sequence[DataFile], *new: Iterable["pa.Table"]) -> None:
        for table in (table for tables in new for table in tables):
            for folder, rows in writing.by_file(table):
                path = writing.write_file(self._root, folder, rows, upkeep=True)
                self._changes.written.append(path)
        for file in old:
            paths.remove(file.path)
            self._changes.deleted.append(file.path)


def _folder(file: DataFile) -> str:
    return paths.split(file.path)[0]


def _worth_compacting(run: Sequence[DataFile]) -> bool:
    if len(run) < 2 or not all(file.path.endswith(layout.UPKEEP_SUFFIX) for file in run):
        return len(run) > 1
    try:
        return sum(paths.size(file.path) < _SMALL_FILE for file in run) > 1
    except FileError:  # another upkeep is at work here
        return False


def _rows(source: RowSet, kept: Mask, emptied: Mask | None = None) -> Iterator["pa.Table"]:
    """The kept rows, a file's worth at a time. Those that are ``emptied`` lose their cells."""
    import pyarrow as pa

    waiting: list[pa.Table] = []
    rows, nbytes = np.flatnonzero(kept), 0
    for span, cells in source.cells(rows, source.sketch_names):
        table, places = source.labels.take(rows[span]), np.arange(len(cells))
        chosen = pa.array(places, mask=None if emptied is None else emptied[rows[span]])
        for name in source.sketch_names:
            table = table.append_column(name, cells[name].cast(pa.large_binary()).take(chosen))
        if waiting and nbytes + table.nbytes > writing.FILE_BYTES:
            yield arrays.concatenated(waiting)
            waiting, nbytes = [], 0
        waiting.append(table)
        nbytes += table.nbytes
    if waiting:
        yield arrays.concatenated(waiting)


def _groups(labels: "pa.Table", buckets: Ints) -> Ints:
    """A number for each series and bucket. Rows with other measures are kept apart."""
    own = columns.RESERVED - {columns.SHARD, columns.MEASURES}
    series = arrays.codes(labels, [name for name in labels.column_names if name not in own])
    return (series << 32) + arrays.renumbered(buckets)[0]


def _rolled_up(
    source: RowSet, verdict: RowVerdicts, rolled: Mask, groups: Ints, starts: Ints, ends: Ints
) -> list["pa.Table"]:
    """One row for each group of the ``rolled`` rows, which lists the rows that it stands for."""
    import pyarrow as pa

    rows = np.flatnonzero(rolled & (verdict.counts | verdict.evidence))
    if not len(rows):
        return []
    numbers, places = arrays.renumbered(groups[rows])
    added = verdict.counts[rows]
    sums = {name: GroupSums() for name in source.sketch_names}
    added_to = numbers[added]
    for span, cells in source.cells(rows[added], source.sketch_names):
        for name, column_sums in sums.items():
            column_sums.add_column(cells[name], added_to[span])

    firings, owners = counting.firings_of(source.labels.take(rows))
    firings["added"] *= added[owners]
    order = np.lexsort((firings["start"], numbers[owners]))
    parts = np.split(firings[order], np.bincount(numbers[owners]).cumsum()[:-1])
    changed = {
        columns.WINDOW_START: arrays.timestamps(starts[rows[places]]),
        columns.WINDOW_END: arrays.timestamps(ends[rows[places]]),
        columns.RUN: arrays.timestamps([int(part["run"].max()) for part in parts]),
        columns.WRITTEN: arrays.timestamps([int(part["written"].max()) for part in parts]),
        columns.PANE: pa.array(np.zeros(len(parts), dtype=np.int64)),
        columns.ROLLED_UP: pa.array([part.tobytes() for part in parts], pa.large_binary()),
    }
    for name, column_sums in sums.items():
        totals = map(column_sums.total, range(len(parts)))
        stored = [None if total is None else to_cell(total.sketch()) for total in totals]
        changed[name] = pa.array(stored, pa.large_binary())
    table = source.labels.take(rows[places])
    table = table.drop_columns([name for name in changed if name in table.column_names])
    for name, column in changed.items():
        table = table.append_column(name, column)
    return [table]
