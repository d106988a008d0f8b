"""summary() of stored rows gives what Summarize gives from the events, for any roll-up."""

import pyarrow as pa
import pytest

from beam_sketches import IncompatibleSketchError, InvalidParameterError, SketchStore, from_bytes
from beam_sketches import measures as m
from beam_sketches.measures.config import to_json
from beam_sketches.sketches.sums import SumSketch
from beam_sketches.store.rows import Entry, Source, now, to_table
from beam_sketches.store.writing import write_files
from beam_sketches.transforms import Summarize
from tests.store.stores import holding, window
from tests.transforms.harness import run
from tests.transforms.summarizing.requests import MEASURES, exact, requests

ROWS = requests()


def plain(row):
    top = [(x["key"], x["estimate"]) for x in row["top"]]
    keys = [(x["key"], x["weight"]) for x in row["open"]["keys"]]
    found = keys, row["open"]["whole"], row["open"]["estimate"]
    return *(row[x] for x in ("n", "timed", "total", "mean", "p", "low", "users")), top, found


def test_the_rows_of_summarize_as_a_table_and_rolled_up_in_a_folder(tmp_path):
    options = {"group_by": "route", "weight": "delta", "time": "at", "window": 30}
    rows = run(ROWS, Summarize(MEASURES, **options, sketches=True))
    table = SketchStore(pa.Table.from_pylist([row._asdict() for row in rows]))
    entries = [
        Entry(
            (row.route,),
            (int(row.window_start * 1e6), int(row.window_end * 1e6)),
            [getattr(row, name) for name in MEASURES],
        )
        for row in rows
    ]
    stored = to_table(entries, Source("east", now()), ["route"], list(MEASURES), rows[0].measures)
    write_files(str(tmp_path), stored)
    folder = SketchStore(tmp_path)
    assert folder.roll_up(90, before=180).written
    expected = [
        exact([row for row in ROWS if row.route == route and start <= row.at < start + 90])
        for route in (None, "/a", "/b")
        for start in (0, 90)
    ]
    for store in table, folder:
        assert (
            list(map(plain, store.select(by="route", every=90).summary().to_pylist())) == expected
        )
    everything = folder.select()
    assert everything.top(2)["key"].to_pylist() == [key for key, _ in exact(ROWS)[7]]
    assert everything.quantiles([0], "p")["quantiles"].to_pylist() == [exact(ROWS)[5]]
    assert from_bytes(everything.to_arrow()["n"][0].as_py()).total_weight == exact(ROWS)[0]
    with pytest.raises(InvalidParameterError, match=r"column= one of \['p', 'low'\]"):
        everything.quantiles([0])


def test_a_measure_that_was_added_or_changed_is_never_half_counted(tmp_path):
    def write(hour, measures):
        entry = Entry((), window(hour), [holding([5], SumSketch())] * len(measures))
        rows = to_table([entry], Source("east", now()), [], list(measures), to_json(measures))
        write_files(str(tmp_path), rows)

    write(0, {"n": m.Count("x")})
    write(1, {"n": m.Count("x"), "total": m.Sum("x")})
    store = SketchStore(tmp_path)
    assert store.select(every="hour").summary()["total"].to_pylist() == [None, 5]
    store.roll_up("day", before="2024-04-01")
    [row] = store.select().summary().to_pylist()
    assert (row["n"], row["total"]) == (2, None)
    assert "some of the group's rows have no 'total'" in row["error"]
    write(30, {"n": m.Sum("x")})
    with pytest.raises(IncompatibleSketchError, match="is a Count in some rows and a Sum"):
        store.select().summary()
