"""The CPU time from the start of a process to its first quantile, with and without precompile."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile

from beam_sketches.core import cpu_levels, kernel_cache
from benchmarks.tables import ratio, table

BASELINE = "import numpy, pyarrow"
FIRST_QUANTILE = """
import numpy as np
from beam_sketches import QuantileSketch

sketch = QuantileSketch()
sketch.update_many(np.random.default_rng(0).lognormal(size=100_000))
sketch.quantile(0.5)
"""
ROUNDS = 5


def cpu_seconds(cache: str, *arguments: str) -> float:
    """Of a new Python process, and of any that it starts."""
    # Otherwise both sides would pay for a thread for each core, which hides the difference.
    variables = os.environ | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], env=variables, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run() -> None:
    for level in cpu_levels.LEVELS:
        if (folder := kernel_cache.precompiled_folders(level)[-1]).exists():
            sys.exit(f"delete {folder}, or no run would have an empty cache")
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as cache:
        cold = cpu_seconds(empty, "-c", FIRST_QUANTILE)
        building = cpu_seconds(cache, "-m", "beam_sketches", "precompile")
        rounds = [
            [cpu_seconds(cache, "-c", script) for script in (BASELINE, FIRST_QUANTILE)]
            for _ in range(ROUNDS)
        ]
    baseline, warm = map(statistics.median, zip(*rounds, strict=True))
    times = {
        "The first quantile of 100,000 values, with an empty cache": cold,
        "The same after `precompile`": warm,
        "`precompile` itself": building,
    }
    table(
        ["A new process", "CPU time", f"Over that of `{BASELINE}`"],
        ([name, f"{took:.2f} s", ratio(took / baseline)] for name, took in times.items()),
    )


if __name__ == "__main__":
    run()
