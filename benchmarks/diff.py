"""Comparing two tables: the command beside DuckDB, and DiffTables beside joins in Beam."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import apache_beam as beam
import mmh3
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner.execution import ListBuffer

from beam_sketches.transforms import DiffTables
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import ratio, table
from benchmarks.timing import seconds

FILE_ROWS, BEAM_ROWS, DIFFERENCES = 5_000_000, 200_000, 1000
_BATCH, _ROW_GROUP = 100_000, 500_000
_CITIES = pa.array([f"city number {i}" for i in range(1000)])

_DUCKDB = """
import duckdb, json, sys
rows = duckdb.connect(config={"autoinstall_known_extensions": False}).execute(f'''
    set enable_progress_bar = false;
    select case when b.id is null then 0 when a.id is null then 1 else 2 end, coalesce(a.id, b.id)
    from '{sys.argv[1]}' a full join '{sys.argv[2]}' b on a.id = b.id
    where a.id is null or b.id is null or a.city is distinct from b.city
        or a.quantity is distinct from b.quantity or a.price is distinct from b.price
''').fetchall()
print(json.dumps({i: sorted(key for kind, key in rows if kind == i) for i in range(3)}))
"""

# Linux counts the memory of the parent towards a child's peak, so a small process is the parent.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
print(used.ru_utime + used.ru_stime, time.perf_counter() - start, peak)
"""


def _batch(side: int, rows: int, ids: Any) -> Any:
    """Of the differences, a quarter are on each side alone, and half are changes."""
    step = rows // DIFFERENCES
    ids = ids[ids % (4 * step) != side * step]
    changed = side * (ids % step == 0) * (ids % (4 * step) >= 2 * step)
    return pa.table(
        {
            "id": ids,
            "city": _CITIES.take(ids * 31 % 1000),
            "quantity": ids * 7 % 50 + changed,
            "price": ids * 7919 % 100_000 / 100,
        }
    )


def _check(answer: Any, rows: int) -> None:
    step = rows // DIFFERENCES
    only_right, only_left, *changed = (range(i * step, rows, 4 * step) for i in range(4))
    if list(answer) != [list(only_left), list(only_right), sorted([*changed[0], *changed[1]])]:
        raise AssertionError("the differences are wrong")


def _write(folder: str, form: str, rows: int) -> list[str]:
    """The right side's rows are in another order."""
    names = [os.path.join(folder, f"{side}.{form}") for side in ("left", "right")]
    for side, ids in enumerate([np.arange(rows), np.random.default_rng(0).permutation(rows)]):
        write = partial(pq.write_table, row_group_size=_ROW_GROUP)
        (pyarrow.csv.write_csv if form == "csv" else write)(_batch(side, rows, ids), names[side])
    return names


def _process(arguments: list[str], rows: int) -> list[float]:
    """The CPU seconds, seconds and peak megabytes of a whole process."""
    command = [sys.executable, "-c", _METER, sys.executable, *arguments]
    answer, used = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    _check(list(json.loads(answer).values())[:3], rows)
    return list(map(float, used.split()))


def _commands(most: int, rounds: int) -> Iterator[list[str]]:
    for form, rows in (("parquet", most // 10), ("parquet", most), ("csv", most // 5)):
        with tempfile.TemporaryDirectory() as folder:
            files = _write(folder, form, rows)
            ours = ["-m", "beam_sketches", "diff", *files, "--key", "id", "--json"]
            contestants = {"DuckDB's full join": ["-c", _DUCKDB, *files], "`diff`": ours}
            if rows == most:
                contestants["`diff --details`"] = [*ours, "--details"]
            runs = [[_process(x, rows) for x in contestants.values()] for _ in range(rounds)]
        medians = np.median(runs, axis=0)  # which also leaves out a run that compiled kernels
        for name, (cpu, wall, peak) in zip(contestants, medians, strict=True):
            tables = f"{rows:,}, {'CSV' if form == 'csv' else 'Parquet'}"
            yield [
                tables,
                name,
                f"{cpu:.2f}",
                ratio(cpu / medians[0][0]),
                f"{wall:.2f}",
                f"{peak:.0f}",
            ]


def _batches(side: int, rows: int) -> Iterator[Any]:
    for start in range(0, rows, _BATCH):
        yield _batch(side, rows, np.arange(start, min(start + _BATCH, rows)))


def _dicts(side: int, rows: int) -> Iterator[Any]:
    for batch in _batches(side, rows):
        columns = (column.to_numpy().tolist() for column in batch.columns)
        for number, city, quantity, price in zip(*columns, strict=True):
            yield {"id": number, "city": city, "quantity": quantity, "price": price}


def _keyed(row: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    return row["id"], row


def _hashed(row: dict[str, Any]) -> tuple[int, bytes]:
    return row["id"], mmh3.hash_bytes(repr(row))[:8]


def _verdict(key: int, sides: Any) -> Any:
    left, right = sides
    return [] if left == right else [(2 if left and right else 0 if left else 1, key)]


def _lists(verdicts: list[Any]) -> Any:
    return [sorted(key for kind, key in verdicts if kind == place) for place in range(3)]


def _join(pair: Callable[[Any], Any], sides: Any) -> Any:
    keyed = [side | f"Key{i}" >> beam.Map(pair) for i, side in enumerate(sides)]
    verdicts = keyed | beam.CoGroupByKey() | beam.FlatMapTuple(_verdict)
    return verdicts | beam.combiners.ToList() | beam.Map(_lists)


def _sketches(sides: Any, **options: Any) -> Any:
    return sides | DiffTables("id", **options)


def _pipeline(source: Any, compare: Callable[[Any], Any], rows: int) -> tuple[float, int, int]:
    """Seconds, with the making of the rows; bytes shuffled; and other bytes kept between stages."""

    def build(pipeline: Any) -> None:
        sides = tuple(
            pipeline | f"Side{i}" >> beam.Create([i]) | f"Rows{i}" >> beam.FlatMap(source, rows)
            for i in range(2)
        )
        _ = compare(sides) | beam.Map(_check, rows)

    def counted(buffer: Any, encoded: bytes) -> None:
        stored.append(len(encoded))
        append(buffer, encoded)

    stored: list[int] = []
    shuffled: list[int] = []
    append = ListBuffer.append
    with mock.patch.object(ListBuffer, "append", counted):
        time = seconds(lambda: shuffled.append(run_pipeline(build)))
    return time, shuffled[0], sum(stored) - shuffled[0]  # what is shuffled is kept on its way too


def _pipelines(rows: int) -> Iterator[list[str]]:
    one_pass = partial(_sketches, capacity=DIFFERENCES, unique_keys=True)
    _pipeline(_dicts, _sketches, 4 * DIFFERENCES)  # compiles the kernels
    contestants: list[tuple[str, Any, Any]] = [
        ("CoGroupByKey of dicts", _dicts, partial(_join, _keyed)),
        ("CoGroupByKey of 8-byte hashes of dicts", _dicts, partial(_join, _hashed)),
        *(
            (f"DiffTables of {form}{label}", source, compare)
            for form, source in (("dicts", _dicts), ("Arrow batches", _batches))
            for label, compare in (
                ("", _sketches),
                (", with `capacity` and `unique_keys`", one_pass),
            )
        ),
    ]
    for name, source, compare in contestants:
        time, shuffled, stored = _pipeline(source, compare, rows)
        each = (shuffled + stored) / (2 * rows)
        yield [name, f"{time:.1f}", f"{shuffled:,}", f"{stored:,}", f"{each:.1f}"]


def run(file_rows: int = FILE_ROWS, beam_rows: int = BEAM_ROWS, rounds: int = 3) -> None:
    title = f"Rows a side; {DIFFERENCES:,} differences"
    header = [title, "Whole process", "CPU seconds", "Of DuckDB's", "Seconds", "Peak MB"]
    table(header, _commands(file_rows, rounds))
    title = f"{beam_rows:,} rows a side, {DIFFERENCES:,} differences"
    header = [title, "Seconds", "Bytes shuffled", "Bytes stored between stages", "Both, a row"]
    table(header, _pipelines(beam_rows))
