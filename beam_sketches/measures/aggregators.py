"""An *aggregator* is what a transform computes: a field, a sketch of it, and a question.

Every transform that folds has one or more. Users write measures, which leave the types open.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from beam_sketches.core import algebra
from beam_sketches.core.algebra import AnySketch, Batch
from beam_sketches.core.codecs.columns import Column
from beam_sketches.core.fields import Field
from beam_sketches.core.jit import Ints
from beam_sketches.measures.answering import Query
from beam_sketches.sketches import sums


class GroupedUpdates(NamedTuple):
    items: Batch
    weights: Ints
    groups: Ints | int
    """The number of each update's group, or of the one group that all are in."""


@dataclass(frozen=True)
class Aggregator:
    field: Field | None
    """With none, the element is the item."""

    template: AnySketch
    query: Query | None = None
    """With none, the answer is the sketch."""

    reads_items: ClassVar[bool] = True
    """False if only the weights matter, so that no field is needed."""

    @property
    def state(self) -> tuple[object, ...]:
        """Equal for aggregators that would fill their sketches alike, and so can share one."""
        field = tuple(self.field) if isinstance(self.field, list) else self.field
        return type(self), field, algebra.empty_transit(self.template)

    def encode(self, column: Column) -> Column:
        """The items in the form that ``updates`` takes, or InvalidUpdateError."""
        return algebra.codec_of(self.template).encode(column)

    def restored(self, column: Column) -> Column:
        """Undo what nulls did to a column: pandas turns the integers beside one into floats."""
        return algebra.codec_of(self.template).restored(column)

    def updates(self, encoded: Column, weights: Ints, groups: Ints | int) -> GroupedUpdates:
        return GroupedUpdates(encoded, weights, groups)


class Adding(Aggregator):
    """Its template is a SumSketch, whose updates are the digits of each group's sum."""

    def encode(self, column: Column) -> Column:
        return sums.NUMBERS.encode(column)

    def restored(self, column: Column) -> Column:
        return column

    def updates(self, encoded: Column, weights: Ints, groups: Ints | int) -> GroupedUpdates:
        return GroupedUpdates(*sums.digits_of(encoded, weights, _each(groups, weights)))


class Counting(Adding):
    """Its field may hold anything, and only decides which rows are null."""

    reads_items = False

    def encode(self, column: Column) -> Column:
        return None

    def updates(self, encoded: Column, weights: Ints, groups: Ints | int) -> GroupedUpdates:
        return GroupedUpdates(*sums.counts_of(weights, _each(groups, weights)))


def _each(groups: Ints | int, weights: Ints) -> Ints:
    return np.full(len(weights), groups) if isinstance(groups, int) else groups
