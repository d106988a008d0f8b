"""What a fold holds for a Summary: lists of updates for each of its sketches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.codecs.codec import packed
from beam_sketches.core.codecs.columns import Column, nulls, nulls_within, select
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.fields import Field
from beam_sketches.core.group_keys import of_field, restored
from beam_sketches.core.jit import Ints
from beam_sketches.core.totals import tuple_partial
from beam_sketches.measures.aggregators import Aggregator
from beam_sketches.measures.summary import Summary
from beam_sketches.transforms.failures import counter
from beam_sketches.transforms.folding.holding import Holding
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.folding.lists import GroupLists
from beam_sketches.transforms.summarizing.rows import RowFormat


class _Present(NamedTuple):
    """A field's values, without the nulls."""

    values: Column
    rows: NDArray[np.bool_] | None
    """Which rows these are of; None if of all."""


def fields_of(summary: Summary) -> list[Field]:
    """Each field that the measures read, once."""
    return list(dict.fromkeys(x.field for x in summary.aggregators if x.field is not None))


class SummaryUpdates(Holding[list[_Present], bytes]):
    def __init__(self, summary: Summary, rows: RowFormat, *, batched: bool) -> None:
        super().__init__()
        self._aggregators, self._fields = summary.aggregators, fields_of(summary)
        self._lists = list(map(GroupLists, summary.templates))
        self._rows, self._batched = rows, batched

    def checked_keys(self, keys: Labels) -> Labels:
        """With the types of the output's fields, so that no two rows show the same group."""
        if self._rows.keeps(keys.values):
            return keys
        typed = (self._rows.typed_key(restored(key)) for key in keys.values)
        return Labels(keys.codes, list(map(of_field, typed)))

    def encode(self, *columns: Column) -> list[_Present]:
        present = dict(zip(self._fields, map(_present, self._fields, columns), strict=True))
        return [
            _Present(None, None) if x.field is None else self._encoded(x, present[x.field])
            for x in self._aggregators
        ]

    def _encoded(self, aggregator: Aggregator, present: _Present) -> _Present:
        values = aggregator.restored(present.values) if self._batched else present.values
        try:
            return _Present(aggregator.encode(values), present.rows)
        except InvalidUpdateError as error:
            name = getattr(aggregator.field, "__name__", aggregator.field)
            raise InvalidUpdateError(f"in the field {name!r}, {error.problem}") from None

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(lists.nbytes for lists in self._lists)

    def _add(self, groups: Ints | int, items: list[_Present], weights: Ints) -> None:
        left_out: dict[Field | None, int] = {}
        for aggregator, lists, (values, rows) in zip(
            self._aggregators, self._lists, items, strict=True
        ):
            theirs = weights if rows is None else weights[rows]
            owners = groups if rows is None or isinstance(groups, int) else groups[rows]
            left_out[aggregator.field] = len(weights) - len(theirs)
            if len(theirs):
                lists.add(*aggregator.updates(values, theirs, owners), len(self))
        if null_values := sum(left_out.values()):
            counter("null_values").inc(null_values)

    def shrink(self) -> None:
        for lists in self._lists:
            lists.shrink(len(self))

    def _partials(self) -> tuple[list[int], list[bytes]]:
        each = [lists.partials(len(self)) for lists in self._lists]
        return list(range(len(self))), list(map(tuple_partial, zip(*each, strict=True)))


def _present(field: Field, column: Column) -> _Present:
    if isinstance(column, list) and set(map(type, column)) == {float}:
        column = packed(column, "d")  # once, and not for each measure
    null = (nulls_within if isinstance(field, tuple) else nulls)(column)
    return _Present(select(column, ~null), ~null) if null.any() else _Present(column, None)
