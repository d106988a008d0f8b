"""The questions that a store answers beyond those that the transforms ask."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch
from beam_sketches.core.codecs.values import ValueCodec
from beam_sketches.core.jit import Ints
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.update_lists import UpdateLists, picked
from beam_sketches.measures.questions import UNANSWERED, Question
from beam_sketches.measures.shapes import Shape, item_shape
from beam_sketches.sketches.active_keys.answers import Estimate
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitterSketch, HeavyPrefix
from beam_sketches.sketches.pools import PoolSketch
from beam_sketches.sketches.quantile.ranks import AnyRankSketch, RankSketch
from beam_sketches.sketches.table.sketch import TableDiff, TableSketch

ESTIMATE: Shape = dict.fromkeys(Estimate._fields, "int")


class TotalWeightOf(Question):
    kinds = (LinearSketch,)

    def __call__(self, sketch: AnySketch) -> int:
        return sketch.total_weight

    def shape(self, template: AnySketch) -> Shape:
        return "int"


class KeyCountOf(Question):
    """The number of active keys, with bounds."""

    kinds = (ActiveKeySketch,)

    def __call__(self, sketch: ActiveKeySketch) -> Estimate:
        return sketch.count()

    def shape(self, template: AnySketch) -> Shape:
        return ESTIMATE

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        return [Estimate(size, size, size) for size in lists.sizes().tolist()]


@dataclass(frozen=True)
class RanksOf(Question):
    """The fraction of the weight at or below each value. Empty if no weight is left."""

    values: Sequence[object]
    kinds = (RankSketch,)
    signed = False

    def __call__(self, sketch: AnyRankSketch) -> list[float]:
        return [] if algebra.is_empty(sketch) else list(map(sketch.rank, self.values))

    def shape(self, template: AnySketch) -> Shape:
        return ["float"]

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        if (codec := _plainly_ordered(template)) is None:
            return super()._of_lists(template, lists)
        weights = _weights_up_to(template, lists, [codec.locate(x)[1] for x in self.values])
        rows = zip(weights.tolist(), lists.sums(lists.weights).tolist(), strict=True)
        return [[x / total for x in row] if total else [] for row, total in rows]


@dataclass(frozen=True)
class HistogramOf(Question):
    """The net weight between neighbouring edges."""

    edges: Sequence[object]
    kinds = (RankSketch,)

    def __call__(self, sketch: AnyRankSketch) -> list[int]:
        return sketch.histogram(self.edges)

    def shape(self, template: AnySketch) -> Shape:
        return ["int"]

    def _of_lists(self, template: AnySketch, lists: UpdateLists) -> Sequence[object]:
        if (codec := _plainly_ordered(template)) is None:
            return [UNANSWERED] * len(lists)
        self(template)  # type: ignore[arg-type]  # which checks the edges
        below, at = zip(*map(codec.locate, self.edges), strict=True)
        return list(np.diff(_weights_up_to(template, lists, [*below[:-1], at[-1]])).tolist())


def _plainly_ordered(template: AnySketch) -> ValueCodec | None:
    """The codec, unless some of its values have no order, as times with a zone and without."""
    codec = algebra.codec_of(template)
    return codec if isinstance(codec, ValueCodec) and len(codec.ranges) == 1 else None


def _weights_up_to(template: AnySketch, lists: UpdateLists, limits: Sequence[int]) -> Ints:
    """For each list, a row with the weight of the codes up to each limit."""
    codes: Any = algebra.as_batch(template, picked(lists.items, slice(None)))
    found = np.zeros((len(lists), len(limits)), dtype=np.int64)
    for place, limit in enumerate(limits):
        if limit >= 0:
            found[:, place] = lists.sums(
                lists.weights * (codes <= np.uint64(min(limit, 2**64 - 1)))
            )
    return found


class HeavyPrefixesOf(Question):
    kinds = (HeavyHitterSketch,)
    signed = False

    def __call__(self, sketch: HeavyHitterSketch) -> list[HeavyPrefix]:
        """Each prefix is given as text, since its type depends on its length."""
        return [x._replace(prefix=str(x.prefix)) for x in sketch.heavy_prefixes()]

    def shape(self, template: AnySketch) -> Shape:
        return [{"prefix": "str"} | dict.fromkeys(HeavyPrefix._fields[1:], "int")]


@dataclass(frozen=True)
class PoolItemsOf(Question):
    """``hot_items`` or else ``positives``."""

    hot: bool
    kinds = (PoolSketch,)

    def __call__(self, sketch: PoolSketch) -> list[tuple[int]]:
        return [(item,) for item in (sketch.hot_items() if self.hot else sketch.positives())]

    def shape(self, template: AnySketch) -> Shape:
        return [{"key": item_shape(template)}]


class DifferencesOf(Question):
    """Each key is given as text, since the sketch does not record its columns' types."""

    kinds = (TableSketch,)

    def __call__(self, sketch: TableSketch) -> list[tuple[object, str]]:
        found = zip(TableDiff._fields, sketch.differences(), strict=True)
        return [(str(key), side) for side, keys in found for key in keys]

    def shape(self, template: AnySketch) -> Shape:
        return [{"key": "str", "difference": "str"}]
