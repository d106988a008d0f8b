"""merge_bytes, and the functions for DuckDB against DuckDB's own exact answers."""

import duckdb
import mmh3
import msgpack
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketches import (
    ActiveKeySketch,
    CorruptSketchError,
    CounterOverflowError,
    EmptySketchError,
    HeavyHitterSketch,
    IncompatibleSketchError,
    InvalidParameterError,
    QuantileSketch,
    SketchStore,
    SparseSketch,
    from_bytes,
    merge_bytes,
    register_duckdb,
)
from beam_sketches.core import algebra
from beam_sketches.core.cells import to_cell
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.update_lists import UpdateLists
from beam_sketches.core.wire import columns, frame
from beam_sketches.sketches.sums import SumSketch
from tests.store.stores import Job, holding, window

WORDS = SparseSketch(5000, key_type=str)


@pytest.mark.parametrize(
    "column",
    [
        list,
        iter,
        pa.array,
        lambda x: pa.array([b"cut off", *x], pa.large_binary())[1:],
        lambda x: pa.chunked_array([x[:2], [], x[2:]], pa.binary()),
        lambda x: pa.array(x).dictionary_encode(),
        lambda x: np.array(x, dtype=object),
        pd.Series,
        pl.Series,
    ],
)
def test_merge_bytes_takes_any_column_of_lists_and_counters(column):
    parts = [holding(words, WORDS) for words in (["a", ""], ["a", "bcd"], [], ["e"])]
    cells = [to_cell(parts[0]), None, to_cell(-parts[1]), to_cell(parts[2]), parts[3].to_bytes()]
    assert merge_bytes(column(cells)).recover() == {"": 1, "bcd": -1, "e": 1}


def test_lists_of_every_length_are_read_by_the_kernel():
    """Its checksum has a branch for each length modulo 16, and msgpack three sizes of string."""
    sketches = [holding(["x" * n], WORDS) for n in range(40)]
    sketches += [holding(map(str, range(n)), WORDS) for n in (100, 9000)]
    cells = list(map(to_cell, sketches))
    start = frame.before_body(frame.read(cells[0])[0])
    sizes = columns.read_lists(Keys.of_strings(cells), start, 0).sizes
    assert sizes.tolist() == [1] * 40 + [100, 9000]
    assert merge_bytes(cells) == sum(sketches) == sum(map(from_bytes, cells))


def test_damage_anywhere_in_a_list_is_refused():
    cell = to_cell(holding(["ab", "c"], WORDS))
    for place in range(len(cell)):
        flipped = bytes([*cell[:place], cell[place] ^ 4, *cell[place + 1 :]])
        for damaged in flipped, cell[:place]:
            with pytest.raises(CorruptSketchError):
                merge_bytes([cell, damaged, cell])


@pytest.mark.parametrize(
    "body",
    [(b"abc", b"\2\0", bytes(8)), (b"ab", b"\2\0", bytes(16)), (b"x" * 99, b"c\0", bytes(8))],
)
def test_a_list_whose_parts_disagree_is_refused_although_its_checksum_is_right(body):
    cell = to_cell(WORDS)
    content = frame.before_body(frame.read(cell)[0]) + msgpack.packb([1, *body])
    with pytest.raises(CorruptSketchError):
        merge_bytes([cell, content + b"\xc4\x08" + mmh3.mmh3_x64_128_digest(content)[:8]])


def test_what_merge_bytes_refuses():
    heavy = SparseSketch(5)
    heavy.update(1, 2**62)
    for cells, error in [
        ([], EmptySketchError),
        (pa.nulls(2), EmptySketchError),
        (to_cell(heavy), InvalidParameterError),
        (["text"], InvalidParameterError),
        (pa.array(["text"]), InvalidParameterError),
        ([to_cell(heavy), to_cell(QuantileSketch())], IncompatibleSketchError),
        ([to_cell(heavy)] * 2, CounterOverflowError),
    ]:
        with pytest.raises(error):
            merge_bytes(cells)


def test_merge_bytes_shrinks_to_what_two_sizes_share():
    sizes = ActiveKeySketch(10, sample_size=400), ActiveKeySketch(200, sample_size=20)
    found = merge_bytes([to_cell(holding([n], x)) for n, x in enumerate(sizes)])
    assert found == holding([0, 1], ActiveKeySketch(10, sample_size=20))


@pytest.fixture(scope="module")
def sql():
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        register_duckdb(connection)
        register_duckdb(connection)
        yield connection


def test_duckdb_merges_groups_and_answers_as_it_does_from_the_raw_rows(sql):
    values = np.random.default_rng(0).zipf(1.5, (12, 50)).clip(max=1000)
    kinds = {"q": QuantileSketch(), "k": ActiveKeySketch(), "h": HeavyHitterSketch(0.1)}
    cells = {
        name: [to_cell(holding(row.tolist(), template)) for row in values]
        for name, template in (kinds | {"s": SumSketch()}).items()
    }
    sql.register("cells", pa.table({"g": np.arange(12) % 3, **cells}))
    sql.register("raw", pa.table({"g": np.repeat(np.arange(12) % 3, 50), "x": values.ravel()}))
    found = sql.sql(
        """SELECT sketch_quantiles(q, [0.5, 0.9]), sketch_quantile(q, 1), sketch_count(q),
          sketch_distinct(k), sketch_sum(s), sketch_mean(s), sketch_top(h, 1)[1].key::INT,
          sketch_heavy_hitters(h)[1].estimate, [x.key::INT FOR x IN sketch_active_keys(k)]
        FROM (SELECT g, sketch_merge(q) q, sketch_merge(k) k, sketch_merge(h) h, sketch_merge(s) s
          FROM cells GROUP BY g) ORDER BY g"""
    ).fetchall()
    exact = sql.sql(
        """SELECT quantile_disc(x, [0.5, 0.9]), max(x), count(*), count(DISTINCT x), sum(x), avg(x),
          mode(x), count(*) FILTER (x = 1), list_sort(list(DISTINCT x))
        FROM raw GROUP BY g ORDER BY g"""
    ).fetchall()
    assert found == exact
    nulls = "SELECT sketch_count(sketch_merge(NULL::BLOB)), sketch_quantiles(first(q), NULL)"
    assert sql.sql(f"{nulls} FROM cells").fetchall() == [(None, None)]
    with pytest.raises(duckdb.Error, match="this question is for QuantileSketch"):
        sql.sql("SELECT sketch_quantile(k, 0.5) FROM cells").fetchall()


def test_duckdb_reads_a_store_and_an_overfull_group_does_not_lose_the_others(sql, tmp_path):
    rows = [("oslo", window(0), range(500)), ("rome", window(0), [7]), ("rome", window(30), [7])]
    query = """SELECT city, unnest(sketch_active_keys(sketch_merge(sketch)), recursive := true)
        FROM {} GROUP BY city ORDER BY city"""
    expected = [("oslo", None, None, False), ("rome", "7", 2, True)]
    Job(tmp_path, template=SparseSketch(10)).write(*rows)
    assert sql.sql(query.format(f"'{tmp_path}/*/*.parquet'")).fetchall() == expected
    Job(tmp_path, template=SparseSketch(10)).write(*rows)
    sql.register("once", SketchStore(tmp_path).select(by="city", every="window").to_arrow())
    assert sql.sql(query.format("once")).fetchall() == expected


@pytest.mark.parametrize("distinct", [50, 5000, 10**12])
@pytest.mark.parametrize("deleted", [False, True])
def test_many_updates_that_repeat_or_cancel_or_do_not(distinct, deleted):
    """Each takes another way to the sum. One that cancels must still be answered exactly."""
    values = np.random.default_rng(0).integers(distinct, size=(40, 1000)).astype(float)
    sketches = [holding(row.tolist(), QuantileSketch()) for row in values]
    sketches += [-x for x in sketches] * deleted + [holding([0.5], QuantileSketch())]
    found = merge_bytes(map(to_cell, sketches))
    assert found == sum(sketches)
    assert algebra.updates_of(found) is not None or (distinct == 10**12 and not deleted)


def test_repeats_whose_weights_pass_64_bits_and_come_back():
    weights = np.array([2**62] * 3 + [-(2**62)] * 3 + [1] * 5000 + [2**62] * 2)
    items = Keys.of_strings([b"12345678"] * len(weights))
    net = UpdateLists.net(items, weights, np.zeros(len(weights), dtype=np.int64), 1)
    assert sum(net.weights.tolist()) == 2**63 + 5000
