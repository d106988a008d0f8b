"""A store of QuantileSketch(0.01), beside KLL's blobs in Parquet and exact DuckDB on the raw rows.

Every contestant opens its files, merges all of them and gives the median and p99, on one thread.
All files are compressed with zstd, and have the same key and time columns.
"""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import datasketches
import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches import QuantileSketch, SketchStore
from beam_sketches.core.cells import to_cell
from beam_sketches.core.jit import Floats
from beam_sketches.store.layout import DAY, SECOND
from beam_sketches.store.rows import Entry, Source, now, to_table
from beam_sketches.store.writing import write_files
from benchmarks.tables import ratio, table
from benchmarks.timing import medians

HOUR = 3600 * SECOND
QS = [0.5, 0.99]
CELLS = {5: 48_000, 100: 12_000, 1000: 2400, 3000: 960, 10_000: 480, 50_000: 240}
"""How many cells there are, by the number of values in each. They fill one day."""

Rows = Iterator[Sequence[object]]


def whole_minutes(shape: tuple[int, int]) -> Floats:
    """Like the delays of flights: a few hundred distinct values."""
    return np.round(np.random.default_rng(0).lognormal(3, 1, shape) - 20)


def all_distinct(shape: tuple[int, int]) -> Floats:
    return np.random.default_rng(0).lognormal(3, 1, shape)


def day_of(values: Floats) -> pa.Table:
    """A store's rows for one day, by key and hour, with a cell for each row of the values."""
    template, keys, entries = QuantileSketch(0.01), len(values) // 24, []
    for place, row in enumerate(values):
        sketch, (hour, key) = template.empty_like(), divmod(place, keys)
        sketch.update_many(*np.unique(row, return_counts=True))  # consolidated, as by a pipeline
        entries.append(Entry((f"key-{key}",), (hour * HOUR, (hour + 1) * HOUR), [to_cell(sketch)]))
    return to_table(entries, Source("east", now()), ["key"])


def kll_blob(values: Floats) -> bytes:
    sketch = datasketches.kll_doubles_sketch(200)
    sketch.update(values)
    return bytes(sketch.serialize())


def from_store(root: Path, **arguments: float) -> object:
    return SketchStore(root).select(**arguments).quantiles(QS)  # type: ignore[arg-type]


def from_kll(path: Path) -> object:
    total, opened = (
        datasketches.kll_doubles_sketch(200),
        datasketches.kll_doubles_sketch.deserialize,
    )
    for blob in pq.ParquetFile(path).read(["blob"], use_threads=False)["blob"].to_pylist():
        total.merge(opened(blob))
    return total.get_quantiles(QS)


def contestants(folder: Path, values: Floats) -> tuple[list[Callable[[], object]], list[int]]:
    """Ours, KLL and DuckDB; and the bytes of their files."""
    rows = day_of(values)
    files = write_files(str(folder / "store"), rows)
    labels = rows.select(["key", "window_start", "window_end"])
    blobs = labels.append_column("blob", pa.array(map(kll_blob, values), pa.binary()))
    pq.write_table(blobs, folder / "kll", compression="zstd")
    raw = labels.take(np.repeat(np.arange(len(values)), values.shape[1]))
    pq.write_table(raw.append_column("x", [values.ravel()]), folder / "raw", compression="zstd")
    sql = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    exact = f"SELECT quantile_disc(x, {QS}) FROM read_parquet(?)"
    sizes = [(folder / name).stat().st_size for name in ("kll", "raw")]
    return [
        functools.partial(from_store, folder / "store"),
        functools.partial(from_kll, folder / "kll"),
        lambda: sql.execute(exact, [str(folder / "raw")]).fetchall(),
    ], [sum(Path(file).stat().st_size for file in files), *sizes]


def by_cell_size(draw: Callable[[tuple[int, int]], Floats], wins: list[int]) -> Rows:
    for size, cells in CELLS.items():
        with tempfile.TemporaryDirectory() as folder:
            work, (ours, kll, raw) = contestants(Path(folder), draw((cells, size)))
            took = medians(*work, rounds=3)
        wins[:] = [*wins, size] if took[2] > took[0] else []
        yield (
            f"{size:,}",
            f"{took[0] / cells * 1e6:,.2f} µs",
            f"{ours / cells:,.0f} B",
            ratio(took[1] / took[0]),
            ratio(kll / ours),
            ratio(took[2] / took[0]),
            ratio(raw / ours),
        )


def write_days(root: Path, day: pa.Table, days: int) -> None:
    for number in range(days):
        rows = day
        for name in "window_start", "window_end":
            times = pa.array(day[name].cast(pa.int64()).to_numpy() + number * DAY, day[name].type)
            rows = rows.set_column(day.column_names.index(name), name, times)
        write_files(str(root), rows)


def peak_memory(root: Path) -> str:
    """Of a new process that merges every cell."""
    code = (
        "import sys; from beam_sketches import SketchStore;"
        "SketchStore(sys.argv[1]).select().quantiles([0.5]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    done = subprocess.run([sys.executable, "-c", code, root], capture_output=True, check=True)
    return f"{int(done.stdout) / 1024:,.0f} MB"


def as_the_store_grows() -> Rows:
    day = day_of(whole_minutes((2400, 5)))
    with tempfile.TemporaryDirectory() as folder:
        roots = {days: Path(folder, str(days)) for days in (42, 420)}
        for days, root in roots.items():
            write_days(root, day, days)
        one_day = {"start": 20 * 86_400, "end": 21 * 86_400}
        asks = [functools.partial(from_store, root, **one_day) for root in roots.values()]
        took = medians(*asks, rounds=15)
        for (days, root), seconds in zip(roots.items(), took, strict=True):
            [whole] = medians(functools.partial(from_store, root), rounds=1)
            yield (
                f"{days * len(day):,}",
                f"{seconds * 1e3:.1f} ms",
                ratio(seconds / took[0]),
                f"{whole:.2f} s",
                peak_memory(root),
            )


def run() -> None:
    header = "Values in a cell", "Time a cell", "Bytes a cell", "KLL's time over ours"
    peers = "Its bytes over ours", "Exact DuckDB's time over ours", "Its bytes over ours"
    for name, draw in ("Whole minutes", whole_minutes), ("Floats that all differ", all_distinct):
        wins: list[int] = []
        print(f"\n{name}:")
        table((*header, *peers), by_cell_size(draw, wins))
        since = f"from {wins[0]:,} values a cell" if wins else "at none of these sizes"
        print(f"\nThe store is quicker than exact DuckDB {since}.")
    print("\nA store of 2,400 cells a day, each of 5 values:")
    columns = "Cells", "One day", "Against the smaller", "All cells", "The process's peak memory"
    table(columns, as_the_store_grows())


if __name__ == "__main__":
    run()
