"""The paths that long batches take through QuantileSketch's kernel.

Short batches are the reference: tests/sketches/test_updates.py holds those to the format.
"""

import numpy as np
import pytest

from beam_sketches import CounterOverflowError, QuantileSketch
from beam_sketches.sketches.quantile.sharing import shared_depth
from tests.sketches.quantile.distributions import sample, value_type_of


def counters(values, weights, piece):
    scheme = QuantileSketch(value_type=value_type_of(values))._scheme
    codes, table = scheme.codec.encode(values), np.zeros(scheme.size, np.int64)
    weights.setflags(write=False)
    for start in range(0, len(codes), piece):
        scheme.add(table, codes[start : start + piece], weights[start : start + piece])
    return table.tolist()


@pytest.mark.parametrize("count", [768, 769, 770, 771, 4096, 60_001])
@pytest.mark.parametrize("name", ["uniform", "cauchy", "zipf", "1500 atoms", "timestamps"])
def test_a_long_batch_gives_the_counters_of_short_ones(name, count):
    values = sample(name, count)
    weights = np.random.default_rng(0).choice([1, -1, 7, -(2**45), 2**62], count)
    assert counters(values, weights, count) == counters(values, weights, 500)


@pytest.mark.parametrize(("name", "depth"), [("uniform", 2), ("100 atoms", 13), ("sorted", 11)])
def test_codes_are_summed_at_the_last_level_that_has_few_intervals(name, depth):
    values = sample(name)
    scheme = QuantileSketch(value_type=value_type_of(values))._scheme
    assert shared_depth(scheme.codec.encode(values), scheme._shifts) == depth


def test_repeats_whose_sum_wraps_are_refused():
    sketch = QuantileSketch()
    with pytest.raises(CounterOverflowError):
        sketch.update_many([1.0, 2.0] * 4096, [2**52, -(2**52)] * 4096)
    assert sketch == QuantileSketch()
