import numpy as np
import pytest

from beam_sketches import (
    CapacityExceededError,
    DistinctSketch,
    IncompatibleSketchError,
    SparseSketch,
    from_bytes,
)
from tests.sketches.margins import allowed_failures


@pytest.mark.parametrize("seeds", [200, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("error", "count"), [(0.05, 19), (0.05, 900), (0.05, 40_000), (0.3, 9000)])
def test_the_estimate_is_within_its_error(error, count, seeds):
    keys = np.arange(count)
    weights, failures = np.where(keys % 2, 1, -1), 0  # they would cancel in a plain sum
    for seed in range(seeds):
        sketch = DistinctSketch(error, seed=seed)
        sketch.update_many(keys, weights)
        failures += abs(sketch.estimate() - count) > error * count + 1
    assert failures <= allowed_failures(seeds, 0.01)


def test_repeats_count_once_and_deleted_keys_not_at_all():
    sketch, words = DistinctSketch(key_type=str), [f"user-{i}" for i in range(50_000)]
    sketch.update_many(words * 2)
    sketch.update_many(words[3:], [-2] * (len(words) - 3))
    assert sketch.estimate() == 3
    sketch.update_many(words[:3], [-2] * 3)
    assert sketch.estimate() == 0


@pytest.mark.parametrize("count", [80, 5000, 200_000])
def test_an_overfull_sparse_sketch_names_a_capacity_that_does(count):
    seeds, short = 60, 0
    for seed in range(seeds):
        sketch = SparseSketch(4, seed=seed)
        sketch.update_many(np.arange(count), np.arange(count) % 5 + 1)
        with pytest.raises(CapacityExceededError) as caught:
            sketch.recover()
        enough = int(str(caught.value).rpartition("capacity of ")[2].replace(",", ""))
        assert count / 2 <= caught.value.estimated_keys <= enough <= 3 * count
        short += enough < count
    assert short <= allowed_failures(seeds, 0.01)


def test_compact_keys_that_cancel_in_their_cell_do_not_look_like_none():
    def alone(key):
        sketch = DistinctSketch(0.9, compact=True)
        sketch.update(key)
        positions, values = sketch._settled().entries()
        return int(positions[1]), int(values[1])  # its cell of the census, and its multiplier

    seen = {}
    twins = next(
        pair for key in range(9000) if (pair := (seen.setdefault(alone(key), key), key))[0] != key
    )
    sketch = DistinctSketch(0.9, compact=True)
    sketch.update_many(twins, [1, -1])
    assert sketch.estimate() == 2


def test_compact_and_plain_sketches_do_not_combine():
    plain, compact = DistinctSketch(), DistinctSketch(compact=True)
    assert type(from_bytes(compact.to_bytes())) is DistinctSketch
    assert "compact" not in plain.parameters
    for first, second in (plain, compact), (compact, plain):
        for call in first.merge, first.converted_to:
            with pytest.raises(IncompatibleSketchError, match="compact"):
                call(second)
