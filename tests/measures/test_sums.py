"""Sums are exact, whatever the order, the sharding and the sizes of the numbers."""

import math
import random
import struct
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from beam_sketches import InvalidUpdateError, from_bytes
from beam_sketches.core import algebra
from beam_sketches.sketches.sums import SumSketch
from tests.transforms.harness import sketch_of


def any_float(rng):
    value = struct.unpack("d", rng.randbytes(8))[0]
    return value if math.isfinite(value) else 5e-324


NUMBERS = {
    "floats": any_float,
    "prices": lambda rng: rng.uniform(-100, 100),
    "int64": lambda rng: rng.choice([-(2**63), 2**63 - 1, rng.randrange(-(2**63), 2**63), 0, 7]),
    "huge": lambda rng: rng.randrange(-(2**900), 2**900),
    "decimals": lambda rng: Decimal(
        f"{rng.randrange(-(10**40), 10**40)}e{rng.randrange(-900, 900)}"
    ),
    "mixed": lambda rng: rng.choice([1, 0.1, Decimal("0.1"), -(2**70)]),
}


@pytest.mark.parametrize("weights", [[1], [1, -1, 1000], [2**52, -(2**52) + 1]], ids=str)
@pytest.mark.parametrize("kind", NUMBERS)
def test_the_sum_is_exact_and_its_bytes_do_not_depend_on_the_shards(kind, weights):
    rng = random.Random(0)
    for count in (1, 3, 300):
        updates = [(NUMBERS[kind](rng), rng.choice(weights)) for _ in range(count)]
        whole = sketch_of(SumSketch(), *zip(*updates, strict=True))
        assert whole.read().finite == sum(Fraction(x) * weight for x, weight in updates)
        assert whole.total_weight == sum(weight for _, weight in updates)
        rng.shuffle(updates)
        shards = [updates[i::7] for i in range(min(7, count))]
        merged = sum(sketch_of(SumSketch(), *zip(*x, strict=True)) for x in shards)
        assert merged.to_bytes() == whole.to_bytes()
        assert from_bytes(whole.to_bytes()) == merged
        assert algebra.is_empty(merged - whole)


@pytest.mark.parametrize("number", [float, Decimal])
def test_a_huge_value_comes_and_goes_without_a_trace(number):
    big, small = number("1e300"), number("1e-300")
    total = sketch_of(SumSketch(), [big, small, big], [1, 1, -1]).read().total()
    assert (total, type(total)) == (small, number)


@pytest.mark.parametrize(
    ("values", "weights", "total", "mean"),
    [
        ([], [], None, None),
        ([5, 5], [1, -1], None, None),
        ([5, 7], [-1, 1], 2, None),
        ([0.1] * 10, None, 1.0, 0.1),
        (np.array([1, 2], np.float32), None, 3.0, 1.5),
        ([1e308, 1e308], None, math.inf, 1e308),
        ([math.inf, 1.5, math.inf], [1, 1, -1], 1.5, 1.5),
        ([-math.inf, 1], None, -math.inf, -math.inf),
        ([Decimal("1.10"), 2], None, Decimal("3.1"), 1.55),
    ],
)
def test_answers_follow_sql_and_ieee(values, weights, total, mean):
    found = sketch_of(SumSketch(), values, weights).read()
    assert (found.total(), type(found.total()), found.mean()) == (total, type(total), mean)


@pytest.mark.parametrize(
    "value", ["1", True, None, math.nan, 2**2000, Decimal("1e-5000")], ids=type
)
def test_what_is_no_number_is_refused(value):
    sketch = SumSketch()
    with pytest.raises(InvalidUpdateError, match="position 1"):
        sketch.update_many([1, value])
    assert algebra.is_empty(sketch)
