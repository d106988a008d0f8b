"""Filters, groups, periods and answers, against exact ones."""

import ipaddress
import pickle
import subprocess
import sys
import uuid
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches import (
    ActiveKeySketch,
    CorruptSketchError,
    HeavyChangeSketch,
    HeavyHitterSketch,
    IncompatibleSketchError,
    InvalidParameterError,
    QuantileSketch,
    SketchError,
    SketchStore,
    SparseSketch,
    TableSketch,
    merge_bytes,
)
from beam_sketches.store import rowsets, writing
from beam_sketches.store.layout import to_micros
from beam_sketches.store.periods import Period
from beam_sketches.store.rows import Entry, Source, now, to_table
from beam_sketches.store.writing import write_files
from tests.sketches.cases import CASES
from tests.store.stores import Job, all_events, at, events, holding, parquet_files, window

NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture(scope="module")
def delays(tmp_path_factory):
    """A store over the end of February and the start of summer time, and its raw rows."""
    root, rng, raw, entries = tmp_path_factory.mktemp("delays"), np.random.default_rng(0), [], []
    for hour in range(-48, 288, 2):
        for key in ("JFK", "AA"), ("JFK", None), ("EWR", "UA"):
            values = rng.normal(0, 50, 3).tolist()
            raw += [(*key, at(hour), value) for value in values]
            entries.append(Entry(key, window(hour), [holding(values, QuantileSketch())]))
    write_files(str(root), to_table(entries, Source("east", now()), ["origin", "carrier"]))
    return root, raw


def exact_quantiles(values, qs):
    return np.quantile(values, qs, method="inverted_cdf").tolist()


@pytest.mark.parametrize("form", ["folder", "read twice", "arrow", "polars"])
def test_quantiles_by_key_and_local_day_are_exact(delays, form, monkeypatch):
    root, raw = delays
    if form == "read twice":
        monkeypatch.setattr(rowsets, "_KEPT_BYTES", 0)
        monkeypatch.setattr(rowsets, "BATCH_BYTES", 1000)
    table = pq.read_table(root)
    forms = {"arrow": table, "polars": pl.from_arrow(table)}
    picked = SketchStore(forms.get(form, root)).select(
        where={"carrier": ["AA", None]},
        start=date(2024, 3, 9),
        end="2024-03-12",
        by=["carrier"],
        every=timedelta(days=1),
        time_zone="America/New_York",
    )
    expected = []
    for carrier in None, "AA":
        for day in 9, 10, 11:  # the second has 23 hours
            a, b = (datetime(2024, 3, x, tzinfo=NEW_YORK) for x in (day, day + 1))
            values = [x for _, c, time, x in raw if c == carrier and a <= time < b]
            expected.append((carrier, a, b, exact_quantiles(values, [0.5, 0.99]), None))
    assert [tuple(x.values()) for x in picked.quantiles([0.5, 0.99]).to_pylist()] == expected


def test_months_ranks_histograms_and_parts(delays):
    root, raw = delays
    picked = SketchStore(root).select(by="origin", every="month", where={"origin": "EWR"})
    months = [[x for o, _, time, x in raw if (o, time.month) == ("EWR", m)] for m in (2, 3)]
    assert picked.sketches() == {
        ("EWR", datetime(2024, month, 1, tzinfo=UTC)): holding(values, QuantileSketch())
        for month, values in zip((2, 3), months, strict=True)
    }
    edges = [-50, *sorted(months[0])[40:42]]
    assert picked.total_weight()["total_weight"].to_pylist() == list(map(len, months))
    assert picked.histogram(edges)["histogram"].to_pylist() == [
        np.histogram(values, edges)[0].tolist() for values in months
    ]
    assert picked.ranks(edges)["ranks"].to_pylist() == [
        [np.mean(np.array(values) <= edge) for edge in edges] for values in months
    ]
    parts = pickle.loads(pickle.dumps(picked.split(4)))
    cells = [x.cells["sketch"] for part in parts for x in part.cells()]
    assert len(parts) == 4
    assert merge_bytes(cells) == sum(picked.sketches().values())


def test_what_a_store_says_of_itself_and_an_empty_answer(delays):
    store = SketchStore(delays[0])
    assert (store.keys, store.sketch_columns) == (["origin", "carrier"], ["sketch"])
    assert (store.timing.value, store.span()) == ("windows", (at(-48), at(287)))
    sizes = [file.stat().st_size for file in parquet_files(delays[0])]
    assert (store.shards(), store.size()) == (["east"], (14, 168 * 3, sum(sizes)))
    assert store.template() == QuantileSketch()
    assert store.select().summary().column_names == ["quantiles", "error"]
    full = store.select(by="origin", every="day").quantiles([0.5])
    for nothing in {"start": at(9000)}, {"where": {"origin": "LAX"}}:
        empty = store.select(by="origin", every="day", **nothing).quantiles([0.5])
        assert (len(empty), empty.schema) == (0, full.schema)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.select(by="dest").sketches(), "no field 'dest', only"),
        (lambda s: s.select({"dest": 1}, start=at(9000)).sketches(), "no field 'dest', only"),
        (lambda s: s.select(start=at(2), end=at(1)), "start must be before end"),
        (lambda s: s.select(start="noon"), "start must be a datetime"),
        (lambda s: s.select(start=1.7e15), "seconds since 1970"),
        (lambda s: s.select(every="fortnight"), "every must be"),
        (lambda s: s.select(every=0), "every must be"),
        (lambda s: s.select(time_zone="Mars/Olympus"), "is not known"),
        (lambda s: s.select(at=at(1), every="day"), "one moment"),
        (lambda s: s.select("origin"), "where must map"),
        (lambda s: s.select().active_keys(), "but the store has {'sketch': 'QuantileSketch'}"),
        (lambda s: s.select().quantiles([0.5], "p"), "no column of sketches 'p'"),
        (lambda s: s.select().quantiles([50]), "at most 1"),
        (lambda s: s.select().histogram([2, 1]), "from low to high"),
        (lambda s: SketchStore(5), "a folder, a URL or an Arrow table"),
        (lambda s: SketchStore(pa.table({"a": [1]})).select().sketches(), "have a column 'sketch'"),
    ],
)
def test_a_bad_question_says_what_to_change(delays, ask, message):
    with pytest.raises(InvalidParameterError, match=message):
        ask(SketchStore(delays[0]))


def test_a_folder_that_is_no_store_or_is_damaged(tmp_path):
    with pytest.raises(SketchError, match="no such folder"):
        SketchStore(tmp_path / "typo")
    Job(tmp_path / "_inner").write(("oslo", window(0), [2]))
    with pytest.raises(SketchError, match="is not a store"):
        SketchStore(tmp_path).select().sketches()
    Job(tmp_path).write(("oslo", window(0), [1]))
    assert all_events(SketchStore(tmp_path)) == [1]
    [_, file] = parquet_files(tmp_path)
    whole = file.read_bytes()
    for damaged in whole[:-20], whole.replace(b"oslo", b"olso", 1):
        file.write_bytes(damaged)
        with pytest.raises(CorruptSketchError, match=f"{file.name} is damaged"):
            all_events(SketchStore(tmp_path))
    (tmp_path / "_store" / "v2-windows").write_text("x")
    with pytest.raises(CorruptSketchError, match="upgrade"):
        all_events(SketchStore(tmp_path))


@pytest.mark.parametrize(
    "keys",
    [
        [1, 2.5],
        [True, False],
        [b"a", b"\xff"],
        [Decimal("1.5"), Decimal("100.25")],
        [date(2024, 1, 1), date(1, 1, 1)],
        [at(0), at(1)],
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        [ipaddress.ip_address("10.0.0.1"), ipaddress.ip_address("::1")],
        ["None", "a/b"],
    ],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_keys_keep_their_types_across_files(tmp_path, keys):
    for event, key in enumerate([None, *keys]):
        Job(tmp_path).write((key, window(0), [event]))
    store = SketchStore(tmp_path)
    assert events(store.select(by="city")) == {(None,): [0], (keys[0],): [1], (keys[1],): [2]}
    assert all_events(store, where={"city": keys[1]}) == [2]
    if not isinstance(keys[0], bytes):
        assert all_events(store, where={"city": [None, str(keys[0])]}) == [0, 1]
    if not isinstance(keys[0], bytes | str):
        with pytest.raises(InvalidParameterError, match="which holds"):
            all_events(store, where={"city": "oslo"})


@pytest.mark.parametrize("zone", ["America/New_York", "America/Havana", "Asia/Kathmandu"])
@pytest.mark.parametrize("every", ["hour", 5400, 6 * 3600, "day", "week", "month", "year"])
def test_periods_tile_time_and_start_on_the_local_clock(zone, every):
    period, zone = Period.of(every, ZoneInfo(zone)), ZoneInfo(zone)
    for day in 9, 246:  # around both changes of the clocks
        moments = np.array([to_micros(at(24 * day + quarter / 4)) for quarter in range(-96, 192)])
        starts, ends = period.buckets(moments)
        assert list(zip(starts, ends, strict=True)) == [period.bucket(int(x)) for x in moments]
        assert ((starts <= moments) & (moments < ends)).all()
        assert ((starts[1:] == starts[:-1]) | (starts[1:] == ends[:-1])).all()
        local = [datetime.fromtimestamp(x / 1e6, zone) for x in moments]
        name = {"hour": "%d %H %z", "day": "%d", "week": "%V", "month": "%m", "year": "%Y"}
        if every in name:
            pairs = set(zip(starts, (x.strftime(name[every]) for x in local), strict=True))
            assert len(pairs) == len(set(starts)) == len({text for _, text in pairs})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_kind_adds_up_to_the_same_sketch(case):
    sketches = [case.sketch(*case.updates(count, count)) for count in (0, 1, 5, 40)]
    sketches.append(merge_bytes([sketches[2].to_bytes()]))  # counters, beside the lists
    entries = [Entry((), window(hour), [x]) for hour, x in enumerate(sketches)]
    found = SketchStore(to_table(entries, Source("", now()))).select().sketches()
    assert found[()].to_bytes() == sum(sketches).to_bytes()


def test_an_overfull_group_does_not_lose_the_others():
    rows = [("oslo", None, range(500)), ("rome", None, [3, 3, 1])]
    rome = [("rome", 1, 1, True, None), ("rome", 3, 2, True, None)]
    sparse = SketchStore(Job("", template=SparseSketch(10)).rows(*rows)).select(by="city")
    oslo, *others = [tuple(x.values()) for x in sparse.active_keys().to_pylist()]
    assert (oslo[:4], others) == (("oslo", None, None, None), rome)
    assert "capacity" in oslo[4]
    template = ActiveKeySketch(10, sample_size=20)
    sampled = SketchStore(Job("", template=template).rows(*rows)).select(by="city")
    found = [tuple(x.values()) for x in sampled.active_keys().to_pylist()]
    assert found[-2:] == rome
    assert {(city, weight, whole) for city, _, weight, whole, _ in found[:-2]} == {
        ("oslo", 1, False)
    }
    oslo, rome = sampled.count().to_pylist()
    assert oslo["lower"] <= 500 <= oslo["upper"]
    assert (rome["lower"], rome["upper"], sampled.distinct()["distinct"][1].as_py()) == (2, 2, 2)


def test_the_other_families():
    def picked(template, items):
        entry = Entry(("a",), None, [holding(items, template)])
        return SketchStore(to_table([entry], Source("", now()), ["key"])).select(by="key")

    words = ["tea"] * 7 + ["jam"] * 2 + ["egg"]
    heavy = picked(HeavyHitterSketch(0.2, key_type=str), words)
    top = {"key": "a", "key_": "tea", "estimate": 7, "lower": 7, "upper": 7, "error": None}
    assert heavy.top(1).to_pylist() == [top]
    assert heavy.heavy_hitters()["key_"].to_pylist() == ["tea", "jam"]
    assert heavy.heavy_prefixes().to_pylist() == [
        {"key": "a", **x._replace(prefix=str(x.prefix))._asdict(), "error": None}
        for x in heavy.sketches()["a",].heavy_prefixes()
    ]
    changes = picked(HeavyChangeSketch(2, key_type=str), words).heavy_changes().to_pydict()
    assert list(zip(changes["key_"], changes["estimate"], strict=True)) == Counter(
        words
    ).most_common(2)
    rows = picked(TableSketch("id", columns=["x"], capacity=10), [{"id": 4, "x": 1}]).differences()
    assert (rows["key_"].to_pylist(), rows["difference"].to_pylist()) == (["4"], ["only_left"])
    pools = next(case for case in CASES if "pool" in case.name.lower())
    assert picked(pools.make(), [3]).positives()["key_"].to_pylist() == [3]


def test_retention_and_keys_that_are_new_since_yesterday():
    job = Job("", template=ActiveKeySketch(100))
    days = [("oslo", window(24 * day), range(3 * day, 10 + 4 * day)) for day in range(3)]
    store = SketchStore(job.rows(*days, ("rome", window(0), [1]), ("bern", window(24), [1, 2])))

    def counts(left, right):
        sides = "both", "only_left", "only_right"
        rows = left.overlap(right).to_pylist()
        return [(row["city"], *(row[side]["estimate"] for side in sides)) for row in rows]

    first, second = (store.select(by="city", start=at(x), end=at(x + 24)) for x in (0, 24))
    assert counts(second, first) == [("bern", 0, 2, 0), ("oslo", 7, 4, 3), ("rome", 0, 0, 1)]
    daily = store.select({"city": "oslo"}, by="city", every="day")
    assert counts(daily, first) == [("oslo", 10, 0, 0), ("oslo", 7, 4, 3), ("oslo", 4, 8, 6)]


def test_other_parameters_are_converted_or_fail_their_own_group_only():
    fine, coarse = QuantileSketch(0.01), QuantileSketch(0.01 * 2)
    values = np.random.default_rng(0).normal(size=40_000).tolist()
    rows = [
        Job("", "a", template=fine).rows(
            *[(x, None, values[:n]) for x, n in enumerate((3, 40_000))]
        ),
        Job("", "b", template=coarse).rows((0, None, [9.0]), (1, None, [9.0]), (2, None, [1.0])),
        Job("", "c", template=QuantileSketch(0.02, seed=1)).rows((2, None, [2.0])),
    ]
    store = SketchStore(pa.concat_tables(rows))
    assert store.select({"city": 1}).sketches()[()] == holding([*values, 9.0], coarse)
    small, _, other_seed = store.select(by="city").quantiles([0, 1]).to_pylist()
    assert small["quantiles"] == [min(values[:3]), 9.0]
    assert (other_seed["quantiles"], "seed" in other_seed["error"]) == (None, True)
    with pytest.raises(IncompatibleSketchError, match="seed"):
        store.select(by="city").sketches()


def test_files_follow_time_and_volume(tmp_path, monkeypatch):
    rows = [(city, window(hour), [city]) for city in range(50) for hour in (0, 5, 24)]
    assert len(Job(tmp_path / "a").write(*rows)) == 2
    monkeypatch.setattr(writing, "FILE_BYTES", 5000)
    assert len(Job(tmp_path / "b").write(*rows)) > 4
    assert all_events(SketchStore(tmp_path / "b")) == sorted([*range(50)] * 3)


def test_a_store_is_read_without_beam(delays):
    code = (
        "import sys; from beam_sketches import SketchStore;"
        f"SketchStore({str(delays[0])!r}).select(by='origin', every='day').quantiles([0.5]);"
        "assert 'apache_beam' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
