"""ExpanderSketch and ExpanderCode: their sizes, and the times of both decoders."""

import random
from functools import partial

import numpy as np

from beam_sketches import ExpanderSketch, SparseSketch
from beam_sketches.grouptesting import ExpanderCode
from benchmarks.tables import table
from benchmarks.timing import medians

_UPDATES = 20_000


def _millis(*times: float) -> list[str]:
    return [f"{seconds * 1e3:,.1f} ms" for seconds in times]


def _sketch(capacity: int, bits: int, guarantee: str) -> list[str]:
    rng = random.Random(0)
    sketch = ExpanderSketch(capacity, universe_bits=bits, guarantee=guarantee)
    peer = SparseSketch(capacity, key_type=np.uint64)
    passing = np.array([rng.getrandbits(bits) for _ in range(_UPDATES)], dtype=np.uint64)
    while sketch.nbytes < 8 * sketch._scheme.size:  # time the table, not the list before it
        sketch.update_many(passing)
    (update,) = medians(partial(sketch.update_many, passing), rounds=3)
    sketch -= sketch.copy()
    keys = [rng.getrandbits(bits) for _ in range(capacity)]
    sketch.update_many(keys)
    peer.update_many(keys)
    return [
        *(f"{capacity}", f"{bits}", guarantee, sketch.guarantee.kind),
        f"{sketch.nbytes / 1e6:,.2f} MB",
        *(f"{len(each.to_bytes()) / 1e3:,.1f} KB" for each in (sketch, peer)),
        f"{update / _UPDATES * 1e6:.1f} µs",
        *_millis(*medians(sketch.recover, partial(sketch.recover, randomized=True))),
    ]


def _code(bits: int, errors: int) -> list[str]:
    code = ExpanderCode(1 << bits, errors)
    flips = random.Random(0).sample(range(code.length), errors)
    from_syndrome = partial(code.decode_syndrome, code.syndrome_of_ones(flips))
    times = _millis(*medians(from_syndrome, partial(from_syndrome, randomized=True)))
    if bits <= 20:
        word = np.random.default_rng(0).random(code.length) < 0.5
        from_word = partial(code.decode, word, syndrome=code.syndrome(word))
        word[flips] ^= True
        times += _millis(*medians(from_word, partial(from_word, randomized=True), rounds=3))
    else:
        times += ["", ""]
    return [f"2^{bits}", f"{errors}", code.guarantee.kind, f"{code.num_checks:,}", *times]


def run() -> None:
    sizes = [(4, 16), (4, 32), (16, 32), (16, 64), (64, 32), (256, 32)]
    table(
        [
            *("Capacity", "Bits", "Asked for", "Guarantee", "Memory", "Stored"),
            *("SparseSketch, stored", "Update", "Recover", "Randomized"),
        ],
        (_sketch(*row) for row in [*((*size, "for-all") for size in sizes), (64, 32, "explicit")]),
    )
    table(
        [
            *("Length", "Errors", "Guarantee", "Checks"),
            *("Syndrome decoding", "Randomized", "Full decoding", "Randomized"),
        ],
        (_code(*size) for size in [(14, 2), (20, 4), (20, 16), (32, 16), (32, 64)]),
    )
