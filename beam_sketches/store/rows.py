"""Make a store's rows, as an Arrow table, from keys, times and sketches."""

import threading
import time
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from beam_sketches.core import group_keys
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.cells import to_cell
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError, brief
from beam_sketches.core.linear import from_bytes
from beam_sketches.store import columns, layout

if TYPE_CHECKING:
    import pyarrow as pa


class Entry(NamedTuple):
    """What becomes one row. Times are in microseconds since 1970."""

    key: tuple[object, ...]
    """A value for each of the key's fields."""

    time: tuple[int, int] | int | None
    """A window's start and end, a snapshot's time, or None."""

    cells: Sequence[AnySketch | bytes | None]
    """One for each column of sketches. Bytes are stored as they are."""

    pane: int = 0


class Source(NamedTuple):
    """Where rows come from. It is the same for all rows of a job."""

    shard: str
    """Different shards add. A shard's row replaces an earlier one for its key, time and pane."""

    run_started: int
    """``now()``, taken once for the whole job."""

    accumulates: bool = False
    """Whether a pane holds the panes before it too."""


_clock_lock, _last_reading = threading.Lock(), [0]


def now() -> int:
    """The clock in microseconds. In one process, each call gives more than the last."""
    with _clock_lock:
        _last_reading[0] = max(_last_reading[0] + 1, time.time_ns() // 1000)
        return _last_reading[0]


def check_names(keys: Sequence[str], sketches: Sequence[str] = (columns.SKETCH,)) -> None:
    """Raise unless the key's fields and the columns of sketches can have these names."""
    taken = {*columns.RESERVED, *columns.FOLDERS}
    taken |= {columns.SKETCH} - set(sketches)
    for name in [*sketches, *keys]:
        if not isinstance(name, str) or not name:
            raise InvalidParameterError(f"a column's name must be text, not {brief(name)}")
        if name.lower() in taken:  # SQL ignores the case of names
            raise InvalidParameterError(
                f"the store's rows already have a column {name!r}; give the field another name"
            )
        taken.add(name.lower())


def to_table(
    entries: Iterable[Entry],
    source: Source,
    keys: Sequence[str] = (),
    sketches: Sequence[str] = (columns.SKETCH,),
    measures: str | None = None,
    written_at: int | None = None,
) -> "pa.Table":
    """The rows, stamped with the clock. Entries of one key, time and pane are added into one row.

    Call it where panes are still in the order in which they fired, since the stamp is what tells a
    replay from what it replaces. ``measures`` is the JSON of ``Summarize`` for ``sketches``.
    """
    import pyarrow as pa

    check_names(keys, sketches)
    rows = added_up(entries, keys)
    fields, arrays = [], []
    for place, name in enumerate(keys):
        field, array = group_keys.to_arrow(name, [row.key[place] for row in rows])
        fields.append(field)
        arrays.append(array)
    moment = pa.timestamp("us", "UTC")
    named = {name: pa.array(values, moment) for name, values in _times(rows).items()}
    for place, name in enumerate(sketches):
        named[name] = pa.array([_cell(row.cells[place]) for row in rows], pa.large_binary())
    constants = {
        columns.SHARD: pa.scalar(source.shard, pa.string()),
        columns.RUN: pa.scalar(source.run_started, moment),
        columns.WRITTEN: pa.scalar(now() if written_at is None else written_at, moment),
        columns.ACCUMULATES: pa.scalar(source.accumulates, pa.bool_()),
    }
    if measures is not None:
        constants[columns.MEASURES] = pa.scalar(measures, pa.string())
    named |= {name: pa.repeat(value, len(rows)) for name, value in constants.items()}
    named[columns.PANE] = pa.array([row.pane for row in rows], pa.int64())
    fields += [pa.field(name, array.type) for name, array in named.items()]
    return pa.Table.from_arrays([*arrays, *named.values()], schema=pa.schema(fields))


def added_up(entries: Iterable[Entry], keys: Sequence[str]) -> list[Entry]:
    """One entry for each key, time and pane."""
    rows: dict[Hashable, Entry] = {}
    for entry in entries:
        if len(entry.key) != len(keys):
            raise InvalidUpdateError(
                f"the key {brief(entry.key)} has {len(entry.key)} fields, but the store's keys are "
                f"{list(keys)}; name each field"
            )
        place = tuple(map(group_keys.of_field, entry.key)), entry.time, entry.pane
        if (earlier := rows.get(place)) is None:
            rows[place] = entry
        else:
            rows[place] = earlier._replace(cells=list(map(_sum, earlier.cells, entry.cells)))
    return list(rows.values())


def _sum(
    first: AnySketch | bytes | None, second: AnySketch | bytes | None
) -> AnySketch | bytes | None:
    if first is None or second is None:
        return second if first is None else first
    left, right = (from_bytes(x) if isinstance(x, bytes) else x for x in (first, second))
    total: AnySketch = left + right
    return total


def _cell(cell: AnySketch | bytes | None) -> bytes | None:
    return cell if cell is None or isinstance(cell, bytes) else to_cell(cell)


def _times(rows: Sequence[Entry]) -> dict[str, list[int]]:
    windows = [row.time for row in rows if isinstance(row.time, tuple)]
    snapshots = [row.time for row in rows if isinstance(row.time, int)]
    if {len(windows), len(snapshots)} - {0, len(rows)}:
        raise InvalidUpdateError(
            "a store holds windows, or snapshots, or sketches with no time, but these are mixed; "
            "write each sort to a store of its own"
        )
    times = {columns.SNAPSHOT: snapshots} if snapshots else {}
    if windows:
        starts, ends = map(list, zip(*windows, strict=True))
        times = {columns.WINDOW_START: starts, columns.WINDOW_END: ends}
    for name, values in times.items():
        if min(values) < layout.EARLIEST or max(values) > layout.LATEST:
            raise InvalidUpdateError(
                f"a {name} is outside the years 1 to 9999; give the events their timestamps, in "
                "seconds since 1970"
            )
    return times
