"""What OneBitSensor recovers, against the signal that it measured."""

import math
from fractions import Fraction

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError, InvalidUpdateError
from beam_sketches.signals import OneBitSensor
from beam_sketches.signals.one_bit_matrix import PROMISES
from tests.sketches.margins import allowed_failures

N, K = 2**30, 10
EXACT = ["for-each", "for-all", "exact-support"]


def squared_error(indices, values, answer):
    length = math.hypot(*values)
    gap = {int(i): value / length for i, value in zip(indices, values, strict=True)}
    for index, value in zip(*answer, strict=True):
        gap[int(index)] = gap.get(int(index), 0) - value
    return sum(value**2 for value in gap.values())


def sparse_signal(seed):
    """In turn: normal values, equal sizes, fast decay, and neighbours that alternate in sign."""
    rng = np.random.default_rng(seed)
    indices = rng.choice(N, K, replace=False)
    return [
        (indices, rng.normal(size=K)),
        (indices, rng.choice([-1.0, 1.0], K)),
        (indices, (-0.1) ** np.arange(K)),
        (indices[0] // 16 * 16 + np.arange(K), (-1.0) ** np.arange(K)),
    ][seed % 4]


@pytest.mark.parametrize("guarantee", PROMISES)
@pytest.mark.parametrize("trials", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_ten_entries_among_a_billion(guarantee, trials):
    failures = 0
    for seed in range(trials):
        sensor = OneBitSensor(N, K, error=0.1, guarantee=guarantee, seed=seed)
        indices, values = sparse_signal(seed)
        answer = sensor.recover(sensor.measure(indices, values))
        assert len(answer[0]) <= K
        assert np.linalg.norm(answer[1]) == pytest.approx(1)
        right = answer[0].tolist() == sorted(indices)
        failures += not right or squared_error(indices, values, answer) > 0.1
    assert failures <= min(allowed_failures(trials, 1e-3), 0.05 * trials)


@pytest.mark.parametrize("guarantee", ["noisy", "for-each"])
def test_a_smaller_error_is_met(guarantee):
    failures = 0
    for seed in range(12):
        sensor = OneBitSensor(N, K, error=0.002, guarantee=guarantee, seed=seed)
        signal = sparse_signal(seed)
        failures += squared_error(*signal, sensor.recover(sensor.measure(*signal))) > 0.002
    assert failures <= allowed_failures(12, 1e-3)


@pytest.mark.parametrize(("tail", "share"), [(1000, 0.1), (1000, 0.3), (30, 0.2)])
def test_a_tail_adds_at_most_twice_its_squared_length(tail, share):
    failures = 0
    for seed in range(30):
        rng, sensor = np.random.default_rng(seed), OneBitSensor(N, K, seed=seed)
        indices = rng.choice(N, K + tail, replace=False)
        sizes = np.sqrt([(1 - share) / K] * K + [share / tail] * tail)
        values = sizes * rng.choice([-1, 1], K + tail)
        answer = sensor.recover(sensor.measure(indices, values))
        right = set(answer[0]) == set(indices[:K])
        failures += not right or squared_error(indices, values, answer) > 2 * share + 0.1
    assert failures <= allowed_failures(30, 1e-3)


def test_the_noisy_scheme_survives_a_tenth_of_the_signs_flipping():
    failures = 0
    for seed in range(30):
        sensor, signal = OneBitSensor(N, K, seed=seed), sparse_signal(seed)
        flips = np.random.default_rng([seed, 1]).random(sensor.num_measurements) < 0.1
        answer = sensor.recover(sensor.measure(*signal) ^ np.packbits(flips))
        failures += squared_error(*signal, answer) > 0.1
    assert failures <= allowed_failures(30, 1e-3)


def kernel_vector(rows):
    """Integers, not all zero, that every row sends to zero. There is one more column than rows."""
    rows = [[Fraction(x) for x in row] for row in rows]
    for i, pivot in enumerate(rows):
        pivot[:] = [x / pivot[i] for x in pivot]
        for row in rows:
            if row is not pivot:
                row[:] = [x - row[i] * y for x, y in zip(row, pivot, strict=True)]
    vector = [-row[-1] for row in rows] + [Fraction(1)]
    scale = math.lcm(*(x.denominator for x in vector))
    return [int(x * scale) for x in vector]


def as_floats(indices, integers):
    """Entries whose floats add up to these integers exactly, however long they are."""
    return zip(
        *(
            (index, math.copysign(math.ldexp(abs(number) >> at & 0xFFFFFFFF, at - 1000), sign))
            for index, number in zip(indices, integers, strict=True)
            for sign in [1 if number > 0 else -1]
            for at in range(0, number.bit_length(), 32)
        ),
        strict=True,
    )


@pytest.mark.parametrize("guarantee", ["for-all", "exact-support"])
def test_values_chosen_to_cancel_in_all_but_one_sum_of_a_pool(guarantee):
    for seed in range(10):
        sensor, rng = (
            OneBitSensor(N, K, guarantee=guarantee, seed=seed),
            np.random.default_rng(seed),
        )
        design, others = sensor._matrix.finder.design, rng.choice(N, 4000, replace=False)
        pool = design.pools(int(others[0]))[-1]
        indices = others[(design._pools(others.astype(np.uint64)) == pool).any(axis=1)][:K].tolist()
        assert len(indices) == K
        spared = seed % K
        rows = [[pow(i, j, 2**64 - 59) for i in indices] for j in range(K) if j != spared]
        signs = sensor.measure(*as_floats(indices, kernel_vector(rows)))
        both = np.unpackbits(signs)[: 2 * K * design.num_tests].reshape(2, -1, K)[:, pool]
        assert np.flatnonzero(both[0] != both[1]).tolist() == [spared]
        assert sensor.recover(signs)[0].tolist() == sorted(indices)


def test_exact_support_for_every_small_signal_of_ones():
    sensor = OneBitSensor(7, 3, error=0.5, guarantee="exact-support")
    for code in np.ndindex(*[3] * 7):
        signal = np.array(code) - 1
        if np.count_nonzero(signal) <= 3:
            answer = sensor.recover(sensor.measure(range(7), signal))
            assert answer[0].tolist() == np.flatnonzero(signal).tolist()
            assert np.sign(answer[1]).tolist() == signal[answer[0]].tolist()


@pytest.mark.parametrize("guarantee", PROMISES)
@pytest.mark.parametrize(("n", "k"), [(1, 1), (2, 2), (1000, 3), (10**9 + 7, 1), (2**63, 4)])
def test_the_ends_of_any_length_and_the_zero_signal(guarantee, n, k):
    sensor = OneBitSensor(n, k, guarantee=guarantee)
    indices = sorted({0, n - 1})[-k:]
    values = [-3.0, 4.0][: len(indices)]
    signs = sensor.measure(indices, values)
    assert signs.nbytes == math.ceil(sensor.num_measurements / 8)
    answer = sensor.recover(signs.tobytes())
    assert answer[0].tolist() == indices
    assert squared_error(indices, values, answer) <= 0.1
    assert [len(part) for part in sensor.recover(sensor.measure([], []))] == [0, 0]


@pytest.mark.parametrize("guarantee", PROMISES)
def test_an_entry_is_found_beside_one_far_larger(guarantee):
    sensor = OneBitSensor(N, 2, guarantee=guarantee)
    assert sensor.recover(sensor.measure([5, N - 5], [1e308, 5e-324]))[0].tolist() == [5, N - 5]


@pytest.mark.parametrize("guarantee", EXACT)
def test_too_many_entries_or_damaged_signs_are_reported(guarantee):
    sensor = OneBitSensor(N, 3, guarantee=guarantee)
    signs = sensor.measure(np.arange(1, 60) * 1_000_003, np.ones(59))
    with pytest.raises(CapacityExceededError, match="more than 3 entries"):
        sensor.recover(signs)
    with pytest.raises(InvalidParameterError, match="no signal has these signs"):
        sensor.recover(np.zeros_like(signs))


@pytest.mark.parametrize(
    "change",
    [
        *({"n": n} for n in (0, 2**63 + 1, 1e6, None)),
        *({"k": k} for k in (0, 1.5, N + 1, 10**6)),
        *({"error": error} for error in (0, 1, math.nan, 1e-12)),
        {"guarantee": "explicit"},
        {"guarantee": "exact-support", "k": 500},
        {"failure_probability": 0},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_parameters(change):
    with pytest.raises(InvalidParameterError):
        OneBitSensor(**{"n": N, "k": K} | change)


@pytest.mark.parametrize(
    ("indices", "values"),
    [
        *(([1, index], [1.0, 1.0]) for index in (-1, 100, 2.0, "2", None, True)),
        *(([1, 2], [1.0, x]) for x in (math.nan, math.inf, None, "1", 1j, 2**63, (1, 2), True)),
        ([1, 2], np.array([1, np.inf])),
        ([1, 2], np.ma.array([1.0, 2.0], mask=[False, True])),
        ([1, 2], [1.0]),
        ([1], [1.0, 2.0]),
    ],
)
def test_a_bad_entry_is_named_by_position(indices, values):
    with pytest.raises(InvalidUpdateError, match="at position 1"):
        OneBitSensor(100, 2).measure(indices, values)


def test_signs_of_the_wrong_shape():
    sensor = OneBitSensor(100, 2)
    signs = sensor.measure([1], [1.0])
    for wrong in (signs[:-1], np.unpackbits(signs), signs.astype(int), None, sensor.sums()):
        with pytest.raises(InvalidParameterError, match="bytes that this sensor"):
            sensor.recover(wrong)
