"""The base of every pooling design: which pools an item is in, and how outcomes are decoded.

Terms used throughout this package:

- A *pool* is a set of items, and a *test* asks whether it holds a present one. They have the same
  numbers. The *outcomes* are a Boolean for each test.
- *The set* is the at most ``k`` items that are present.
- An item *passes* if none of its tests is negative, or no more than may be false. A *filter* is a
  design that is used only to check which items of a list pass.
- A design is *disjunct* if only the set passes, and *list-disjunct* if few other items do.
- A *row* is ``width`` pools, of which each item is in exactly one. To keep that word free, a row of
  a NumPy array is called a *line*.
- A *stray* is a prefix that passes although no item of the set starts with it.

``decode`` finds ``_candidates``, keeps those that are ``_passing``, and checks that they explain
the outcomes.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import check_integer
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError, brief
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.scheme import MAX_COUNTERS
from beam_sketches.grouptesting.guarantee import Guarantee

Flags = NDArray[np.bool_]

MAX_ITEMS = 2**64
MAX_TESTS = MAX_COUNTERS
MAX_SCAN = 1 << 26
MAX_TESTS_PER_ITEM = 1 << 22
_MOST_EXTRA_SCANNED = 1 << 20
NO_POOL = -1
_POOLS_AT_ONCE = 1 << 20

CONSTRUCTIONS: dict[str, type["Design"]] = {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """Tests over the items 0 to ``n - 1`` that identify any ``k`` of them.

    A test is positive if its pool holds one of the items. A design is a rule, not a matrix, so its
    memory does not grow with ``n``.
    """

    # The fields are what a stored sketch records: numbers, strings, None, designs and tuples of
    # these. They fix the shape, which a factory function chose, so ``_validate`` must refuse any
    # that would break a kernel, and anything costly must wait in a cached_property.
    n: int
    k: int

    _name: ClassVar[str]
    _is_filter: ClassVar[bool] = False
    """Whether ``_passing`` alone meets the guarantee, so that a stack need not decode this part."""

    def __init_subclass__(cls, *, name: str | None = None) -> None:
        super().__init_subclass__()
        if name is not None:
            cls._name = name
            CONSTRUCTIONS[name] = cls

    def __post_init__(self) -> None:
        check_sizes(self.n, self.k)
        self._validate()
        if self.num_tests > MAX_TESTS:
            raise InvalidParameterError(
                f"this design needs {self.num_tests:,} tests, over the limit of {MAX_TESTS:,}; "
                "lower k, or ask for a weaker guarantee"
            )
        if self._tests_per_item > MAX_TESTS_PER_ITEM:
            raise InvalidParameterError(
                f"this design puts an item in {self._tests_per_item:,} tests, over the limit of "
                f"{MAX_TESTS_PER_ITEM:,}; lower k or the number of wrong tests"
            )

    @abstractmethod
    def _validate(self) -> None:
        """Raise InvalidParameterError if a field is out of range."""

    @property
    @abstractmethod
    def num_tests(self) -> int: ...

    @property
    @abstractmethod
    def guarantee(self) -> Guarantee: ...

    @property
    @abstractmethod
    def _tests_per_item(self) -> int:
        """The most pools that one item is in."""

    @abstractmethod
    def _pools(self, items: Words) -> Ints:
        """A line for each item, with each of its pools once, padded with NO_POOL."""

    def _candidates(self, outcomes: Flags) -> Words:
        """A short list that includes the set. By default it is found by trying every item.

        Raises ``unexplained`` if the list would be too long.
        """
        extra = min(self.guarantee.extra_items, max(self.k, _MOST_EXTRA_SCANNED))
        return self._scan(outcomes, most=self.k + extra)

    def _identify(self, outcomes: Flags) -> Words:
        """The answer, in rising order, before it is checked."""
        return self._passing(np.unique(self._candidates(outcomes)), outcomes)

    def pools(self, item: int) -> list[int]:
        """The tests that the item is in, in rising order."""
        [line] = self._pools(self._checked_items([item]))
        return sorted(line[line != NO_POOL].tolist())

    def encode(self, items: Iterable[int]) -> Flags:
        """The outcome of each test, if these are the items present."""
        return self._encode(self._checked_items(items))

    def decode(self, outcomes: ArrayLike) -> list[int]:
        """The items present, in rising order. CapacityExceededError if no ``k`` explain them."""
        flags = self._checked_outcomes(outcomes)
        return self._verified(self._identify(flags), flags)

    def decode_naively(self, outcomes: ArrayLike) -> list[int]:
        """Every item with no negative test, or no more than may be false, by trying all ``n``.

        So ``n`` may be at most 2**26.
        """
        return list(self._scan(self._checked_outcomes(outcomes)).tolist())

    def _pools_in_batches(self, items: Words) -> Iterator[tuple[slice, Ints]]:
        """Each slice of ``items`` with its ``_pools``, in slices that bound the memory."""
        step = max(_POOLS_AT_ONCE // max(self._tests_per_item, 1), 1)
        for start in range(0, len(items), step):
            part = slice(start, start + step)
            yield part, self._pools(items[part])

    def _encode(self, items: Words) -> Flags:
        outcomes = np.zeros(self.num_tests + 1, dtype=np.bool_)  # NO_POOL, -1, sets the extra one
        for _, pools in self._pools_in_batches(items):
            outcomes[pools] = True
        return outcomes[:-1]

    def _passing(self, items: Words, outcomes: Flags) -> Words:
        """The items with no more negative tests than may be false."""
        negative, passes = np.append(~outcomes, False), np.empty(len(items), dtype=np.bool_)
        for part, pools in self._pools_in_batches(items):
            passes[part] = negative[pools].sum(axis=1) <= self.guarantee.false_negatives
        return items[passes]

    def _scan(self, outcomes: Flags, most: int = MAX_SCAN) -> Words:
        if self.n > MAX_SCAN:
            raise InvalidParameterError(
                f"the naive decoder tries every item, so n must be at most {MAX_SCAN:,}; "
                "grouptesting.design() gives one that decodes without that"
            )
        starts = range(0, self.n, 1 << 16)
        blocks = (np.arange(at, min(at + (1 << 16), self.n), dtype=np.uint64) for at in starts)
        found = []
        for block in blocks:
            found.append(self._passing(block, outcomes))
            if (most := most - len(found[-1])) < 0:
                raise unexplained(self.k)
        return np.concatenate(found)

    def _verified(self, items: Words, outcomes: Flags) -> list[int]:
        """The items, if they explain the outcomes within the guarantee; else ``unexplained``."""
        promise = self.guarantee
        if len(items) > self.k + promise.extra_items or (len(items) and int(items[-1]) >= self.n):
            raise unexplained(self.k)
        implied = self._encode(items)
        stray, missed = np.count_nonzero(outcomes > implied), np.count_nonzero(outcomes < implied)
        # An extra item brings negative tests of its own.
        most_missed = promise.false_negatives * (len(items) if promise.extra_items else 1)
        if stray > promise.false_positives or missed > most_missed:
            raise unexplained(self.k)
        return list(items.tolist())

    def _checked_items(self, items: Iterable[int]) -> Words:
        if isinstance(items, str | bytes) or not isinstance(items, Iterable):
            raise InvalidParameterError(f"give a list of items, not {brief(items)}")
        advice = "give an integer from 0 to n - 1"
        checked = [check_integer(item, "item", 0, self.n - 1, advice) for item in items]
        return np.array(checked, dtype=np.uint64)

    def _checked_outcomes(self, outcomes: ArrayLike) -> Flags:
        given = np.asarray(outcomes)
        if given.shape != (self.num_tests,):
            raise InvalidParameterError(
                f"give one outcome for each of the {self.num_tests:,} tests, not an array of "
                f"shape {given.shape}"
            )
        if given.dtype.kind not in "biuf" or not ((given == 0) | (given == 1)).all():
            raise InvalidParameterError("each outcome must be True or False, or 1 or 0")
        return given.astype(np.bool_)


def check_sizes(n: object, k: object) -> tuple[int, int]:
    items = parameters.integer("n", n, 1, MAX_ITEMS)
    return items, parameters.integer("k", k, 1, min(items, MAX_TESTS))


def unexplained(k: int) -> CapacityExceededError:
    return CapacityExceededError(
        f"no set of up to {k:,} items explains these outcomes: more items are present, or more "
        "tests are wrong than the design corrects; use a design with a larger k or more tolerance"
    )
