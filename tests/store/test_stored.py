"""The stores that the first release wrote: read by the package, and by docs/format/store.md alone.

Never write these files again. Each event is a key of weight 1 in a SparseSketch.
"""

import struct
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches import SketchStore, from_bytes
from tests.store.stores import all_events, at

STORED = Path(__file__).with_name("stored")


class Firing(NamedTuple):
    start: int
    end: int
    run: int
    written: int
    pane: int
    accumulates: int
    added: int

    @property
    def order(self):
        return self.run, self.written, self.pane


def rows_of(root):
    for file in sorted(root.glob("*/*.parquet")):
        table = pq.ParquetFile(file).read()
        fields = [x.with_type(pa.int64()) if "time" in str(x.type) else x for x in table.schema]
        yield from table.cast(pa.schema(fields)).to_pylist()


def firings_of(row):
    if row.get("rolled_up"):
        return [Firing(*x) for x in struct.iter_unpack("<7q", row["rolled_up"])]
    time = [row.get(name, row.get("snapshot", 0)) for name in ("window_start", "window_end")]
    pane = 0 if "snapshot" in row else row["pane"]
    return [Firing(*time, row["run_started"], row["written_at"], pane, row["pane_accumulates"], 1)]


def counting(firings):
    """Of the distinct firings of one series and time."""
    firings = sorted(firings, key=lambda x: x.order)
    repeats = {x for i, x in enumerate(firings) if any(y.pane == x.pane for y in firings[:i])}
    left = [
        x
        for i, x in enumerate(firings)
        if not any(y.pane <= x.pane and (y.run > x.run or y in repeats) for y in firings[i + 1 :])
    ]
    return [x for x in left if not any(y.accumulates and y.pane > x.pane for y in left)]


def events_by_the_specification(root):
    rows = list(rows_of(root))
    for note in root.glob("_store/expired_*"):
        before, decided = map(int, note.name.split("_")[1:])
        rows = [x for x in rows if x.get("window_end", 2**63) > before or x["written_at"] > decided]
    rows.sort(key=lambda row: -sum(x.added for x in firings_of(row)))
    times = defaultdict(dict)
    for number, row in enumerate(rows):
        for x in firings_of(row):
            times[row["shard"], row["city"], x.start, x.end].setdefault(x.order, (x, number))
    counted = set()
    for copies in times.values():
        owners = dict(copies.values())
        counted.update(owners[x] for x in counting(owners) if x.added)
    chosen = [rows[number] for number in counted]
    if "snapshot" in rows[0]:
        chosen.sort(key=lambda row: row["snapshot"])
        chosen = {(row["shard"], row["city"]): row for row in chosen}.values()
    return sorted(key for row in chosen for key in from_bytes(row["sketch"]).recover())


@pytest.mark.parametrize(
    ("name", "expected"),
    [("windows", list(range(1, 13))), ("snapshots", [2, 49]), ("timeless", [1, 2, 3])],
)
def test_the_package_and_the_specification_read_the_same_events(name, expected):
    assert all_events(SketchStore(STORED / name)) == expected
    assert events_by_the_specification(STORED / name) == expected


def test_stored_times_and_measures():
    assert all_events(SketchStore(STORED / "windows"), start=at(0), end=at(24)) == [*range(1, 8)]
    assert all_events(SketchStore(STORED / "snapshots"), at=at(26)) == [2, 26]
    assert SketchStore(STORED / "measures").select(every="month").summary().to_pylist() == [
        {
            "window_start": datetime(2024, 3, 1, tzinfo=UTC),
            "window_end": datetime(2024, 4, 1, tzinfo=UTC),
            "total": 7.5,
            "p": [2.0, 4.0],
            "error": None,
        }
    ]
