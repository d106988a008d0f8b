"""Pick the rows of a request from snapshots: each series' latest, at one moment or at several."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.store import arrays, columns, counting, files, latest
from beam_sketches.store.layout import DAY, EARLIEST, LATEST, DataFile, Timing
from beam_sketches.store.notes import Notes
from beam_sketches.store.periods import shown
from beam_sketches.store.request import Picked, Request
from beam_sketches.store.rowsets import RowSet

if TYPE_CHECKING:
    import pyarrow as pa

_NEVER, _UNSEEN = LATEST + 1, EARLIEST - 1
_MOST_BUCKETS = 100_000


def last_moment(request: Request) -> int:
    """Raises if the request would add snapshots up."""
    if request.each_window or (request.start != EARLIEST and request.period is None):
        raise InvalidParameterError(
            "this store holds snapshots, each of all events so far, and they do not add; ask for "
            "the state at one moment with at=, or at the end of each period with every="
        )
    return request.end if request.at is None else request.at


def horizon(notes: Notes, request: Request) -> int:
    """The states before this moment have expired. Raises if the request is for those alone."""
    first = max((expiry.before for expiry in notes.expiries()), default=EARLIEST)
    if last_moment(request) < first:
        raise InvalidParameterError(
            f"the snapshots before {shown(first)} have expired; ask for that time or later"
        )
    return first


def bounded(request: Request, span: Callable[[], tuple[int, int] | None]) -> Request:
    """Periods with no end go on to the store's last snapshot, whichever keys are asked for."""
    if request.period is None or request.end < LATEST or (times := span()) is None:
        return request
    return dataclasses.replace(
        request, end=request.period.bucket(max(times[1] - 1, request.start))[1]
    )


def load(notes: Notes, request: Request) -> RowSet:
    """All the files that the request needs, and few others."""
    moment, index = last_moment(request), latest.read(notes)
    if index is None or request.period is not None:
        found = [file for file in files.all_files(notes.root) if file.first <= moment]
        if index is None:
            return RowSet().add_files(found)
        source = RowSet().add_files(file for file in found if file.last > request.start)
        older = [file for file in found if file.last <= request.start]
        return _search_back(source, older, index.filter(request.matches(index)), request.start)
    index = index.filter(request.matches(index))
    lasts = np.unique(arrays.micros(index, latest.LAST))
    lasts = lasts[lasts <= moment]
    days = files.files_of_days(notes.root, Timing.SNAPSHOTS, np.unique(lasts // DAY).tolist())
    known = {x for x in days if np.searchsorted(lasts, x.first) < np.searchsorted(lasts, x.last)}
    source = RowSet().add_files(sorted(known))
    found_times = _latest_found(source, index, moment)
    unsettled = found_times < arrays.micros(index, latest.LAST)
    index = index.filter(unsettled & (arrays.micros(index, latest.FIRST) <= moment))
    if not len(index):
        return source
    others = [x for x in files.all_files(notes.root) if x.first <= moment and x not in known]
    return _search_back(source, others, index, moment)


def _search_back(source: RowSet, others: list[DataFile], index: "pa.Table", moment: int) -> RowSet:
    """Add files, the newest first, until no other can hold a series' state at the moment."""
    index = index.filter(arrays.micros(index, latest.FIRST) <= moment)
    others, count = sorted(others, key=lambda file: -file.last), 1
    while others and others[0].last > _latest_found(source, index, moment).min(initial=_NEVER):
        source.add_files(others[:count])
        others, count = others[count:], 2 * count
    return source


def _latest_found(source: RowSet, index: "pa.Table", moment: int) -> Ints:
    """For each series of the index, the time of its latest snapshot so far, up to the moment."""
    if not source.rows:
        return np.full(len(index), _UNSEEN)
    both = arrays.concatenated([index.drop_columns([latest.FIRST, latest.LAST]), source.labels])
    series, places = arrays.renumbered(counting.series_of(both))
    times, found = arrays.micros(source.labels, columns.SNAPSHOT), np.full(len(places), _UNSEEN)
    np.maximum.at(found, series[len(index) :], np.where(times <= moment, times, _UNSEEN))
    return found[series[: len(index)]]


def pick(source: RowSet, request: Request, not_before: int = EARLIEST) -> Picked:
    moment = last_moment(request)
    rows = np.flatnonzero(request.matches(source.labels))
    rows = rows[counting.judge(source.labels.take(rows)).counts]
    labels = source.labels.take(rows)
    times = arrays.micros(labels, columns.SNAPSHOT)
    until = next_times(counting.series_of(labels), times)
    if request.period is None:
        current = (times <= moment) & (moment < until)
        return Picked(source, rows[current], times[current], times[current])
    starts, ends = _buckets(request, times, not_before)
    moments = np.minimum(ends, moment)
    firsts = np.searchsorted(moments, times)
    counts = np.searchsorted(moments, until) - firsts
    buckets = np.arange(counts.sum()) + np.repeat(firsts - (counts.cumsum() - counts), counts)
    return Picked(source, np.repeat(rows, counts), starts[buckets], ends[buckets])


def next_times(series: Ints, times: Ints) -> Ints:
    """For each snapshot, the time of its series' next, or a time after all others."""
    distinct, ranks = np.unique(times, return_inverse=True)
    places = series * (len(distinct) + 1) + ranks
    rising = np.append(np.unique(places), -1)
    following, rank = np.divmod(rising[np.searchsorted(rising[:-1], places) + 1], len(distinct) + 1)
    return np.where(following == series, np.append(distinct, _NEVER)[rank], _NEVER)


def _buckets(request: Request, times: Ints, not_before: int) -> tuple[Ints, Ints]:
    """A snapshot holds the events before its time, so one at a bucket's end is in that bucket."""
    assert request.period is not None
    found = []
    if len(times):
        moment = max(request.start, int(times.min()) - 1, not_before - 1)
        while moment < request.end:
            found.append(request.period.bucket(moment))
            moment = found[-1][1]
            if len(found) > _MOST_BUCKETS:
                raise InvalidParameterError(
                    f"there are over {_MOST_BUCKETS:,} periods up to {shown(request.end)}; give "
                    "a start and an end, or a longer period"
                )
    starts, ends = np.array(found, dtype=np.int64).reshape(-1, 2).T
    return starts, ends
