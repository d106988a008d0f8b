"""RelativeQuantileSketch, against rounding in exact fractions and sorting."""

import math
import pickle
import sys
from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest

from beam_sketches import (
    CorruptSketchError,
    EmptySketchError,
    InvalidParameterError,
    RelativeQuantileSketch,
    from_bytes,
)
from beam_sketches.core.counters import Counters, Log
from beam_sketches.core.wire import frame
from tests.sketches.quantile.distributions import DISTRIBUTIONS, QS, sample

LARGEST, SMALLEST = sys.float_info.max, math.ulp(0)
NUMERIC = [name for name in DISTRIBUTIONS if sample(name, 1).dtype.kind != "M"]


def filled(values, weights=None, *args, **options):
    sketch = RelativeQuantileSketch(*args, **options)
    sketch.update_many(values, weights)
    return sketch


def rounded(value, bits):
    """The nearest number of so many significant bits; of two, the one further from zero."""
    if value == 0 or math.isinf(value):
        return value
    unit = Fraction(2) ** (math.frexp(value)[1] - bits)
    size = math.floor(abs(Fraction(value)) / unit + Fraction(1, 2)) * unit
    return math.copysign(float(min(size, LARGEST)), value)


def each_in_order(sketch):
    count = sketch.total_weight
    return sketch.quantiles([(i + 0.5) / count for i in range(count)])


def awkward_floats(bits):
    rng = np.random.default_rng(bits)
    anywhere = rng.integers(0x7FF << 52, size=300).view(np.float64)
    subnormal = (rng.integers(2**52, size=200) >> rng.integers(52, size=200)).view(np.float64)
    ties = [(1 + 2.0**-bits) * 2.0**e for e in (-1030, -1022, -1, 0, 4, 1023)]
    carries = [(2 - 2.0**-bits) * 2.0**e for e in (-1030, -1023, -1, 0, 3, 1023)]
    edges = [*ties, *carries, SMALLEST, sys.float_info.min, 1 / 16, 1.0, 16.0]
    near = [math.nextafter(x, towards) for x in edges for towards in (0, x, math.inf)]
    sizes = [*anywhere.tolist(), *subnormal.tolist(), *near, 0.0, LARGEST, math.inf]
    return sorted(sizes + [-x for x in sizes])


@pytest.mark.parametrize(
    ("error", "bits"), [(0.9, 1), (0.5, 1), (0.49, 2), (0.01, 7), (2**-7, 7), (0.001, 10)]
)
def test_every_kind_of_float_is_rounded_as_stated(error, bits):
    values = awkward_floats(bits)
    answers = each_in_order(filled(values, None, error))
    assert answers == [rounded(x, bits) for x in values]
    for value, answer in zip(values[1:-1], answers[1:-1], strict=True):
        assert abs(Fraction(answer) - Fraction(value)) <= Fraction(error) * abs(Fraction(value))


def test_the_least_error():
    values = sorted(sample("lognormal", 200).tolist())
    assert each_in_order(filled(values, None, 1e-5)) == [rounded(x, 17) for x in values]


@pytest.mark.parametrize("name", NUMERIC)
def test_quantiles_are_within_the_error_after_deletes(name):
    values = sample(name, 20_000)
    sketch = filled(values)
    sketch.update_many(values[997:], np.full(len(values) - 997, -1))
    exact = np.quantile(values[:997], QS, method="inverted_cdf")
    assert (np.abs(sketch.quantiles(QS) - exact) <= 0.01 * np.abs(exact)).all()


def test_ranks_and_weights_are_exact_for_the_rounded_values():
    values = sample("cauchy", 3000).tolist()
    sketch, kept = filled(values), np.array([rounded(x, 7) for x in values])
    edges = sorted([*values[:60], -math.inf, -1e300, 0.0, 1e-300, 1e300, math.inf])
    marks = [rounded(x, 7) for x in edges]
    assert [sketch.rank(x) for x in edges] == [np.mean(kept <= x) for x in marks]
    assert [sketch.estimate(x) for x in edges] == [np.sum(kept == x) for x in marks]
    assert sketch.histogram(edges) == np.histogram(kept, marks)[0].tolist()
    assert sketch.range_weight(edges[9], edges[40]) == np.sum(
        (marks[9] <= kept) & (kept <= marks[40])
    )


def test_queries_beyond_the_floats_fall_inside_the_infinities():
    sketch = filled([-math.inf, -LARGEST, LARGEST, math.inf])
    assert sketch.histogram([-math.inf, -(10**400), 10**400, math.inf]) == [1, 2, 1]


def test_small_integers_and_both_zeros_are_exact():
    assert each_in_order(filled(range(-128, 129))) == list(range(-128, 129))
    assert filled([0.0, -0.0], [1, -1]) == RelativeQuantileSketch()


@pytest.mark.parametrize("value_type", [int, np.int8, np.uint8, np.int32, np.uint64])
def test_integers_come_back_in_their_type_and_range(value_type):
    limits = np.iinfo(value_type)
    values = sorted(end // 3**i for end in (limits.min, limits.max) for i in range(42))
    sketch = filled(values, value_type=value_type)
    answers = each_in_order(sketch)
    assert {type(x) for x in answers} == {value_type}
    assert [int(x) for x in answers] == [min(int(rounded(x, 7)), limits.max) for x in values]
    assert sketch.rank(0.5) == sum(x <= 0 for x in values) / len(values)
    assert sketch.range_weight(-math.inf, math.inf) == len(values)


@pytest.mark.parametrize("value_type", [np.float16, np.float32])
def test_narrow_floats_come_back_in_their_type_and_range(value_type):
    limits = np.finfo(value_type)
    top = float(limits.max)
    sizes = np.array([limits.smallest_subnormal, limits.tiny / 3, 0.1, 1415, top], value_type)
    values = sorted([*sizes.tolist(), *(-sizes).tolist(), 0.0])
    sketch = filled([-math.inf, *values, math.inf], value_type=value_type)
    answers = each_in_order(sketch)
    assert {type(x) for x in answers} == {value_type}
    expected = [min(max(rounded(x, 7), -top), top) for x in values]
    assert [float(x) for x in answers] == [-math.inf, *expected, math.inf]
    assert sketch.estimate(0.1) == 1


def test_weights_are_exact_up_to_the_limit():
    weights = [2**61 + 1, 2**62 - 3, 2**61 + 1]
    assert filled([-1, 0, 1], weights).histogram([-1, 0, 1, 2]) == weights


@pytest.mark.filterwarnings("ignore::beam_sketches.NegativeWeightWarning")
def test_deletes_with_no_insert_move_ranks_by_their_share_at_most():
    present = np.arange(100)
    for stray in (-5, 49.5, 120):
        sketch = filled([*present, stray], [1] * 100 + [-10])
        ranks = np.array([sketch.rank(x) for x in present])
        assert (np.diff([0, *ranks, 1]) >= 0).all()
        assert np.abs(ranks - (present + 1) / 100).max() <= 10 / 90
        assert set(sketch.quantiles(QS)) <= set(present)
    with pytest.raises(EmptySketchError):
        filled([1, 2], [1, -1]).quantile(0.5)


def test_memory_follows_the_magnitudes_and_stored_bytes_the_buckets_in_use():
    millis = np.random.default_rng(0).lognormal(3, 1, 10_000)
    assert filled([*millis, 0, math.inf]).nbytes < 15_000
    assert filled(millis * 1e6).nbytes < 25_000
    assert filled(sample("normal")).nbytes < 50_000
    few = filled([-1e300, SMALLEST, 1e300])
    assert max(few.nbytes, from_bytes(few.to_bytes()).nbytes, len(pickle.dumps(few))) < 300
    assert len(pickle.dumps(filled([*millis, 1e300]))) < 1000


@pytest.mark.parametrize("error", [0, 1, -0.1, 9e-6, math.nan, None, "0.01"])
def test_a_bad_error_is_refused(error):
    with pytest.raises(InvalidParameterError, match="relative_error"):
        RelativeQuantileSketch(error)


def test_times_are_refused():
    with pytest.raises(InvalidParameterError, match="use QuantileSketch"):
        RelativeQuantileSketch(value_type=datetime)


def test_a_stored_code_past_infinity_is_refused():
    scheme = RelativeQuantileSketch()._scheme
    log = Log(np.uint64(scheme.codec.ranges[0][1] + 1).tobytes(), b"", np.int64(1).tobytes())
    counters = Counters.of(scheme, log, 1, 1)
    with pytest.raises(CorruptSketchError, match="out of range"):
        from_bytes(frame.write(frame.header("relative", scheme, True), counters, canonical=False))
