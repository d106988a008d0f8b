"""Pick the rows of a request from windows, or from rows with no time. These add."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.store import arrays, columns, counting
from beam_sketches.store.counting import Mask, RowVerdicts
from beam_sketches.store.layout import Timing
from beam_sketches.store.notes import Expiry
from beam_sketches.store.periods import shown
from beam_sketches.store.request import Picked, Request, described
from beam_sketches.store.rowsets import RowSet

if TYPE_CHECKING:
    import pyarrow as pa


def pick(source: RowSet, request: Request, expiries: Sequence[Expiry]) -> Picked:
    """Raises unless the rows that count can be added up as the request says."""
    labels = source.labels
    rows = np.flatnonzero(request.matches(labels) & ~expired(labels, expiries))
    labels = labels if len(rows) == len(labels) else labels.take(rows)
    verdict, (starts, ends) = counting.judge(labels), counting.spans_of(labels)
    taken = verdict.counts & (starts < request.end) & (ends > request.start)
    inside = (starts >= request.start) & (ends <= request.end)
    if request.each_window:
        taken &= inside
    else:
        overlaps = verdict.overlaps
        if overlaps.any() and request.period is None:
            sliding = _slides_over_the_range(labels, request, overlaps, starts, ends)
            taken, overlaps = taken & (inside | ~sliding), overlaps & ~sliding
        refuse_overlaps(labels, taken & overlaps, starts, ends)
        _refuse_cuts(request, starts[taken], ends[taken])
    refuse_doubts(labels, verdict, taken)
    rows, starts, ends = rows[taken], starts[taken], ends[taken]
    if request.period is None:
        return Picked(source, rows, starts, ends)
    firsts, lasts = request.period.buckets(starts)
    for row in np.flatnonzero(ends > lasts)[:1]:
        raise InvalidParameterError(
            f"a period ends at {shown(lasts[row])}, inside the window from {shown(starts[row])} to "
            f"{shown(ends[row])}, which cannot be split; ask for periods that are made of whole "
            'windows, in the time zone that the windows have, or for every="window"'
        )
    return Picked(source, rows, firsts, lasts)


def expired(labels: "pa.Table", expiries: Sequence[Expiry]) -> Mask:
    """Which windows ``expire`` has dropped, although their files may still be there."""
    gone = np.zeros(len(labels), dtype=bool)
    for before, decided_at in expiries:
        old = arrays.micros(labels, columns.WINDOW_END) <= before
        gone |= old & (arrays.micros(labels, columns.WRITTEN) <= decided_at)
    return gone


def _slides_over_the_range(
    labels: "pa.Table", request: Request, overlaps: Mask, starts: Ints, ends: Ints
) -> Mask:
    """The rows of those shards of sliding windows in which the range is exactly one window."""
    shards = arrays.codes(labels, [x for x in labels.column_names if x == columns.SHARD])
    as_long: Mask = ends - starts == request.end - request.start
    exact = as_long & (starts == request.start)
    return as_long & np.isin(shards, np.intersect1d(shards[as_long & overlaps], shards[exact]))


def refuse_overlaps(labels: "pa.Table", overlaps: Mask, starts: Ints, ends: Ints) -> None:
    for row in np.flatnonzero(overlaps)[:1]:
        raise InvalidParameterError(
            f"the windows of {described(labels, row)} overlap, so their sum would count events "
            f'twice; ask for one window, as with start="{shown(starts[row])}", '
            f'end="{shown(ends[row])}", or for each with every="window"; if the shard was run '
            "again with other windows, write it to a new store"
        )


def _refuse_cuts(request: Request, starts: Ints, ends: Ints) -> None:
    for name, cut in (("start", request.start), ("end", request.end)):
        for row in np.flatnonzero((starts < cut) & (cut < ends))[:1]:
            first, last = shown(starts[row]), shown(ends[row])
            raise InvalidParameterError(
                f"the range's {name}, {shown(cut)}, is inside the window from {first} to {last}, "
                f'which cannot be split; ask for {name}="{first}" or {name}="{last}"'
            )


def refuse_doubts(labels: "pa.Table", verdict: RowVerdicts, taken: Mask) -> None:
    for row in np.flatnonzero(taken & (verdict.out_of_order | verdict.partly_replaced))[:1]:
        what = described(labels, row)
        if Timing.of(labels.column_names) is Timing.WINDOWS:
            start, end = (shown(times[row]) for times in counting.spans_of(labels))
            what += f" from {start} to {end}"
        if verdict.partly_replaced[row]:
            problem = "were rolled up, and some of them have been written again since"
        else:
            problem = (
                "have panes that were written out of order, by a replay or by a shuffle before "
                "WriteToStore"
            )
        raise IncompatibleSketchError(
            f"the rows of {what} {problem}, so events may count twice; run the shard again for all "
            "of that time, or leave it out of the selection"
        )
