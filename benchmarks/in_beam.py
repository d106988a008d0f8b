"""Whole pipelines beside Beam's own transforms, in CPU time, which includes starting them."""

import gc
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms.stats import ApproximateQuantiles
from apache_beam.transforms.window import FixedWindows, TimestampedValue

from beam_sketches.transforms import ActiveKeys, HeavyHitters, Quantiles, QuantilesFn
from benchmarks import data
from benchmarks.local_beam import run_pipeline
from benchmarks.tables import ratio, table

COUNT = 11
QUANTILES = [i / (COUNT - 1) for i in range(COUNT)]
BATCH = 50_000
LONG = 15

Make = Callable[[], beam.PTransform]
Row = list[str]

_elements: list[Any] = []  # the source reads them here, so that none is pickled


def _source(_: None) -> list[Any]:
    return _elements


def _run(elements: list[Any], make: Make) -> tuple[float, int]:
    """The CPU seconds, and the bytes shuffled."""
    _elements[:] = elements
    gc.collect()
    gc.freeze()  # or every collection would walk the input, which a real job does not hold
    start = time.process_time()
    shuffled = run_pipeline(lambda p: p | beam.Create([None]) | beam.FlatMap(_source) | make())
    seconds = time.process_time() - start
    gc.unfreeze()
    return seconds, shuffled


def best_seconds(*jobs: tuple[list[Any], Make]) -> list[float]:
    """The best of three turns, so that a noisy moment hits all. A long job has only the first."""
    best = [_run(*job)[0] for job in jobs]
    for _ in range(2):
        best = [x if x > LONG else min(x, _run(*job)[0]) for x, job in zip(best, jobs, strict=True)]
    return best


def _compare(
    work: str, peer_name: str, elements: list[Any], ours: Make, peer: Make, other: Any = None
) -> Row:
    """``other`` is the peer's input, if it cannot take ours."""
    mine, theirs = best_seconds((elements, ours), (other or elements, peer))
    return [work, peer_name, f"{mine:.2f}", f"{theirs:.2f}", ratio(theirs / mine)]


def _values(count: int) -> list[float]:
    return [*np.random.default_rng(0).lognormal(size=count).tolist()]


def global_quantiles() -> Iterator[Row]:
    ours, peer = (
        partial(Quantiles.Globally, QUANTILES),
        partial(ApproximateQuantiles.Globally, COUNT),
    )
    name, values = "ApproximateQuantiles", _values(1_000_000)
    yield _compare("Quantiles of 1,000,000 bare values", name, values, ours, peer)

    weights = (
        np.random.default_rng(1).integers(1, 10, len(values)).tolist()
    )  # the peer has no deletes
    pairs = list(zip(values, weights, strict=True))
    weighted = partial(peer, weighted=True)
    yield _compare("Of weighted pairs", name, pairs, partial(ours, weighted=True), weighted)
    yield _compare(
        "Of rows with a weight",
        f"Map and {name}",
        [{"ms": value, "n": weight} for value, weight in pairs],
        partial(ours, value="ms", weight="n"),
        lambda: beam.Map(lambda row: (row["ms"], row["n"])) | weighted(),
    )

    arrays = np.split(np.array(values), len(values) // BATCH) * 10
    lists = [batch.tolist() for batch in arrays[: len(arrays) // 10]] * 10  # the peer's fastest
    ours, peer = partial(ours, input_batched=True), partial(peer, input_batched=True)
    yield _compare(f"Of 10,000,000 values in lists of {BATCH:,}", name, lists, ours, peer)
    yield _compare("The same in arrays", f"{name}, on lists", arrays, ours, peer, lists)


def keyed_quantiles() -> Iterator[Row]:
    values, name = _values(400_000), "ApproximateQuantiles.PerKey"
    ours, peer = partial(Quantiles.PerKey, QUANTILES), partial(ApproximateQuantiles.PerKey, COUNT)
    for keys in (100, 2000, 20_000):
        owners = np.random.default_rng(1).integers(keys, size=len(values)).tolist()
        pairs = list(zip(owners, values, strict=True))
        yield _compare(f"Quantiles of 400,000 values over {keys:,} keys", name, pairs, ours, peer)
        if keys == 2000:
            combine = partial(beam.CombinePerKey, QuantilesFn(QUANTILES))
            yield _compare("The same with CombinePerKey(QuantilesFn)", name, pairs, combine, peer)


def active_keys() -> Iterator[Row]:
    calls, rng = 400_000, np.random.default_rng(0)
    ends = np.arange(calls) + rng.exponential(500, calls)
    events = [(float(i), i, 1) for i in range(calls)]
    events += [(end, i, -1) for i, end in enumerate(ends.tolist()) if end < calls]
    yield _compare(
        "ActiveKeys of 400,000 calls that start and end",
        "CombinePerKey(sum) and Filter",
        [event[1:] for event in sorted(events)],
        partial(ActiveKeys.Globally, 1000, weighted=True),
        lambda: beam.CombinePerKey(sum) | beam.Filter(lambda call: call[1]),
    )


class _ExactCounts(beam.CombineFn):
    def create_accumulator(self) -> dict[int, int]:
        return {}

    def add_input(self, counts: dict[int, int], item: Any) -> dict[int, int]:
        counts[item] = counts.get(item, 0) + 1
        return counts

    def merge_accumulators(self, accumulators: Iterable[dict[int, int]]) -> dict[int, int]:
        total, *rest = accumulators
        for counts in rest:
            for item, count in counts.items():
                total[item] = total.get(item, 0) + count
        return total

    def extract_output(self, counts: dict[int, int]) -> Any:
        return counts


def small_keys() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    owners = rng.permutation(np.repeat(np.arange(200_000), 5))
    pairs = list(zip(owners.tolist(), rng.integers(1000, size=len(owners)).tolist(), strict=True))
    makers = partial(beam.CombinePerKey, _ExactCounts()), ActiveKeys.PerKey, HeavyHitters.PerKey
    theirs, *ours = best_seconds(*((pairs, make) for make in makers))
    for family, mine in zip((ActiveKeys, HeavyHitters), ours, strict=True):
        work = f"{family.__name__} of 200,000 keys of 5, shuffled"
        yield [work, "A dict for each key", f"{mine:.2f}", f"{theirs:.2f}", ratio(theirs / mine)]


def batches_of(rows: pa.Table) -> list[pa.Table]:
    """Copies, as a reader gives. Beam pickles a few, and would pickle a slice's whole table."""
    return [rows.take(part) for part in np.split(np.arange(len(rows)), len(rows) // BATCH)]


def windowed_tables() -> Iterator[Row]:
    count, rng, minutes = 1_000_000, np.random.default_rng(0), FixedWindows(60)
    rows = pa.table(
        {
            "route": [f"/route/{i}" for i in rng.integers(100, size=count)],
            "at": np.sort(rng.uniform(0, 600, count)),
            "ms": _values(count),
        }
    )
    fields: dict[str, Any] = {"value": "ms", "group_by": "route", "time": "at", "window": minutes}
    ours = partial(Quantiles.PerKey, QUANTILES, **fields)
    dicts = rows.to_pylist()

    def windowed_first() -> beam.PTransform:
        return (
            beam.Map(lambda row: TimestampedValue((row["route"], row["ms"]), row["at"]))
            | beam.WindowInto(minutes)
            | ApproximateQuantiles.PerKey(COUNT)
        )

    batched = batches_of(rows), partial(ours, input_batched=True)
    theirs, of_rows, of_batches = best_seconds((dicts, windowed_first), (dicts, ours), batched)
    for work, mine in (
        ("Quantiles of 1,000,000 rows, 100 keys by 10 windows", of_rows),
        ("The same in Arrow batches", of_batches),
    ):
        peer = "WindowInto and ApproximateQuantiles.PerKey, on rows"
        yield [work, peer, f"{mine:.2f}", f"{theirs:.2f}", ratio(theirs / mine)]


def heavy_hitters() -> Iterator[Row]:
    """A bundle's partial is all that it shuffles, so one bundle stands for any number."""
    words = data.strings("uniform")[:500_000]
    words += words[:10] * 10_000
    words = [words[i] for i in np.random.default_rng(0).permutation(len(words))]
    ours = partial(HeavyHitters.Globally, 0.01, key_type=str)

    def peer() -> beam.PTransform:
        return beam.combiners.Count.PerElement() | beam.combiners.Top.Of(10, key=lambda x: x[1])

    for size in (1000, 100_000, len(words)):
        (mine, sent), (theirs, moved) = _run(words[:size], ours), _run(words[:size], peer)
        speed = ratio(theirs / mine) if size == len(words) else ""
        yield [f"{size:,}", f"{sent:,}", f"{moved:,}", ratio(moved / sent), speed]


def run() -> None:
    suites = global_quantiles, keyed_quantiles, active_keys, small_keys, windowed_tables
    header = ["Work", "Peer", "Our CPU seconds", "Peer's", "Speed"]
    table(header, (row for suite in suites for row in suite()))
    header = ["HeavyHitters: words in a bundle", "Bytes shuffled", "By Count and Top", "Fewer"]
    table([*header, "Speed"], heavy_hitters())
