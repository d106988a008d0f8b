"""A hunt for the inputs on which HeavyChangeSketch misses its l2 bound most often.

The changes are just too large for the bound to spare. 60 shapes vary k, epsilon, the type and
spacing of the keys, and the tail: equal or skewed, from no keys to three for each counter of a row.
The hardest found has k = 1, an epsilon of 0.01 or 0.002, and one change among many of a half or a
third of its size.
"""

import itertools
import math
import uuid

import numpy as np
import pytest

from beam_sketches import HeavyChangeSketch
from tests.sketches.tally import judge

pytestmark = pytest.mark.slow

KEYS = {
    "consecutive": (int, lambda i: i),
    "high bits": (int, lambda i: i << 44),
    "random": (int, lambda i: pow(3, i + 50, 2**61 - 1)),
    "int16": (np.int16, lambda i: i),
    "uuid": (uuid.UUID, lambda i: uuid.UUID(int=i)),
    "long text": (str, lambda i: f"{i:064}"),
    "tuple": ((str, int), lambda i: ("ab" * (i % 5), i // 5)),
}
TAILS = {
    "equal": lambda count: np.full(count, 1000),
    "skewed": lambda count: (10_000 / np.sqrt(np.arange(count) + count / 30)).astype(np.int64),
}


def misses(k, epsilon, probability, name, tail, excess, seeds):
    """Whether each seed misses the bound, on k equal changes above a tail.

    They have ``excess`` times the energy that the bound could spare.
    """
    key_type, key = KEYS[name]
    keys = [key(i) for i in range(k + len(tail))]
    spare = ((1 + epsilon) ** 2 - 1) * (tail**2).sum()
    head = math.ceil(math.sqrt(tail.max(initial=1) ** 2 + excess * spare / k))
    failed = []
    for seed in range(seeds):
        signs = np.random.default_rng(seed).choice([-1, 1], len(keys))
        weights = np.append([head] * k, tail) * signs
        sketch = HeavyChangeSketch(
            k, epsilon, key_type=key_type, failure_probability=probability, seed=seed
        )
        sketch.update_many(keys, weights)
        left = dict(zip(keys, weights.tolist(), strict=True))
        for found, estimate in sketch.heavy_changes():
            left[found] = left.get(found, 0) - estimate
        failed.append(math.hypot(*left.values()) > (1 + epsilon) * math.hypot(*tail))
    return failed


@pytest.mark.parametrize("probability", [1e-3, 1e-5])
def test_tails_from_none_to_several_keys_for_each_counter(probability):
    cases, names = {}, itertools.cycle(KEYS)
    for k, epsilon in (1, 0.03), (1, 0.9), (2, 0.02), (5, 0.25), (20, 0.1), (60, 0.5):
        width = HeavyChangeSketch(k, epsilon, failure_probability=probability)._scheme.width
        for load, shape in itertools.product((0, 1 / 16, 1 / 5, 1 / 2, 3), TAILS):
            tail, name = TAILS[shape](int(load * width)), next(names)
            excess, seeds = (1.02, 10) if k < 5 else (2, 2)
            case = k, epsilon, len(tail), shape, name
            cases[case] = misses(k, epsilon, probability, name, tail, excess, seeds)
    judge("HeavyChangeSketch", probability, cases)


def test_one_change_among_many_of_half_its_size():
    """The hardest input found: any collision makes the one look like one of the many."""
    settings = [(0.01, 150, 250), (0.01, 400, 150), (0.002, 780, 600), (0.002, 2000, 100)]
    cases = {
        (epsilon, count): misses(1, epsilon, 1e-3, "int16", TAILS["equal"](count), 1.02, seeds)
        for epsilon, count, seeds in settings
    }
    judge("HeavyChangeSketch, hardest", 1e-3, cases)
