"""Summarize beside the branches and the join that Beam's own combiners need, and beside DuckDB."""

import time
from functools import partial
from operator import itemgetter

import apache_beam as beam
import duckdb
import numpy as np
import pyarrow as pa
from apache_beam.transforms.stats import ApproximateQuantiles, ApproximateUnique

from beam_sketches import measures as m
from beam_sketches.transforms import Summarize
from benchmarks.in_beam import batches_of, best_seconds
from benchmarks.tables import ratio, table

ROWS, GROUPS = 1_000_000, 100

MEASURES = {
    "n": m.Count(),
    "mean": m.Mean("ms"),
    "latency": m.Quantiles("ms", [0.5, 0.99]),
    "sizes": m.Quantiles("size", [0.5, 0.99]),
    "users": m.Distinct("user"),
    "top": m.Top("url", 3),
}
SQL = """SELECT route, count(*), avg(ms), quantile_disc(ms, [0.5, 0.99]),
    quantile_disc(size, [0.5, 0.99]), count(DISTINCT user), approx_top_k(url, 3)
    FROM requests GROUP BY route"""


def requests(count: int = ROWS) -> pa.Table:
    rng = np.random.default_rng(0)
    return pa.table(
        {
            "route": [f"/route/{i}" for i in rng.integers(GROUPS, size=count)],
            "ms": rng.lognormal(size=count),
            "size": rng.lognormal(7, size=count).astype(np.int64),
            "user": rng.integers(50_000, size=count),
            "url": [f"/page/{i}" for i in rng.zipf(1.3, count) % 100_000],
        }
    )


class Branches(beam.PTransform):
    """The same measures, of the same accuracy. None of them could take a delete."""

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        ms, sizes, users, urls = (
            rows | name >> beam.Map(itemgetter("route", name))
            for name in ("ms", "size", "user", "url")
        )
        return {
            "n": ms | "Count" >> beam.combiners.Count.PerKey(),
            "mean": ms | "Mean" >> beam.combiners.Mean.PerKey(),
            "latency": ms | "Latency" >> ApproximateQuantiles.PerKey(101),
            "sizes": sizes | "Sizes" >> ApproximateQuantiles.PerKey(101),
            "users": users | "Users" >> ApproximateUnique.PerKey(error=0.05),
            "top": urls
            | beam.combiners.Count.PerElement()
            | beam.MapTuple(lambda pair, count: (pair[0], (count, pair[1])))
            | "Top" >> beam.combiners.Top.PerKey(3),
        } | beam.CoGroupByKey()


def _duckdb_seconds(rows: pa.Table) -> float:
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.register("requests", rows)
        times = []
        for _ in range(3):
            start = time.process_time()
            connection.sql(SQL).fetchall()
            times.append(time.process_time() - start)
    return min(times)


def run() -> None:
    rows = requests()
    dicts, ours = (
        rows.to_pylist(),
        partial(Summarize, MEASURES, group_by="route", schema=rows.schema),
    )
    batched = batches_of(rows), partial(ours, input_batched=True)
    theirs, of_rows, of_batches = best_seconds((dicts, Branches), (dicts, ours), batched)
    duck = _duckdb_seconds(rows)
    table(
        [
            "Six measures of 1,000,000 rows in 100 groups",
            "CPU seconds",
            "Speed against the branches",
        ],
        [
            [name, f"{seconds:.2f}", ratio(theirs / seconds)]
            for name, seconds in (
                ("Beam's combiners in branches, joined", theirs),
                ("Summarize, on dicts", of_rows),
                ("Summarize, on Arrow batches", of_batches),
                ("DuckDB, on the Arrow table in memory", duck),
            )
        ],
    )
