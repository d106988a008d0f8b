"""The three kinds of data that every update benchmark runs on."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipelines.flight_data import read_trips

SHAPES = ("uniform", "Zipf", "flights")
COUNT = 1_000_000


@functools.cache
def integers(shape: str) -> NDArray[np.int64]:
    """Random 63-bit keys; Zipf(1.2) ranks; or the aircraft of real flights, numbered."""
    rng = np.random.default_rng(0)
    if shape == "flights":
        return _repeated(read_trips()["tailnum"].combine_chunks().dictionary_encode().indices)
    return rng.integers(2**63, size=COUNT) if shape == "uniform" else rng.zipf(1.2, COUNT)


@functools.cache
def floats(shape: str) -> NDArray[np.float64]:
    """Uniform on 0 to 1; Zipf(1.2) ranks; or the distances of real flights."""
    if shape == "flights":
        return _repeated(read_trips()["distance"]).astype(np.float64)
    uniform = shape == "uniform"
    return np.random.default_rng(0).random(COUNT) if uniform else integers(shape).astype("f8")


@functools.cache
def strings(shape: str) -> list[str]:
    """12 bytes each: the integers, scrambled, in hex; or a flight's origin, goal and aircraft."""
    if shape == "flights":
        trips = read_trips().select(["origin", "dest", "tailnum"]).to_pydict().values()
        names = ["".join(parts).ljust(12) for parts in zip(*trips, strict=True)]
        return (names * 4)[:COUNT]
    scrambled = (integers(shape).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(16)
    return [f"{number:012x}" for number in scrambled.tolist()]


def _repeated(column: Any) -> NDArray[np.int64]:
    return np.resize(column.to_numpy().astype(np.int64), COUNT)
