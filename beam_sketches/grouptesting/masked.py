"""Bitmasking: split each pool by the bits of its items, so that an item alone in it is spelled."""

import dataclasses

import numpy as np

from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import NO_POOL, Design, Flags, check_sizes
from beam_sketches.grouptesting.bit_tests import from_bits, to_bits
from beam_sketches.grouptesting.code_design import CodeDesign
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.reed_solomon import smallest_reed_solomon


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bitmasked(Design, name="bitmasked"):
    """Each pool of ``inner`` becomes a test for each bit of a label: a 1, then the item's bits.

    A pool with several items spells their OR. A disjunct design filters that out. For any other,
    the label ends with the number of the item's zero bits (a Berger code): the OR of two items has
    fewer zeros than one of them, while the OR of their counts is no smaller, so it is never a
    label.
    """

    inner: Design

    def _validate(self) -> None:
        if not isinstance(self.inner, Design) or (self.inner.n, self.inner.k) != (self.n, self.k):
            raise InvalidParameterError("inner must be a design with the same n and k")
        promise = self.inner.guarantee
        if promise.extra_items or promise.false_positives or promise.false_negatives:
            raise InvalidParameterError(
                "bitmask needs an exact design, and corrects no wrong tests; give it one without "
                "extra items, false positives or false negatives"
            )

    @property
    def num_tests(self) -> int:
        return self.inner.num_tests * self._label_bits

    @property
    def guarantee(self) -> Guarantee:
        # If an item has no pool to itself, inner fails on the set, or on the set without that item.
        promise = self.inner.guarantee
        sets = self.k + 1 if promise.kind == "for-each" else 1
        failure = min(sets * promise.failure_probability, 1.0)
        return dataclasses.replace(promise, failure_probability=failure)

    @property
    def _tests_per_item(self) -> int:
        return self.inner._tests_per_item * self._label_bits

    @property
    def _item_bits(self) -> int:
        return (self.n - 1).bit_length()

    @property
    def _count_bits(self) -> int:
        return 0 if isinstance(self.inner, CodeDesign) else self._item_bits.bit_length()

    @property
    def _label_bits(self) -> int:
        return 1 + self._item_bits + self._count_bits

    def _labels(self, items: Words) -> Flags:
        bits = to_bits(items, self._item_bits)
        zeros = to_bits((~bits).sum(axis=1, dtype=np.uint64), self._count_bits)
        return np.hstack([np.ones((len(items), 1), dtype=np.bool_), bits, zeros])

    def _pools(self, items: Words) -> Ints:
        pools = self.inner._pools(items)[:, :, None]
        tests = pools * self._label_bits + np.arange(self._label_bits)
        member = (pools != NO_POOL) & self._labels(items)[:, None, :]
        return np.where(member, tests, NO_POOL).reshape(len(items), self._tests_per_item)

    def _candidates(self, outcomes: Flags) -> Words:
        table = outcomes.reshape(-1, self._label_bits)
        spelled = table[table[:, 0]]
        items = from_bits(spelled[:, 1 : 1 + self._item_bits])
        valid = (self._labels(items) == spelled).all(axis=1) & (items <= self.n - 1)
        return self.inner._passing(np.unique(items[valid]), table[:, 0].copy())


def bitmask(design: Design) -> Design:
    """The design with each pool split by bit tests, which decodes by reading items off its pools.

    This is §5 of Cheraghchi and Ribeiro. It multiplies the tests by 1 + log2(n), and never calls
    the design's own decoder. Beyond the paper, it takes any exact design: unless that is
    ``kautz_singleton`` or ``porat_rothschild``, each pool gets about log2(log2(n)) more tests that
    show whether it holds one item. The guarantee is the design's, but that the failure probability
    of a for-each design is multiplied by k + 1. A design that returns extra items or corrects wrong
    tests is refused.
    """
    if not isinstance(design, Design):
        raise InvalidParameterError(f"bitmask takes a design, not {brief(design)}")
    return Bitmasked(n=design.n, k=design.k, inner=design)


def bitmasked_disjunct(n: int, k: int) -> Design:
    """An explicit k-disjunct design with the simplest decoder, at log2(n) times the tests.

    It is Theorem 19 of Cheraghchi and Ribeiro, on the Kautz-Singleton design so that n may be
    large. ``bitmask(porat_rothschild(n, k))`` is the theorem as they state it.
    """
    return bitmask(smallest_reed_solomon(*check_sizes(n, k)))
