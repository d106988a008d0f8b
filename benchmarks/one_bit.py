"""OneBitSensor: its sizes, errors and times over many seeds, on sparse and on noisy signals."""

from functools import partial

import numpy as np

from beam_sketches.core.jit import Floats, Ints
from beam_sketches.signals import OneBitSensor
from beam_sketches.signals.one_bit_matrix import PROMISES, Promise
from benchmarks.tables import table
from benchmarks.timing import medians, seconds

_ERROR = 0.1
_TRIALS = 100
_NOISY_TRIALS = 50


def _signal(seed: int, n: int, head: Floats, tail: int, share: float) -> tuple[Ints, Floats]:
    """A unit signal, with ``share`` of its squared length spread evenly over ``tail`` entries."""
    rng = np.random.default_rng(seed)
    sizes = np.append(
        head * np.sqrt(1 - share) / np.linalg.norm(head),
        np.full(tail, (share / (tail or 1)) ** 0.5),
    )
    return rng.choice(n, len(sizes), replace=False), sizes * rng.choice([-1, 1], len(sizes))


def _error(signal: tuple[Ints, Floats], answer: tuple[Ints, Floats]) -> float:
    _, ours, theirs = np.intersect1d(signal[0], answer[0], return_indices=True)
    return float(1 + answer[1] @ answer[1] - 2 * signal[1][ours] @ answer[1][theirs])


def _sparse(bits: int, k: int, guarantee: Promise, trials: int) -> list[str]:
    errors, times = [], []
    for seed in range(trials):
        sensor = OneBitSensor(1 << bits, k, error=_ERROR, guarantee=guarantee, seed=seed)
        signal = _signal(seed, 1 << bits, np.random.default_rng([seed, 1]).normal(size=k), 0, 0)
        signs = sensor.measure(*signal)
        errors.append(_error(signal, sensor.recover(signs)))
        if seed < 5:
            times.append(seconds(partial(sensor.recover, signs)))
    many = _signal(0, 1 << bits, np.ones(1000), 0, 0)
    (measure,) = medians(partial(sensor.measure, *many), rounds=1)
    within = sum(error <= _ERROR for error in errors)
    return [
        *(f"2^{bits}", f"{k}", guarantee, f"{sensor.num_measurements:,}"),
        f"{within} of {trials}",
        *(f"{np.median(errors):.4f}", f"{max(errors):.4f}"),
        f"{np.median(times) * 1e3:,.1f} ms",
        f"{measure / len(many[0]) * 1e6:,.0f} µs",
    ]


def _noisy(tail: int, share: float, flipped: float) -> list[str]:
    errors, found = [], 0
    for seed in range(_NOISY_TRIALS):
        sensor = OneBitSensor(2**30, 10, error=_ERROR, seed=seed)
        signal = _signal(seed, 2**30, np.ones(10), tail, share)
        flips = np.random.default_rng([seed, 1]).random(sensor.num_measurements) < flipped
        answer = sensor.recover(sensor.measure(*signal) ^ np.packbits(flips))
        errors.append(_error(signal, answer))
        found += int(np.isin(signal[0][:10], answer[0]).sum())
    bound = 2 * share + _ERROR  # not promised for flipped signs, or for a signal mostly of tail
    return [
        *(f"{tail:,}", f"{share:.0%}", f"{flipped:.0%}", f"{found / (10 * _NOISY_TRIALS):.1%}"),
        f"{np.median(errors):.3f}",
        f"{max(errors):.3f}",
        "none" if flipped or share > 0.5 else f"{bound:.2f}",
    ]


def run() -> None:
    cases: list[tuple[int, int, Promise, int]] = [(30, 10, each, _TRIALS) for each in PROMISES]
    cases += [(62, 10, "noisy", 20), (30, 100, "noisy", 10), (30, 100, "for-each", 10)]
    table(
        [
            *("n", "k", "Guarantee", "Signs", f"Within {_ERROR}", "Median error", "Worst error"),
            *("Recover", "Measure, an entry"),
        ],
        (_sparse(*case) for case in cases),
    )
    noise = [
        (1000, 0.1, 0),
        (1000, 0.5, 0),
        (1000, 0.75, 0),
        (30, 0.5, 0),
        (0, 0, 0.1),
        (0, 0, 0.2),
    ]
    table(
        [
            *("Tail entries", "Tail's share", "Signs flipped", "Large entries found"),
            *("Median error", "Worst error", "Bound"),
        ],
        (_noisy(*case) for case in noise),
    )
