"""DiffTables beside a CoGroupByKey. Each side makes its rows as it goes, which is timed too."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_sketches.transforms import DiffTables
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import ratio, table
from benchmarks.timing import seconds

ROWS, DIFFERENCES = 5_000_000, 1000
_BATCH = 100_000
_CITIES = pa.array([f"city number {i}" for i in range(1000)])


def _batches(side: int, rows: int) -> Iterator[Any]:
    """Of the differences, a quarter are on each side alone, and half are changes."""
    step = rows // DIFFERENCES
    for start in range(0, rows, _BATCH):
        ids = np.arange(start, min(start + _BATCH, rows))
        ids = ids[ids % (4 * step) != side * step]
        changed = side * (ids % step == 0) * (ids % (4 * step) >= 2 * step)
        yield pa.table(
            {
                "id": ids,
                "city": _CITIES.take(ids * 31 % 1000),
                "quantity": ids * 7 % 50 + changed,
                "price": ids * 7919 % 100_000 / 100,
            }
        )


def _dicts(side: int, rows: int) -> Iterator[Any]:
    for batch in _batches(side, rows):
        columns = (column.to_numpy().tolist() for column in batch.columns)
        for number, city, quantity, price in zip(*columns, strict=True):
            yield {"id": number, "city": city, "quantity": quantity, "price": price}


def _keyed(row: dict[str, Any]) -> tuple[int, Any]:
    return row["id"], row


def _verdict(key: int, sides: Any) -> Any:
    left, right = sides
    return [] if left == right else [(2 if left and right else 0 if left else 1, key)]


def _lists(verdicts: list[Any]) -> Any:
    return [sorted(key for kind, key in verdicts if kind == place) for place in range(3)]


def _join(sides: Any) -> Any:
    keyed = [side | f"Key{i}" >> beam.Map(_keyed) for i, side in enumerate(sides)]
    verdicts = keyed | beam.CoGroupByKey() | beam.FlatMapTuple(_verdict)
    return verdicts | beam.combiners.ToList() | beam.Map(_lists)


def _check(answer: Any, rows: int) -> None:
    step = rows // DIFFERENCES
    only_right, only_left, *changed = (range(i * step, rows, 4 * step) for i in range(4))
    if list(answer) != [list(only_left), list(only_right), sorted([*changed[0], *changed[1]])]:
        raise AssertionError("the differences are wrong")


def _measure(source: Any, compare: Callable[[Any], Any], rows: int) -> tuple[float, int]:
    def build(pipeline: Any) -> None:
        sides = tuple(
            pipeline | f"Side{i}" >> beam.Create([i]) | f"Rows{i}" >> beam.FlatMap(source, rows)
            for i in range(2)
        )
        _ = compare(sides) | beam.Map(_check, rows)

    shuffled: list[int] = []
    return seconds(lambda: shuffled.append(run_pipeline(build))), shuffled[0]


def _sketches(sides: Any, **options: Any) -> Any:
    return sides | DiffTables("id", **options)


def _results(rows: int) -> Iterator[list[str]]:
    one_pass = partial(_sketches, capacity=DIFFERENCES, unique_keys=True)
    _measure(_dicts, _sketches, 4 * DIFFERENCES)  # compiles the kernels
    ours = [
        (f"DiffTables of {form}{label}", _measure(source, compare, rows))
        for form, source in (("Arrow batches", _batches), ("dicts", _dicts))
        for label, compare in (("", _sketches), (", with `capacity` and `unique_keys`", one_pass))
    ]
    time, size = _measure(_dicts, _join, rows)
    yield ["CoGroupByKey of dicts", f"{time:.1f}", "", f"{size:,}", ""]
    for name, (mine, shuffled) in ours:
        speed, saving = ratio(time / mine, 10), ratio(size / shuffled, 1000)
        yield [name, f"{mine:.1f}", speed, f"{shuffled:,}", saving]


def run(rows: int = ROWS) -> None:
    title = f"{rows:,} rows a side, {DIFFERENCES:,} differences"
    header = [title, "Seconds", "Speed (target 10x)", "Bytes shuffled", "Fewer (target 1,000x)"]
    table(header, _results(rows))
