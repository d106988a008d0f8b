"""TableSketch: the keys whose rows differ between two tables, from a sketch of each."""

import dataclasses
import json
import struct
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from beam_sketches.core import algebra, parameters
from beam_sketches.core.codecs.codec import Item
from beam_sketches.core.codecs.columns import Column, is_instance
from beam_sketches.core.codecs.keys import MAX_KEY_BYTES
from beam_sketches.core.codecs.weights import WEIGHTS
from beam_sketches.core.conversion import TableLayout, table_layout
from beam_sketches.core.errors import (
    CapacityExceededError,
    CorruptSketchError,
    InvalidParameterError,
    brief,
)
from beam_sketches.core.hashing import salts
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.linear import LinearSketch
from beam_sketches.sketches.distinct import DistinctSketch
from beam_sketches.sketches.sparse.scheme import MAX_CAPACITY, SparseScheme, sparse_layout
from beam_sketches.sketches.sparse.sizing import shape_for
from beam_sketches.sketches.sparse.sketch import SparseSketch
from beam_sketches.sketches.table.codec import HASH_BYTES, KEY_TYPES, RowCodec
from beam_sketches.sketches.table.forms import order_of

ColumnChoice = str | Sequence[str]

LEFT, RIGHT = 1, 2
MAX_DIFFERENCES = 250_000
"""By default, a comparison that sizes itself lists no more than about this many."""

_NAME_FIELDS = ("key", "columns", "ignore", "parse_text")


class TableDiff(NamedTuple):
    """Sorted lists of keys. A key of several columns is a tuple."""

    only_left: list[Item]
    only_right: list[Item]
    changed: list[Item]

    def __bool__(self) -> bool:
        """Whether the tables differ."""
        return any(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableScheme(SparseScheme):
    """A sparse table of entries. Lists of names are stored as JSON, since they can be long."""

    key: str
    columns: str
    ignore: str
    parse_text: str

    shape_fields = (*SparseScheme.shape_fields, "key_type")

    def validate(self) -> None:
        super().validate()
        parameters.integer("max_key_bytes", self.max_key_bytes, 1, MAX_KEY_BYTES)
        if self.key_type not in KEY_TYPES:
            raise InvalidParameterError(f"key_type must be one of {', '.join(KEY_TYPES)}")
        for field, names in self.names.items():
            if names is not None or field != "columns":
                _names(field, names)
        if not self.names["key"]:
            raise InvalidParameterError("key must name at least one column")

    @cached_property
    def names(self) -> dict[str, Any]:
        return {field: json.loads(getattr(self, field)) for field in _NAME_FIELDS}

    @cached_property
    def codec(self) -> RowCodec:
        key, columns, ignore, parse = self.names.values()
        salt = salts(self.seed, "table", 1)[0]
        return RowCodec(key, columns, ignore, set(parse), self.max_key_bytes, salt)

    @property
    def arguments(self) -> dict[str, Any]:
        return super().arguments | {x: json.loads(getattr(self, x)) for x in _NAME_FIELDS}


class TableSketch(LinearSketch[TableScheme], kind="table", scheme=TableScheme):
    """One side of a comparison of tables: ``(left - right).differences()`` is the answer.

    Items are rows (dicts, Rows, named tuples, dataclasses); ``update_many`` also takes an Arrow
    table or a DataFrame, and is far faster than ``update``. ``key`` names the columns that identify
    a row. The others are compared: those in ``columns``, which every row must then have, or else
    all but those in ``ignore``. In the ``parse_text`` columns, text counts as the number, Boolean
    or time that it spells, as a CSV file needs.

    For each pair of tables with at most ``capacity`` differences, the answer is found except with
    ``failure_probability`` over the seed (proved for ideal hashes). On any tables it is right or an
    error, short of a 64-bit hash collision.
    """

    __slots__ = ()

    def __init__(
        self,
        key: ColumnChoice,
        *,
        capacity: int = 1000,
        columns: ColumnChoice | None = None,
        ignore: ColumnChoice = (),
        parse_text: ColumnChoice = (),
        max_key_bytes: int = 1024,
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        capacity = parameters.integer("capacity", capacity, 1, MAX_CAPACITY // 2)
        failure_probability = parameters.failure_probability(failure_probability)
        rows, width = shape_for(2 * capacity, failure_probability)  # a changed row is two entries
        key, ignored = _names("key", key), set(_names("ignore", ignore))
        if both := ignored.intersection(key):
            raise InvalidParameterError(f"the key column {min(both)!r} cannot be ignored")
        if columns is not None:
            columns, ignored = sorted(set(_names("columns", columns)) - ignored - set(key)), set()
        super().__init__(
            TableScheme(
                key=json.dumps(key),
                columns=json.dumps(columns),
                ignore=json.dumps(sorted(ignored)),
                parse_text=json.dumps(sorted(_names("parse_text", parse_text))),
                capacity=capacity,
                key_type=RowCodec.name,
                max_key_bytes=parameters.integer("max_key_bytes", max_key_bytes, 1, MAX_KEY_BYTES),
                failure_probability=failure_probability,
                seed=parameters.seed(seed),
                rows=rows,
                width=width,
            )
        )

    def update(self, item: object, weight: int = 1) -> None:
        self.update_many([item], [WEIGHTS.check(weight)])

    def update_many(
        self, items: Iterable[object], weights: Iterable[object] | int | None = None
    ) -> None:
        super().update_many(as_rows(items), weights)

    def differences(self) -> TableDiff:
        """The keys of the rows that are left over, taking positive weights as the left side.

        Equal rows cancel one for one, without a trace. So if a key repeats and one side has all its
        rows and more, the key is listed as only on that side. Raises CapacityExceededError.
        """
        return unmatched_in(self).answer()


@table_layout.register
def _layout(scheme: TableScheme, key_bytes: int) -> TableLayout:
    """The key_type is fixed too, or converting would hide the rules that files were read by."""
    return TableLayout(sparse_layout(scheme, key_bytes).blocks, (*_NAME_FIELDS, "key_type"))


def row_codec(sketch: TableSketch) -> RowCodec:
    return cast(RowCodec, algebra.codec_of(sketch))


def unmatched_in(difference: TableSketch) -> "Unmatched":
    """Decodes the left side's sketch minus the right's. Raises CapacityExceededError."""
    try:
        weights = algebra.viewed_as(SparseSketch, difference).recover()
    except CapacityExceededError as error:
        overflow = CapacityExceededError(
            f"about {error.estimated_keys or 0:,} rows have no equal on the other side, too "
            f"many for a capacity of {difference.parameters['capacity']:,}; sketch both sides "
            f"with a capacity of {capacity_for(error.estimated_keys or 0):,}"
        )
        overflow.estimated_keys = error.estimated_keys
        raise overflow from None
    return Unmatched(row_codec(difference), weights)


class Unmatched:
    """The keys of the rows that did not cancel, and the sides that each is known to be on."""

    def __init__(self, codec: RowCodec, weights: dict[bytes, int]) -> None:
        self.codec, self.weights = codec, weights
        sides: dict[bytes, int] = {}
        for entry, weight in weights.items():
            blank = entry[:-HASH_BYTES] + bytes(HASH_BYTES)
            sides[blank] = sides.get(blank, 0) | (LEFT if weight > 0 else RIGHT)
        self._entries = list(sides)
        self._hashes = codec.key_hashes(Keys.of_strings(self._entries))
        self._sides = np.fromiter(sides.values(), dtype=np.uint8, count=len(sides))

    def hashes(self) -> Words:
        """The sorted hashes of all the keys."""
        return np.sort(self._hashes)

    def unseen(self, side: int) -> Words:
        """The sorted hashes of the keys that have no unmatched row on this side.

        Such a key can still be there, in rows that cancelled. Only another read can tell.
        """
        return np.sort(self._hashes[self._sides & side == 0])

    def answer(self, seen: Collection[int] = ()) -> TableDiff:
        """The differences. ``seen`` has the ``unseen`` hashes that another read did find."""
        found = TableDiff([], [], [])
        for side, _, key in self.listed(seen):
            found[side - 1].append(key)
        return found

    def listed(self, seen: Collection[int]) -> list[tuple[int, int, Item]]:
        """``(sides, hash, key)`` for each key, sorted by key. ``sides`` is LEFT, RIGHT or both."""
        shared = np.isin(self._hashes, np.fromiter(seen, dtype=np.uint64, count=len(seen)))
        sides = np.where(shared, LEFT | RIGHT, self._sides).tolist()
        try:
            keys = list(map(self.codec.key_of, self._entries))
        except (ValueError, ArithmeticError, IndexError, struct.error) as error:
            raise CorruptSketchError("the counters hold an invalid key") from error
        rows = zip(sides, self._hashes.tolist(), keys, strict=True)
        return sorted(rows, key=lambda row: order_of(row[2]))


def among(hashes: Words, wanted: Words) -> list[int]:
    """Those of the hashes that are in the sorted array ``wanted``."""
    return list(set(hashes[places_among(hashes, wanted)].tolist()))


def places_among(hashes: Words, wanted: Words) -> Ints:
    """Where the hashes are that are in the sorted array ``wanted``."""
    marks = np.zeros(1 << 16, dtype=bool)  # most hashes are ruled out without a search
    marks[wanted.astype(np.uint16)] = True
    places = np.flatnonzero(marks.take(hashes.astype(np.uint16)))
    nearest = wanted[np.minimum(np.searchsorted(wanted, hashes[places]), len(wanted) - 1)]
    found: Ints = places[nearest == hashes[places]]
    return found


def entry_counter(seed: int) -> DistinctSketch:
    """A sketch for the hashes of one side's entries.

    The left one minus the right one estimates how many rows do not cancel.
    """
    return DistinctSketch(0.2, key_type=np.uint64, seed=seed)


def capacity_for(unmatched_rows: int) -> int:
    """A capacity with 50% to spare. One unit holds two rows, as a change leaves two entries."""
    return unmatched_rows * 3 // 4 + 16


def as_rows(rows: Column) -> Column:
    if not is_instance(rows, "pandas", "DataFrame"):
        return rows
    import pyarrow as pa

    try:
        return pa.Table.from_pandas(rows, preserve_index=False)
    except (pa.ArrowException, OverflowError):  # a column mixes types
        return rows.astype(object).where(rows.notna(), None).to_dict("records")


def _names(role: str, names: ColumnChoice) -> list[str]:
    names = [names] if isinstance(names, str) else names
    ordered = isinstance(names, list | tuple) or (role != "key" and isinstance(names, Collection))
    if not ordered or not all(isinstance(name, str) for name in names):
        raise InvalidParameterError(f"{role} must be a name or a list of names, not {brief(names)}")
    if len(set(names)) < len(names):
        raise InvalidParameterError(f"{role} names a column twice: {brief(names)}")
    return list(names)
