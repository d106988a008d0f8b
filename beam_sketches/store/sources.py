"""Where a store's rows are: in a folder, or in a table. Each gives the rows of a request."""

import dataclasses
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

from beam_sketches.core.errors import FileError, IncompatibleSketchError, InvalidParameterError
from beam_sketches.store import counting, files, parquet, snapshots, windows
from beam_sketches.store.layout import EARLIEST, LATEST, Timing
from beam_sketches.store.notes import Notes
from beam_sketches.store.parquet import VanishedError
from beam_sketches.store.request import Picked, Request
from beam_sketches.store.rowsets import RowSet, row_sets

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

_MOST_TRIES = 50


class Size(NamedTuple):
    files: int
    rows: int
    nbytes: int


def retried(read: Callable[[], T]) -> T:
    """``read()``, started again whenever upkeep replaces a file under it."""
    for _ in range(_MOST_TRIES - 1):
        try:
            return read()
        except VanishedError:
            continue
    return read()


@dataclasses.dataclass(frozen=True)
class RowsInFolder:
    root: str

    def timing(self, notes: Notes | None = None) -> Timing:
        held = (notes or Notes.read(self.root)).timings()
        held = held or {file.timing for file in files.all_files(self.root)}
        if not held:
            raise FileError(f"{self.root} is not a store, or nothing has been written to it yet")
        if len(held) > 1:
            sorts = " and ".join(sorted(repr(timing.value) for timing in held))
            raise IncompatibleSketchError(
                f"{self.root} has rows of the sorts {sorts}, which do not add; keep them in "
                "separate stores"
            )
        return held.pop()

    def picked(self, request: Request) -> Iterator[Picked]:
        notes = Notes.read(self.root)
        timing = self.timing(notes)
        _check_times(timing, request)
        if timing is Timing.SNAPSHOTS:
            request = snapshots.bounded(request, self.span)
            source = snapshots.load(notes, request)
            horizon = snapshots.horizon(Notes.read(self.root), request)
            if source.rows:
                yield snapshots.pick(source, request, horizon)
            return
        found = files.window_files(self.root, request.start, request.end)
        expiries = Notes.read(self.root).expiries()  # of all that the listing may have missed
        for source in row_sets(files.overlapping_runs(found)):
            yield windows.pick(source, request, expiries)

    def newest(self) -> RowSet | None:
        """The rows of one file, to show what the store holds. None if all have expired."""
        self.timing()
        found = files.all_files(self.root)
        return RowSet().add_files(found[-1:]) if found else None

    def row_sets(self) -> Iterator[RowSet]:
        return row_sets([file] for file in files.all_files(self.root))

    def size(self) -> Size:
        found = [file.path for file in files.all_files(self.root)]
        sizes = list(map(parquet.rows_and_bytes, found))
        return Size(len(found), sum(rows for rows, _ in sizes), sum(nbytes for _, nbytes in sizes))

    def span(self) -> tuple[int, int] | None:
        found = files.all_files(self.root)
        if not found:
            return None
        ends = {found[0], max(found, key=lambda file: file.last)}
        return _span(RowSet().add_files(ends).labels)

    def split(self, request: Request, most: int) -> list[Request]:
        timing = self.timing()
        _check_times(timing, request)
        if timing is not Timing.WINDOWS:
            return _by_key(retried(lambda: snapshots.bounded(request, self.span)), most)
        runs = files.overlapping_runs(files.window_files(self.root, request.start, request.end))
        step = max(-(-len(runs) // most), 1)
        cuts = [request.start, *(run[0].first for run in runs[step::step]), request.end]
        return [dataclasses.replace(request, start=a, end=b) for a, b in pairwise(cuts)]


@dataclasses.dataclass(frozen=True)
class RowsInTable:
    table: "pa.Table"

    def timing(self) -> Timing:
        return Timing.of(self.table.column_names)

    def picked(self, request: Request) -> Iterator[Picked]:
        _check_times(self.timing(), request)
        if (source := self.newest()) is None:
            return
        if self.timing() is Timing.SNAPSHOTS:
            yield snapshots.pick(source, snapshots.bounded(request, self.span))
        else:
            yield windows.pick(source, request, ())

    def newest(self) -> RowSet | None:
        return RowSet(self.table) if len(self.table) else None

    def row_sets(self) -> Iterator[RowSet]:
        return filter(None, [self.newest()])

    def size(self) -> Size:
        return Size(0, len(self.table), self.table.nbytes)

    def span(self) -> tuple[int, int] | None:
        return _span(self.table) if len(self.table) else None

    def split(self, request: Request, most: int) -> list[Request]:
        return [request]


AnySource: TypeAlias = RowsInFolder | RowsInTable


def _by_key(request: Request, most: int) -> list[Request]:
    place, count = request.share
    shares = ((place + count * part, count * most) for part in range(most))
    return [dataclasses.replace(request, share=share) for share in shares]


def _span(labels: "pa.Table") -> tuple[int, int] | None:
    timing = Timing.of(labels.column_names)
    if timing is Timing.TIMELESS:
        return None
    starts, ends = counting.spans_of(labels)
    return int(starts.min()), int((ends if timing is Timing.WINDOWS else starts).max())


def _check_times(timing: Timing, request: Request) -> None:
    if timing is Timing.SNAPSHOTS:
        snapshots.last_moment(request)
    elif timing is Timing.WINDOWS and request.at is not None:
        raise InvalidParameterError(
            "at= is for snapshots, and this store holds windows; for the sum of all windows up to "
            "that time, give it as end="
        )
    elif timing is Timing.TIMELESS and (
        request.has_buckets or (request.start, request.end, request.at) != (EARLIEST, LATEST, None)
    ):
        raise InvalidParameterError(
            "this store's sketches are from the global window and have no time; leave out start, "
            "end, every and at"
        )
