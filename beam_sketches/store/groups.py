"""Add the rows that a request picks to the sums of its groups."""

import json
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from beam_sketches.core import algebra, group_keys
from beam_sketches.core.codecs.key_order import sort_key
from beam_sketches.core.errors import IncompatibleSketchError, InvalidParameterError, brief
from beam_sketches.core.jit import Ints
from beam_sketches.core.totals import Total
from beam_sketches.store import arrays
from beam_sketches.store.request import Picked, Request, keys_at
from beam_sketches.store.rowsets import RowSet
from beam_sketches.store.sums import GroupSums

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass
class Group:
    number: int

    key: tuple[Hashable, ...]
    """Its values in the fields of ``by``."""

    start: int
    end: int
    """Its bucket; or with no buckets, the span of its rows."""


class Groups:
    """The groups of a request, and the sums of ``column`` in each; with None, of every column."""

    def __init__(self, request: Request, column: str | None) -> None:
        self._request, self._column = request, column
        self._groups: dict[Hashable, Group] = {}
        self._rows = np.zeros(0, dtype=np.int64)
        self._cells: dict[str, Ints] = {}
        self.sums: dict[str, GroupSums] = {}
        self.measures: list[str] = []
        self.fields: list[pa.Table] = []
        """Tables with no rows, which have the types of the fields of ``by``."""

    def describe(self, source: RowSet) -> list[str]:
        """Note what the rows hold, and return the names of the columns to add."""
        self._request.check_fields(source.labels)
        self.fields.append(source.labels.select(self._request.by).schema.empty_table())
        self.measures += [text for text in source.measures if text not in self.measures]
        for name in source.sketch_names:
            self.sums.setdefault(name, GroupSums())
        return [name for name in source.sketch_names if self._column in (None, name)]

    def learn_templates(self, source: RowSet) -> None:
        """Note the kinds of the rows' sketches, but add nothing to any group."""
        for name, template in source.templates().items():
            self.sums[name].templates.setdefault(algebra.empty_transit(template), template)

    def add(self, picked: Picked) -> None:
        names = self.describe(picked.source)
        numbers = self._numbers(picked)
        self._rows = _counted(self._rows, numbers)
        for span, cells in picked.source.cells(picked.rows, names) if names else ():
            for name in names:
                column, groups = cells[name], numbers[span]
                self.sums[name].add_column(column, groups)
                if column.null_count:
                    groups = groups[column.is_valid().to_numpy()]
                self._cells[name] = _counted(self._cells.get(name, groups[:0]), groups)

    def _numbers(self, picked: Picked) -> Ints:
        """The number of each picked row's group."""
        request, labels = self._request, picked.source.labels
        codes = arrays.codes(labels, request.by)[picked.rows]
        for times in (picked.starts, picked.ends)[: request.has_buckets + request.each_window]:
            codes = arrays.renumbered((codes << 32) + arrays.renumbered(times)[0])[0]
        codes, places = arrays.renumbered(codes)
        starts, ends = picked.starts[places], picked.ends[places]
        np.minimum.at(starts, codes, picked.starts)
        np.maximum.at(ends, codes, picked.ends)
        keys, numbers = keys_at(labels, request.by, picked.rows[places]), []
        for key, start, end in zip(keys, starts.tolist(), ends.tolist(), strict=True):
            name = tuple(map(group_keys.of_field, key)), request.has_buckets and (start, end)
            if (group := self._groups.get(name)) is None:
                group = self._groups[name] = Group(len(self._groups), key, start, end)
            group.start, group.end = min(group.start, start), max(group.end, end)
            numbers.append(group.number)
        return np.array(numbers, dtype=np.int64)[codes]

    def in_order(self) -> list[Group]:
        """By key, and then by time."""
        return sorted(self._groups.values(), key=lambda x: (sort_key(x.key), x.start, x.end))

    def total(self, name: str, group: Group) -> Total:
        """Raises if the group's cells cannot be added, or some of its rows have none."""
        total = self.sums[name].total(group.number) if name in self.sums else None
        if total is None or self._cells[name][group.number] < self._rows[group.number]:
            raise IncompatibleSketchError(
                f"some of the group's rows have no {name!r}; select only the shards and times "
                "that have this measure"
            )
        return total

    def check_column(self, name: str) -> None:
        if self.sums and name not in self.sums:
            raise InvalidParameterError(
                f"the store has no column of sketches {brief(name)}, only {list(self.sums)}"
            )


def joined_measures(texts: Iterable[str]) -> str:
    """One JSON for all the measures. Where the rows ask different quantiles, say, the last wins."""
    found: dict[str, dict[str, object]] = {}
    for text in texts:
        for name, config in json.loads(text).items():
            if (before := found.get(name, config).get("type")) != config.get("type"):
                raise IncompatibleSketchError(
                    f"the measure {name!r} is a {before} in some rows and a {config.get('type')} "
                    "in others; select the shards and times of one of them"
                )
            found[name] = config
    return json.dumps(found, separators=(",", ":"))


def _counted(counts: Ints, numbers: Ints | Sequence[int]) -> Ints:
    """``counts``, with one more for each of the numbers."""
    found = np.bincount(numbers, minlength=len(counts))
    found[: len(counts)] += counts
    return found
