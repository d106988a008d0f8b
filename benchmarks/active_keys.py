"""ActiveKeySketch and the compact DistinctSketch, beside SparseSketch and DataSketches' Theta.

Theta cannot delete, and keeps hashes rather than keys. Sizes and errors are the same on every run.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import datasketches
import numpy as np
import pyarrow as pa

from beam_sketches import (
    ActiveKeySketch,
    CapacityExceededError,
    DistinctSketch,
    SparseSketch,
    from_bytes,
)
from beam_sketches.core.jit import Ints
from benchmarks.tables import ratio, table
from benchmarks.timing import medians

SEEDS = 100
KEYS = np.random.default_rng(0).integers(2**63, size=1_000_000)

Rows = Iterator[Sequence[object]]


def filled(template: Any, keys: Any) -> Any:
    sketch = template.empty_like()
    sketch.update_many(keys)
    return sketch


def theta(lg_k: int, keys: Ints, seed: int = 0) -> Any:
    """Trimmed to its nominal size, as it would be stored. Python has no update from an array."""
    sketch = datasketches.update_theta_sketch(lg_k, seed=1 + seed)
    for key in keys.tolist():
        sketch.update(key)
    sketch.trim()
    return sketch.compact()


def kilobytes(data: bytes) -> str:
    return f"{len(data) / 1000:,.0f} KB"


def rms(estimates: Sequence[float], truth: int) -> str:
    return f"{math.sqrt(np.mean(np.square(np.array(estimates) / truth - 1))):.2%}"


def across_the_capacity() -> Rows:
    for count in 1000, 10_000, 20_000, 50_000, 1_000_000:
        active = filled(ActiveKeySketch(10_000, sample_size=700), KEYS[:count])
        sparse = filled(SparseSketch(10_000), KEYS[:count])
        try:
            named = len(sparse.recover())
        except CapacityExceededError as error:
            named = len(error.partial)
        ours = f"{len(active.sample()):,}", f"{active.count().estimate:,}"
        yield (
            f"{count:,}",
            *ours,
            kilobytes(active.to_bytes()),
            f"{named:,}",
            kilobytes(sparse.to_bytes()),
        )


def overlaps() -> Rows:
    sides = KEYS[:200_000], KEYS[100_000:300_000]
    for size in 700, 3000:
        found = []
        for seed in range(SEEDS):
            left, right = (
                filled(ActiveKeySketch(1, sample_size=size, seed=seed), x) for x in sides
            )
            found.append((left.count().estimate, left.overlap(right).both.estimate))
        counts, both = zip(*found, strict=True)
        name = f"`ActiveKeySketch(1, sample_size={size})`"
        yield name, rms(counts, 200_000), rms(both, 100_000), kilobytes(left.to_bytes())
    for lg_k in 10, 12:
        found = []
        for seed in range(SEEDS):
            left, right = (theta(lg_k, keys, seed) for keys in sides)
            shared = datasketches.theta_intersection(seed=1 + seed)
            shared.update(left)
            shared.update(right)
            found.append((left.get_estimate(), shared.get_result().get_estimate()))
        counts, both = zip(*found, strict=True)
        name = f"Theta, k = {2**lg_k:,}"
        yield name, rms(counts, 200_000), rms(both, 100_000), kilobytes(left.serialize(True))


def distinct_counts() -> Rows:
    keys = KEYS[:100_000]
    for compact in False, True:
        estimates = []
        for seed in range(SEEDS):
            sketch = filled(DistinctSketch(0.02, compact=compact, seed=seed), keys)
            estimates.append(sketch.estimate())
        name = f"`DistinctSketch(0.02{', compact=True' * compact})`"
        yield name, rms(estimates, len(keys)), kilobytes(sketch.to_bytes())
    sketches = [theta(14, keys, seed) for seed in range(SEEDS)]
    estimates = [sketch.get_estimate() for sketch in sketches]
    yield "Theta, k = 16,384", rms(estimates, len(keys)), kilobytes(sketches[-1].serialize(True))


def updates() -> Rows:
    texts = pa.array([f"user-{key % 10**7:07}" for key in KEYS.tolist()])
    for capacity, key_type, keys in (1000, int, KEYS), (10_000, int, KEYS), (10_000, str, texts):
        templates = (make(capacity, key_type=key_type) for make in (ActiveKeySketch, SparseSketch))
        ours, sparse = medians(*(functools.partial(filled, x, keys) for x in templates))
        name = f"`ActiveKeySketch({capacity}, key_type={key_type.__name__})`"
        yield name, f"{ours / len(keys) * 1e9:.1f} ns", f"{ratio(ours / sparse)} `SparseSketch`"
    works: list[Callable[[], object]] = [
        lambda: filled(ActiveKeySketch(), KEYS),
        lambda: filled(DistinctSketch(0.02, compact=True), KEYS),
        lambda: theta(12, KEYS),
    ]
    *ours_all, theirs = medians(*works, rounds=3)
    for name, took in zip(
        ("ActiveKeySketch()", "DistinctSketch(0.02, compact=True)"), ours_all, strict=True
    ):
        yield (
            f"`{name}`",
            f"{took / len(KEYS) * 1e9:.1f} ns",
            f"{ratio(took / theirs)} Theta's loop",
        )


def overlap_from_bytes() -> Rows:
    sides = KEYS[:200_000], KEYS[100_000:300_000]
    ours = [filled(ActiveKeySketch(1, sample_size=3000), keys).to_bytes() for keys in sides]
    theirs = [theta(12, keys).serialize(True) for keys in sides]

    def with_theta() -> object:
        shared = datasketches.theta_intersection(seed=1)
        for data in theirs:
            shared.update(datasketches.compact_theta_sketch.deserialize(data, 1))
        return shared.get_result().get_estimate()

    took = medians(lambda: from_bytes(ours[0]).overlap(from_bytes(ours[1])), with_theta)
    yield *(f"{x * 1e3:.2f} ms" for x in took), ratio(took[0] / took[1])


def run() -> None:
    print("\nRandom 63-bit keys, at a capacity of 10,000 and a `sample_size` of 700:")
    header = "Active keys", "Keys listed", "Count", "Stored", "`SparseSketch`: listed", "Stored"
    table(header, across_the_capacity())
    print(f"\nTwo sets of 200,000 that share half; root mean square errors over {SEEDS} seeds:")
    table(("Sketch", "Count", "In both", "Stored"), overlaps())
    print("\nThe number of 100,000 keys:")
    table(("Sketch", "Error", "Stored"), distinct_counts())
    print("\nAn update from an array:")
    table(("Sketch", "Time", "Against"), updates())
    print("\nOpening two stored sketches of those sets, and their overlap:")
    table(("`sample_size=3000`", "Theta, k = 4,096", "Ratio"), overlap_from_bytes())


if __name__ == "__main__":
    run()
