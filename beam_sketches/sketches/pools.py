"""PoolSketch: a linear counter for each pool of a group-testing design."""

import dataclasses
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.codecs.values import IntegerValues
from beam_sketches.core.errors import (
    CapacityExceededError,
    EmptySketchError,
    InvalidParameterError,
    brief,
)
from beam_sketches.core.jit import Ints, Words, frozen, kernel, u64
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.repeats import consolidate_codes
from beam_sketches.core.scheme import Scheme
from beam_sketches.grouptesting import Design, stored


@dataclasses.dataclass(frozen=True, kw_only=True)
class PoolScheme(Scheme[Words]):
    design: str

    def validate(self) -> None:
        if not isinstance(self.design, str):
            raise InvalidParameterError(
                f"design must come from beam_sketches.grouptesting, not be {brief(self.design)}"
            )

    @cached_property
    def pooling(self) -> Design:
        return stored.from_text(self.design)

    @cached_property
    def codec(self) -> IntegerValues:
        return IntegerValues.below(self.pooling.n, "use a design with a larger n")

    @cached_property
    def size(self) -> int:
        return self.pooling.num_tests

    def add(self, table: Ints, batch: Words, weights: Ints) -> None:
        add_to_pools(self.pooling, table, batch, weights)


def add_to_pools(design: Design, table: Ints, items: Words, weights: Ints) -> None:
    items, weights = consolidate_codes(items, weights)
    for part, pools in design._pools_in_batches(items):
        _add(table, frozen(pools.astype(np.int64, copy=False)), weights[part])


@kernel
def _add(table: Ints, pools: Ints, weights: Ints) -> None:
    for i in range(len(pools)):
        for j in range(pools.shape[1]):
            if u64(pools[i, j]) < u64(len(table)):  # not NO_POOL
                table[u64(pools[i, j])] += weights[i]


def unsigned(table: Ints) -> Ints:
    """The counters, if they show no negative net weight."""
    if (lowest := int(table.min())) < 0:
        raise EmptySketchError(
            f"a pool has the weight {lowest}, and a negative weight can hide an item; pools need "
            "each delete to have its insert. SparseSketch and ExpanderSketch do not"
        )
    return table


class PoolSketch(LinearSketch[PoolScheme], kind="pools", scheme=PoolScheme):
    """The weight in each pool of a ``design``, over the items 0 to ``design.n - 1``.

    The answers have the design's guarantee, if no net weight is negative. The design carries its
    own seed, and ``seed`` only keeps sketches apart.
    """

    __slots__ = ()

    def __init__(self, design: Design | str, *, seed: int = 0) -> None:
        text = stored.to_text(design) if isinstance(design, Design) else design
        super().__init__(PoolScheme(design=text, seed=parameters.seed(seed)))

    @property
    def design(self) -> Design:
        return self._scheme.pooling

    def positives(self) -> list[int]:
        """The items with a positive weight, in rising order. There may be up to ``design.k``."""
        return self.design.decode(unsigned(self._settled().read()) > 0)

    def hot_items(self) -> list[int]:
        """The items with over ``1 / (design.k + 1)`` of the total weight, in rising order.

        This is Cormode and Muthukrishnan's method. It needs a small tail: all other items together
        may weigh no more than that share. On other input it raises, or may add a cold item.
        """
        state, design = self._settled(), self.design
        try:
            return design.decode(unsigned(state.read()) > state.total // (design.k + 1))
        except CapacityExceededError:
            raise CapacityExceededError(
                f"the items that are not hot weigh over 1/{design.k + 1} of the total together; "
                "ForAllHeavyHitterSketch and HeavyHitterSketch take such data"
            ) from None

    def _shows_negative_weight(self) -> bool:
        return bool(self._settled().read().min() < 0)
