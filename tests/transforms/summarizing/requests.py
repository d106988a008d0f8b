"""Rows with deletes and nulls, the measures of them, and DuckDB's exact answers."""

import random
from typing import NamedTuple, Optional

import duckdb
import pyarrow as pa
import pytest

from beam_sketches import measures as m


class Request(NamedTuple):
    route: Optional[str]  # noqa: UP045  (Beam 2.70 reads no other spelling)
    at: float
    delta: int
    ms: Optional[float]  # noqa: UP045
    size: Optional[int]  # noqa: UP045
    user: Optional[str]  # noqa: UP045


MEASURES = {
    "n": m.Count(),
    "timed": m.Count("ms"),
    "total": m.Sum("size"),
    "mean": m.Mean("ms"),
    "p": m.Quantiles("ms", [0.5, 1]),
    "low": m.Quantiles("ms", [0]),
    "users": m.Distinct("user"),
    "top": m.Top("user", 2),
    "open": m.ActiveKeys("size"),
}


def requests(count=400, seed=0):
    """A third of the rows are deleted again, at the same time."""
    rng, rows = random.Random(seed), []
    for _ in range(count):
        cells = rng.random() * 100, rng.randrange(-5, 30), f"u{int(rng.paretovariate(1))}"
        cells = [None if rng.random() < 0.2 else x for x in cells]
        rows.append(Request(rng.choice(["/a", "/b", None]), rng.random() * 180, 1, *cells))
    rows += [row._replace(delta=-1) for row in rows[::3]]
    rng.shuffle(rows)
    return rows


def table_of(rows):
    return pa.Table.from_pylist([row._asdict() for row in rows])


def exact(rows):
    """The answers to MEASURES, in the form of ``plain``."""
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as sql:
        sql.register("changes", table_of(rows))
        sql.execute(
            """CREATE TABLE live AS SELECT * EXCLUDE (delta) FROM changes WHERE delta = 1
            EXCEPT ALL SELECT * EXCLUDE (delta) FROM changes WHERE delta = -1"""
        )
        n, timed, total, mean, p, low, users = sql.sql(
            """SELECT count(*), count(ms), sum(size), avg(ms), quantile_disc(ms, [0.5, 1]),
            min(ms), count(DISTINCT user) FROM live"""
        ).fetchall()[0]
        counted = "SELECT {0}, count(*) FROM live WHERE {0} IS NOT NULL GROUP BY 1 ORDER BY {1}"
        top = sql.sql(counted.format("user", "2 DESC, 1 LIMIT 2")).fetchall()
        sizes = sql.sql(counted.format("size", "1")).fetchall()
    return n, timed, total, pytest.approx(mean), p, [low], users, top, (sizes, True, len(sizes))


def plain(row):
    top = [(x.key, x.estimate) for x in row.top]
    found = [(x.key, x.weight) for x in row.open.keys], row.open.whole, row.open.estimate
    return row.n, row.timed, row.total, row.mean, list(row.p), list(row.low), row.users, top, found
