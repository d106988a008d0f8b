"""Time contestants side by side."""

import gc
import statistics
import time
from collections.abc import Callable


def seconds(work: Callable[[], object]) -> float:
    gc.collect()
    start = time.perf_counter()
    result = work()  # freed after the clock stops
    elapsed = time.perf_counter() - start
    del result
    return elapsed


def medians(*contestants: Callable[[], object], rounds: int = 5) -> list[float]:
    """Median seconds after a warm-up. They take turns, so that a noisy moment hits them all."""
    times = [[seconds(work) for work in contestants] for _ in range(1 + rounds)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]
