"""The set of items that a search hands to a test function."""

import numbers
from collections.abc import Callable, Collection, Iterator

import numpy as np

from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Words
from beam_sketches.grouptesting.base import MAX_SCAN


class Pool(Collection[int]):
    """The items to test together. Searches make these.

    ``item in pool`` is quick for any ``n``. Iteration, in rising order, and ``len`` list the items,
    so they need a pool that can be listed: any will do up to n = 2^26.
    """

    def __init__(self, holds: Callable[[int], bool], listing: Callable[[], Words]) -> None:
        self._holds, self._listing = holds, listing

    def __contains__(self, item: object) -> bool:
        return isinstance(item, numbers.Integral) and int(item) >= 0 and self._holds(int(item))

    def __iter__(self) -> Iterator[int]:
        return map(int, self._listing())

    def __len__(self) -> int:
        return len(self._listing())


def alone(item: int) -> Pool:
    return Pool(item.__eq__, lambda: np.array([item], dtype=np.uint64))


def listed(count: int) -> Words:
    """The numbers below ``count``, unless there are too many to list."""
    if count > MAX_SCAN:
        raise InvalidParameterError(
            f"listing this pool means trying {count:,} items, over the limit of {MAX_SCAN:,}; "
            "have the test function ask `item in pool`, or lower n"
        )
    return np.arange(count, dtype=np.uint64)
