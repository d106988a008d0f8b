"""A hunt for the signals on which the "noisy" one-bit sensor misses its bound most often.

120 shapes vary n, k, the error, the length and share of the tail, the spacing of the indices and
the skew of the values. The hardest found has k = 1, n = 2**62, and almost half of the squared
length in 4 or 8 other entries.
"""

import itertools

import numpy as np
import pytest

from beam_sketches.signals import OneBitSensor
from tests.signals.test_one_bit import squared_error
from tests.sketches.tally import judge

pytestmark = pytest.mark.slow

PLACES = {
    "random": lambda rng, n, count: rng.choice(n, count, replace=False),
    "adjacent": lambda rng, n, count: n - 1 - rng.permutation(count),
    "evenly spaced": lambda rng, n, count: rng.permutation(count) * (n // count),
}
ENERGIES = {"equal": np.ones, "skewed": lambda count: 1 / np.arange(1, count + 1)}


def misses(n, k, error, probability, tail, share, places, energies, seeds):
    """Whether each seed misses the bound, with ``share`` of the energy in ``tail`` more entries."""
    head, rest = ENERGIES[energies](k), ENERGIES[energies](tail)
    squares = np.append(head / head.sum() * (1 - share), rest / rest.sum() * share)
    bound, failed = error + 2 * np.sort(squares)[:-k].sum(), []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        sensor = OneBitSensor(n, k, error=error, failure_probability=probability, seed=seed)
        indices = PLACES[places](rng, n, k + tail)
        values = np.sqrt(squares) * rng.choice([-1, 1], k + tail)
        answer = sensor.recover(sensor.measure(indices, values))
        failed.append(squared_error(indices, values, answer) > bound)
    return failed


@pytest.mark.parametrize("probability", [0.1, 1e-3])
def test_tails_from_a_few_entries_to_several_for_each_bucket(probability):
    cases, layouts = {}, itertools.cycle(itertools.product(PLACES, ENERGIES))
    sizes = [(500, 1, 0.9, 20), (2**62, 1, 0.02, 20), (2**15, 2, 0.3, 20), (2**40, 4, 0.01, 6)]
    for n, k, error, seeds in [*sizes, (2**30, 10, 0.1, 4), (2**20, 30, 0.05, 1)]:
        for load, share in itertools.product((1, 4, 8, 40), (0, 0.02, 0.2, 0.4, 0.5)):
            layout = next(layouts)
            case = n, k, error, probability, load * k, share, *layout
            cases[case] = misses(*case, seeds)
    judge("OneBitSensor", probability, cases)


def test_one_entry_that_has_just_over_half_of_the_energy():
    """The hardest signal found: its eight buckets are crowded at each of ten levels."""
    cases = {
        (tail, share): misses(2**62, 1, 0.02, 1e-3, tail, share, "random", "equal", 700)
        for tail, share in [(4, 0.45), (8, 0.48)]
    }
    judge("OneBitSensor, hardest", 1e-3, cases)
