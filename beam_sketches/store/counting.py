"""The one rule that picks the rows that count, so that each event counts once.

Within one series and one time, rows are ordered by their run and then by when they were written.

1. Rows with the same identity are copies of one row.
2. A replay starts again from some pane, and may cut the rest otherwise. So a row replaces the
   earlier rows of its own pane and of all higher ones. That needs evidence of a replay: the row is
   from a later run, or its pane is there twice. Panes that are only out of order are in doubt.
3. An accumulating pane holds the lower panes, and an accumulating session the windows inside it.

A rolled-up row stands for the rows that it was made from, and goes through the rule as those. It
counts if they all do, and is in doubt if only some do.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.jit import Ints
from beam_sketches.store import arrays, columns
from beam_sketches.store.layout import Timing

if TYPE_CHECKING:
    import pyarrow as pa

Mask = NDArray[np.bool_]

FIRING = np.dtype(
    [(name, "<i8") for name in ("start", "end", "run", "written", "pane", "accumulates", "added")]
)
"""The time and identity of a row as it was first written. ``rolled_up`` holds an array of these.

There, ``added`` is 0 for a row that had been replaced, and is kept as evidence of its replay.
"""

Firings = NDArray[np.void]

_NONE_LATER = np.iinfo(np.int64).max


class RowVerdicts(NamedTuple):
    """Each mask has an entry for each row."""

    counts: Mask

    out_of_order: Mask
    """It counts unless a replay has replaced it, and the rows do not tell."""

    partly_replaced: Mask
    """A rolled-up row, only some of whose parts still count."""

    overlaps: Mask
    """It counts, and so does another window of its series that may hold the same events."""

    evidence: Mask
    """It does not count, but shows that its pane has fired. Upkeep may drop only its cells."""


def series_of(labels: "pa.Table") -> Ints:
    """A number for each row's shard and key. ``labels`` are rows without their cells."""
    names = [x for x in labels.column_names if x == columns.SHARD or x not in columns.RESERVED]
    return arrays.codes(labels, names)


def spans_of(labels: "pa.Table") -> tuple[Ints, Ints]:
    """A snapshot spans its one microsecond. Rows with no time all have the same span."""
    timing = Timing.of(labels.column_names)
    if timing is Timing.WINDOWS:
        return arrays.micros(labels, columns.WINDOW_START), arrays.micros(
            labels, columns.WINDOW_END
        )
    if timing is Timing.SNAPSHOTS:
        times = arrays.micros(labels, columns.SNAPSHOT)
    else:
        times = np.zeros(len(labels), dtype=np.int64)
    return times, times + 1


def judge(labels: "pa.Table") -> RowVerdicts:
    """The rows must include all that overlap any of them in its series."""
    verdict = RowVerdicts(*np.zeros((len(RowVerdicts._fields), len(labels)), dtype=bool))
    series, (starts, ends) = series_of(labels), spans_of(labels)
    order = _by_series_and_time(series, starts)
    ours, nexts = order[:-1], order[1:]
    if not ((series[ours] == series[nexts]) & (ends[ours] > starts[nexts])).any():
        verdict.counts[:] = True
        return verdict
    firings, rows = firings_of(labels)
    parts = np.bincount(rows, firings["added"], len(labels))
    # Of the copies of a row, the one in the largest roll-up counts.
    preference = np.lexsort((-_written(labels), starts - ends, -parts)).argsort()
    counts, doubtful, evidence = _judge_panes(series[rows], firings, preference[rows])
    counts[counts] = ~_inside_a_session(series[rows[counts]], firings[counts])
    overlaps = _overlapping(series[rows[counts]], firings[counts])
    counted = np.bincount(rows, counts & (firings["added"] == 1), len(labels))
    verdict.counts[:] = counted > 0
    verdict.partly_replaced[:] = (counted > 0) & (counted < parts)
    verdict.out_of_order[rows[counts & doubtful]] = True
    verdict.overlaps[rows[counts][overlaps]] = True
    verdict.evidence[rows[evidence]] = True
    verdict.evidence[verdict.counts] = False
    return verdict


def firings_of(labels: "pa.Table") -> tuple[Firings, Ints]:
    """One for each row, or many for a rolled-up row; and the row that each is from."""
    firings, rows = np.zeros(len(labels), dtype=FIRING), np.arange(len(labels))
    firings["start"], firings["end"] = spans_of(labels)
    firings["added"], firings["written"] = 1, _written(labels)
    names = labels.column_names
    if columns.RUN in names:
        firings["run"] = arrays.micros(labels, columns.RUN)
    if columns.WRITTEN not in names:
        firings["pane"] = rows  # rows with no identity all count
    elif columns.SNAPSHOT not in names:
        for field, name in (("pane", columns.PANE), ("accumulates", columns.ACCUMULATES)):
            if name in names:
                firings[field] = arrays.integers(labels[name])
    if columns.ROLLED_UP not in names or labels[columns.ROLLED_UP].null_count == len(labels):
        return firings, rows
    rolled = labels[columns.ROLLED_UP].is_valid().to_numpy()
    blobs = labels[columns.ROLLED_UP].drop_null().to_pylist()
    sizes, spare = np.divmod(list(map(len, blobs)), FIRING.itemsize)
    if spare.any():
        raise CorruptSketchError(f"the column {columns.ROLLED_UP!r} is damaged")
    return (
        np.concatenate([firings[~rolled], np.frombuffer(b"".join(blobs), dtype=FIRING)]),
        np.concatenate([rows[~rolled], np.repeat(rows[rolled], sizes)]),
    )


def _written(labels: "pa.Table") -> Ints:
    if columns.WRITTEN in labels.column_names:
        return arrays.micros(labels, columns.WRITTEN)
    return np.zeros(len(labels), dtype=np.int64)


def _by_series_and_time(series: Ints, starts: Ints) -> Ints:
    order = np.argsort(starts, kind="stable")  # files are in this order already
    few = series.max(initial=0) < 1 << 16  # NumPy sorts 16 bits in linear time
    return order[np.argsort(series[order].astype(np.uint16 if few else np.int64), kind="stable")]


def _judge_panes(series: Ints, firings: Firings, preference: Ints) -> tuple[Mask, Mask, Mask]:
    """For each firing: whether it counts, whether that is in doubt, and whether it is evidence."""
    names = "start", "end", "run", "written", "pane"
    order = np.lexsort((preference, *(firings[x] for x in reversed(names)), series))
    order = order[_changes(series[order], *(firings[x][order] for x in names))]  # drop the copies
    kept = firings[order]
    new_time = _changes(series[order], kept["start"], kept["end"])
    time = new_time.cumsum() - 1
    # Panes are numbered through all the times, so that one pass serves for all of them.
    pane = time * len(kept) + np.unique(kept["pane"], return_inverse=True)[1]
    repeated = np.ones(len(kept), dtype=bool)
    repeated[np.unique(pane, return_index=True)[1]] = False
    lowest = _lowest_from(pane)
    new_run = new_time | _changes(kept["run"])
    next_run = np.append(np.flatnonzero(new_run)[1:], len(kept))[new_run.cumsum() - 1]
    replaced_by_run = lowest[next_run] <= pane
    replaced = replaced_by_run | (_lowest_from(np.where(repeated, pane, _NONE_LATER))[1:] <= pane)
    accumulating = np.where(~replaced & (kept["accumulates"] != 0), pane, -1)
    held = pane < np.maximum.reduceat(accumulating, np.flatnonzero(new_time))[time]
    counts, doubtful, evidence = np.zeros((3, len(firings)), dtype=bool)
    counts[order], doubtful[order] = ~replaced & ~held, lowest[1:] <= pane
    evidence[order] = ~replaced_by_run
    return counts, doubtful, evidence


def _changes(*sequences: Ints) -> Mask:
    """Whether each entry differs, in any of the sequences, from the one before it."""
    changed = np.zeros(len(sequences[0]), dtype=bool)
    changed[:1] = True
    for values in sequences:
        changed[1:] |= values[1:] != values[:-1]
    return changed


def _lowest_from(values: Ints) -> Ints:
    """The least of ``values[i:]``, for each ``i`` up to and including their number."""
    return np.minimum.accumulate(np.append(values, _NONE_LATER)[::-1])[::-1]


def _reaching_furthest(series: Ints, firings: Firings) -> tuple[Ints, Ints]:
    """Pairs of firings: each that overlaps an earlier window, and of those the one that ends last.

    Of two windows with one start, the longer is the earlier. Panes of one window do not overlap.
    """
    order = np.lexsort((-firings["end"], firings["start"], series))
    series, starts, ends = series[order], firings["start"][order], firings["end"][order]
    reach = series * len(order) + np.unique(ends, return_inverse=True)[1]
    places = np.arange(len(order))
    furthest = np.maximum.accumulate(np.where(_changes(np.maximum.accumulate(reach)), places, 0))
    window = np.maximum.accumulate(np.where(_changes(series, starts, ends), places, 0))
    earlier = furthest[np.maximum(window - 1, 0)]
    found = (window > 0) & (series[earlier] == series) & (ends[earlier] > starts)
    return order[found], order[earlier[found]]


def _inside_a_session(series: Ints, firings: Firings) -> Mask:
    places, others = _reaching_furthest(series, firings)
    inner, outer = firings[places], firings[others]
    same_run = outer["run"] == inner["run"]
    newer = np.where(same_run, outer["written"] >= inner["written"], outer["run"] > inner["run"])
    inside = np.zeros(len(firings), dtype=bool)
    inside[places] = newer & (outer["accumulates"] != 0) & (outer["end"] >= inner["end"])
    return inside


def _overlapping(series: Ints, firings: Firings) -> Mask:
    overlaps = np.zeros(len(firings), dtype=bool)
    overlaps[np.concatenate(_reaching_furthest(series, firings))] = True
    return overlaps
