import math
import sys
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches import QuantileSketch, RandomSubsetSums, RelativeQuantileSketch
from beam_sketches.views import axis, distribution, text
from tests.views.reading import Page, filled

RANDOM = np.random.default_rng(0)
HOURS = [timedelta(hours=hours) for hours in RANDOM.uniform(0, 9000, 3000)]
LARGEST = sys.float_info.max
VALUES = {
    "normal": RANDOM.normal(0, 3, 5000).tolist(),
    "long tail": RANDOM.lognormal(0, 3, 5000).tolist(),
    "two long tails": (RANDOM.standard_cauchy(5000) ** 3).tolist(),
    "mostly zero": [0.0] * 900 + RANDOM.lognormal(0, 3, 100).tolist(),
    "infinities": [-math.inf] * 100 + RANDOM.random(500).tolist() + [math.inf] * 400,
    "extreme floats": [-LARGEST, 5e-324, LARGEST],
    "extreme positive floats": [5e-324, 1.0, LARGEST],
    "dice": RANDOM.integers(1, 7, 1000).tolist(),
    "large ints": [2**62 + i for i in range(30)],
    "extreme ints": [-(2**63), 2**63 - 1],
    "one value": [2.5] * 9,
    "times": [datetime(2023, 11, 5) + hours for hours in HOURS],
    "zoned times": [datetime(2024, 1, 1, tzinfo=UTC) + hours / 1000 for hours in HOURS],
    "extreme times": [datetime.min, datetime.max],
}


@pytest.mark.parametrize("name", VALUES)
def test_bins_and_bounds_agree_with_the_data(name):
    values = sorted(VALUES[name])
    sketch = filled(QuantileSketch(0.01, value_type=type(values[0])), values)
    histogram = distribution.histogram(sketch, 20)
    below = [sum(value < edge for value in values) for edge in histogram.axis.edges]
    exact = np.diff([0, *below, len(values)])
    shown = [histogram.below, *histogram.weights, histogram.above]
    assert sum(shown) == len(values)
    assert len(histogram.weights) <= 23
    assert np.abs(exact - shown).max() <= 0.02 * len(values)
    for q, _, lower, upper in distribution.quantiles(sketch, [0.005, 0.25, 0.5, 0.95, 0.995]):
        truth = values[math.ceil(q * len(values)) - 1]
        assert (lower is None) if q < 0.01 else lower <= truth
        assert (upper is None) if q > 0.99 else truth <= upper
    assert Page(sketch._repr_html_()).tags.count("svg") == (0 if name == "one value" else 2)


@pytest.mark.parametrize("name", [name for name in VALUES if "times" not in name])
def test_value_bounds_hold_the_true_quantile(name):
    values = sorted(VALUES[name])
    sketch = filled(RelativeQuantileSketch(0.02, value_type=type(values[0])), values)
    for q, value, lower, upper in distribution.quantiles(sketch, [1 / 64, 0.5, 63 / 64, 1]):
        assert lower <= values[math.ceil(q * len(values)) - 1] <= upper
        assert math.isinf(value) or upper - lower <= 0.041 * abs(value)
    assert distribution.histogram(sketch, 20).total == len(values)


@pytest.mark.parametrize("name", ["normal", "long tail", "two long tails", "infinities", "times"])
def test_far_values_do_not_squeeze_the_rest_into_one_bin(name):
    values = VALUES[name]
    sketch = filled(QuantileSketch(value_type=type(values[0])), values)
    histogram = distribution.histogram(sketch, 50)
    assert histogram.axis.log == (name == "long tail")
    assert max(histogram.weights) < 0.4 * len(values) < sum(histogram.weights)


def test_each_small_integer_has_its_own_bin():
    sketch = filled(RandomSubsetSums(universe_bits=4), [1, 2, 4], [5, 1, 3])
    rows = distribution.histogram(sketch, 20).rows()
    assert rows == [("1", "2", 5), ("2", "3", 1), ("3", "4", 0), ("4", "5", 3)]


FLOATS = st.floats(allow_nan=False, allow_infinity=False)
ENDS = [FLOATS, st.integers(-(2**63), 2**64), st.datetimes()]


@settings(deadline=None, max_examples=300)
@given(st.one_of(*(st.tuples(kind, kind) for kind in ENDS)))
def test_an_axis_rises_and_covers_its_range(ends):
    low, high = sorted(ends)
    axes = [axis.linear(low, high, 20)]
    if not isinstance(low, datetime) and 0 < 100 * low <= high:
        axes.append(axis.logarithmic(low, high, 20))
    for scale in axes:
        assert scale.edges[0] <= low
        assert high < scale.edges[-1] or high in (LARGEST, datetime.max)
        assert 2 <= len(scale.edges) <= 24
        assert all(a < b for a, b in pairwise(scale.edges))
        assert len(set(map(text.rounding(scale.edges), scale.edges))) == len(scale.edges)


@pytest.mark.parametrize(
    ("values", "written"),
    [
        ([1 / 3, 2.0, math.inf], ["0.333333", "2", "Infinity"]),
        ([1700000000.25, 1700000000.0], ["1700000000.2", "1700000000"]),
        ([2**63 - 1], ["9223372036854775807"]),
        ([datetime(2024, 1, 2)], ["2024-01-02"]),
        ([datetime(2024, 1, 2, 3, 4, 5, 6, UTC)], ["2024-01-02 03:04:05 UTC"]),
    ],
)
def test_values_are_brief_but_distinct(values, written):
    assert list(map(text.rounding(values), values)) == written
