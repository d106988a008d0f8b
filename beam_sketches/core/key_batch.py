"""A batch of encoded keys: byte strings laid in one buffer."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_sketches.core.hashing import mix
from beam_sketches.core.jit import Bytes, Ints, Words, frozen, kernel, load_word, u64

_USUAL = 1 << 16


def _multiples(width: int, count: int) -> Ints:
    return frozen(np.arange(0, width * count + 1, width, dtype=np.int64))


_usual_multiples = functools.lru_cache(maxsize=8)(_multiples)


@dataclass(frozen=True, slots=True)
class Keys:
    """Key ``i`` is ``data[starts[i]:ends[i]]``. None is longer than ``longest``."""

    data: Bytes
    starts: Ints
    ends: Ints
    longest: int

    @classmethod
    def between(cls, data: Bytes, starts: Ints, ends: Ints) -> "Keys":
        longest = int((ends - starts).max(initial=0))
        return cls(frozen(data), frozen(starts), frozen(ends), longest)

    @classmethod
    def of_lengths(cls, data: Bytes, lengths: Ints) -> "Keys":
        ends = np.cumsum(lengths, dtype=np.int64)
        return cls.between(data, ends - lengths, ends)

    @classmethod
    def of_width(cls, data: Bytes, width: int) -> "Keys":
        count = len(data) // width
        offsets = (_usual_multiples if count <= _USUAL else _multiples)(width, max(count, _USUAL))
        return cls(frozen(data), offsets[:count], offsets[1 : count + 1], width)

    @classmethod
    def of_strings(cls, strings: Sequence[bytes]) -> "Keys":
        lengths = np.fromiter(map(len, strings), dtype=np.int64, count=len(strings))
        return cls.of_lengths(np.frombuffer(b"".join(strings), dtype=np.uint8), lengths)

    @classmethod
    def joined(cls, parts: Sequence["Keys"]) -> "Keys":
        """Key ``i`` is key ``i`` of each part, end to end, in a new buffer with no gaps."""
        lengths = parts[0].lengths
        for part in parts[1:]:
            lengths += part.lengths
        ends = np.cumsum(lengths)
        data = np.empty(ends[-1] if len(ends) else 0, dtype=np.uint8)
        cursors = ends - lengths
        for part in parts:
            _append(data, cursors, part.data, part.starts, part.ends)
        return cls.between(data, ends - lengths, ends)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> Ints:
        return self.ends - self.starts

    def strings(self) -> list[bytes]:
        data = self.data.tobytes()
        return [data[a:b] for a, b in zip(self.starts.tolist(), self.ends.tolist(), strict=True)]


def as_strings(batch: Keys | Words) -> Keys:
    """Each encoded key or value as bytes, which are equal just when the items are."""
    return batch if isinstance(batch, Keys) else Keys.of_width(frozen(batch).view(np.uint8), 8)


def fingerprints(keys: Keys, salt: int) -> Words:
    """A 64-bit hash of each key."""
    hashes = np.empty(len(keys), dtype=np.uint64)
    _fingerprints(keys.data, keys.starts, keys.ends, u64(salt), hashes)
    return frozen(hashes)


@kernel
def _fingerprints(data: Bytes, starts: Ints, ends: Ints, salt: int, hashes: Words) -> None:
    for i in range(len(starts)):
        state = mix(salt + u64(ends[i] - starts[i]))
        for at in range(starts[i], ends[i], 8):
            unused = u64(8 * max(at + 8 - ends[i], 0))
            state = mix(state ^ ((load_word(data, at) << unused) >> unused))
        hashes[i] = state


@kernel
def _append(target: Bytes, cursors: Ints, data: Bytes, starts: Ints, ends: Ints) -> None:
    for i in range(len(starts)):
        length = ends[i] - starts[i]
        for j in range(length):
            target[u64(cursors[i] + j)] = data[u64(starts[i] + j)]
        cursors[i] += length


@kernel
def split_at_nul(data: Bytes, starts: Ints, ends: Ints) -> bool:
    """Find the keys in a NUL-separated buffer. False if it does not hold ``len(ends)`` of them."""
    last = u64(len(ends) - 1)
    found = u64(0)
    for position in range(len(data)):
        ends[min(found, last)] = position
        found += u64(data[position] == 0)
    ends[last] = len(data)
    starts[0] = 0
    for i in range(1, len(ends)):
        starts[i] = ends[i - 1] + 1
    return found == last
