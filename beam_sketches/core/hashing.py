"""Seeded hashing. Stored sketches depend on every bit of it.

The hashes are fast mixing functions, and are not cryptographic. A guarantee that is "proved for
ideal hashes" assumes that they behave as random functions, where the papers use families of limited
independence.
"""

import functools

import mmh3
import numpy as np

from beam_sketches.core.jit import Words, frozen, helper, u64

_FEW = 64


def salts(seed: int, purpose: str, count: int) -> Words:
    """``count`` words that depend on nothing but the seed and the purpose."""
    return (_few_salts if count <= _FEW else _salts)(seed, purpose, count)


def _salts(seed: int, purpose: str, count: int) -> Words:
    labels = (f"{purpose}/{seed}/{index}".encode() for index in range(count))
    words = (mmh3.mmh3_x64_128_utupledigest(label, 0)[0] for label in labels)
    return frozen(np.fromiter(words, dtype=np.uint64, count=count))


_few_salts = functools.lru_cache(maxsize=256)(_salts)  # else half the cost of a constructor


@helper
def mix(x: int) -> int:
    """A non-linear permutation of 64-bit words: Stafford's Mix13, the end of SplitMix64."""
    x = (x ^ (x >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u64(27))) * u64(0x94D049BB133111EB)
    return x ^ (x >> u64(31))


@helper
def bucket(hashed: int, width: int) -> int:
    """Map the top 32 bits of a hash to ``range(width)``."""
    return ((hashed >> u64(32)) * u64(width)) >> u64(32)
