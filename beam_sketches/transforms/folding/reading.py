"""From a buffer of elements, or from a batch, to checked columns."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.columns import (
    Column,
    nulls,
    nulls_within,
    pieces,
    plain,
    select,
    to_list,
)
from beam_sketches.core.codecs.weights import WEIGHTS, Weights, shared_weight
from beam_sketches.core.errors import InvalidUpdateError
from beam_sketches.core.fields import (
    Field,
    RowFunction,
    checked_row,
    getter,
    is_table,
    of_uniform_rows,
)
from beam_sketches.core.jit import Ints
from beam_sketches.core.totals import Templates
from beam_sketches.transforms.folding.elements import InputFormat, pair, unzipped
from beam_sketches.transforms.folding.holding import AnyHolding
from beam_sketches.transforms.folding.labels import Labels
from beam_sketches.transforms.folding.times import EVENT_TIMES

T = TypeVar("T")

_PIECE = 1 << 16
_SPAN = 32


class Fault(NamedTuple):
    position: int
    error: Exception
    micros: int | None
    """The row's own time, if that was read."""


class RowColumns(dict[str, Column]):
    """Columns of one length, from which a row drops out when some step fails on it."""

    def __init__(self, columns: Mapping[str, Column], *, first_fault_only: bool) -> None:
        super().__init__(columns)
        self["position"] = np.arange(len(next(iter(columns.values()))))
        self.faults: list[Fault] = []
        self.nulls = 0
        self._first_only = first_fault_only

    @property
    def count(self) -> int:
        return len(self["position"])

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        self.update({name: select(column, chosen) for name, column in self.items()})

    def derive(self, name: str, source: str, function: RowFunction) -> None:
        """Call the function just once for each row, since it may be the user's."""
        results: list[object] = []
        errors: dict[int, Exception] = {}
        append = results.append
        for value in self[source]:
            try:
                append(function(value))
            except Exception as error:
                errors[len(results)] = error
                append(None)
        self[name] = results
        self._fail(errors)

    def split(self, first: str, second: str, shape: str) -> None:
        """Take apart the pairs in the column "element"."""
        pairs = self["element"]
        if not (set(map(type, pairs)) <= {tuple, list} and set(map(len, pairs)) <= {2}):
            self.derive("element", "element", partial(pair, shape=shape))
            pairs = self["element"]
        self[first], self[second] = (list(map(itemgetter(i), pairs)) for i in (0, 1))

    def pick(self, name: str, field: Field) -> None:
        """A field of the rows in the column "element"."""
        if callable(field):
            self.derive(name, "element", field)
        elif (column := of_uniform_rows(self["element"], field)) is not None:
            self[name] = column
        else:
            self.derive(name, "element", getter(field))

    def encoded(
        self,
        names: Sequence[str],
        encode: Callable[..., T],
        restored: Callable[[Column], Column] | None = None,
    ) -> T:
        """``encode`` of the named columns, less the rows that it refuses."""
        try:
            return encode(*(self[name] for name in names))
        except Exception:
            for name in names:
                if restored is not None and nulls_within(self[name]).any():
                    # A null made floats of the integers beside it. Only the null is at fault.
                    self[name] = restored(to_list(self[name]))
            self._fail(dict(self._refused([self[name] for name in names], encode)))
        return encode(*(self[name] if self.count else [] for name in names))

    def _refused(
        self, columns: list[Column], encode: Callable[..., object]
    ) -> Iterator[tuple[int, Exception]]:
        """Tries a few rows at a time, and one by one only where that fails."""
        for start in range(0, self.count, _SPAN):
            if _error_of(encode, columns, slice(start, start + _SPAN)):
                for row in range(start, min(start + _SPAN, self.count)):
                    if error := _error_of(encode, columns, slice(row, row + 1)):
                        yield row, error
                        if self._first_only:
                            return

    def _fail(self, errors: Mapping[int, Exception]) -> None:
        for row, error in errors.items():
            micros = int(self["micros"][row]) if "micros" in self else None
            self.faults.append(Fault(int(self["position"][row]), error, micros))
        if errors:
            chosen = np.full(self.count, not self._first_only)
            chosen[list(errors)] = False
            self.keep(chosen)


class Checked(NamedTuple):
    """The good rows of some RowColumns."""

    keys: Labels
    times: Ints | None
    items: object
    """As the holding has encoded them."""
    weights: Ints


class BatchColumns(NamedTuple):
    pieces: list[RowColumns]
    """Short enough to stay in cache."""

    row: Callable[[int], object]
    """From a position in the batch to that entry, as it would look as an element of its own."""


def of_elements(form: InputFormat, elements: list[object], *, first_fault_only: bool) -> RowColumns:
    columns = RowColumns({"element": elements}, first_fault_only=first_fault_only)
    if form.paired:
        columns.split("key", "element", "(key, element)")
    if form.weighted_rows:
        columns.split("element", "weight", "(row, weight)")
    if not form.items and not form.fields:  # a bare Count would take a table for one row
        samples = dict(zip(map(type, columns["element"]), columns["element"], strict=True))
        if any(map(is_table, samples.values())):
            columns.derive("element", "element", checked_row)
    _take_apart(form, columns, form.fields)
    return columns


def _take_apart(form: InputFormat, columns: RowColumns, fields: Mapping[str, Field]) -> None:
    """Replace the column "element" with those that are read from it."""
    for name, field in fields.items():
        columns.pick(name, field)
        if name == "time":  # first, so that the dead letter of a later fault has the row's time
            _read_times(columns)
    if form.weighted:
        columns.split("item", "weight", "(item, weight)")
    elements = columns.pop("element")
    if form.items == ["item"]:
        columns.setdefault("item", elements)


def of_batch(
    form: InputFormat, batch: object, template: Templates, *, first_fault_only: bool
) -> BatchColumns:
    """Raises if the batch is malformed as a whole."""
    batch, weights = unzipped(batch) if form.weighted_rows else (batch, None)
    found = form.columns(batch, template) | ({} if weights is None else {"weight": weights})
    first = next(x for x in ("element", *form.items, "key", "time", "row") if x in found)
    cut = {first: list(pieces(found.pop(first), "items", _PIECE))}
    count = sum(map(len, cut[first]))
    for name, column in found.items():
        if name == "weight" and (shared := shared_weight(column)) is not None:
            column = np.broadcast_to(shared, count)
        role = name.partition(" ")[0]
        cut[name] = list(pieces(column, f"{role}s", _PIECE))
        if (given := sum(map(len, cut[name]))) != count:
            raise InvalidUpdateError(
                f"the batch has {count} items but {given} {role}s; give one {role} for each item"
            )
    result = []
    for index, piece in enumerate(zip(*cut.values(), strict=True)):
        columns = RowColumns(dict(zip(cut, piece, strict=True)), first_fault_only=first_fault_only)
        columns["position"] += index * _PIECE
        if "element" in cut:
            _take_apart(form, columns, {x: y for x, y in form.fields.items() if not callable(y)})
        result.append(columns)
    return BatchColumns(result, partial(_row_of, form, batch, cut))


def _row_of(form: InputFormat, batch: object, cut: Mapping[str, list[Column]], at: int) -> object:
    def entry(name: str) -> object:
        index, place = divmod(at, _PIECE)
        return to_list(plain(cut[name][index][place : place + 1]))[0]

    row = (
        entry("element") if "element" in cut else None if form.weighted else form.row_of(batch, at)
    )
    if row is not None or "element" in cut:
        return (row, entry("weight")) if form.weighted_rows else row
    items = tuple(map(entry, form.items))
    if not form.weighted and not form.fields:
        return items[0]
    return *items, entry("weight") if "weight" in cut else 1


def checked(form: InputFormat, columns: RowColumns, held: AnyHolding, key: Hashable) -> Checked:
    """``key`` is that of all the rows, unless there is a column of keys."""
    if "time" in columns:
        _read_times(columns)
    if form.skip_nulls:
        _skip_nulls(form, columns, held)
    keys = Labels.same(key)
    if "key" in columns:
        spell = group_keys.canonical if form.paired else group_keys.of_field
        keys = columns.encoded(["key"], lambda x: held.checked_keys(Labels.of_keys(x, spell)))
        columns["key"] = keys.codes if keys.codes is not None else np.zeros(columns.count, np.int64)
    labelled = columns.count
    if "weight" in columns:
        columns["weight"] = columns.encoded(["weight"], WEIGHTS.encode).values
    items = columns.encoded(form.items, held.encode, held.restored if form.batched else None)
    if "key" in columns and columns.count < labelled:
        keys = keys.of_rows(columns["key"])
    weights = columns["weight"] if "weight" in columns else Weights.ones(columns.count).values
    return Checked(keys, columns.get("micros"), items, weights)


def _skip_nulls(form: InputFormat, columns: RowColumns, held: AnyHolding) -> None:
    """Drop the rows with a null weight, or a null item if they have just the one."""
    null = nulls(columns["weight"]) if "weight" in columns else np.zeros(columns.count, np.bool_)
    if "item" in columns:
        several = isinstance(form.value, tuple | list)
        null = null | (nulls_within if several else nulls)(columns["item"])
    columns.nulls = int(np.count_nonzero(null))
    columns.keep(~null)
    if form.batched and "item" in columns:
        columns["item"] = held.restored(columns["item"])


def _read_times(columns: RowColumns) -> None:
    columns["micros"] = columns.encoded(["time"], EVENT_TIMES.encode)
    del columns["time"]


def _error_of(
    encode: Callable[..., object], columns: list[Column], rows: slice
) -> Exception | None:
    try:
        encode(*(plain(column[rows]) for column in columns))
    except InvalidUpdateError as error:  # its position is in this slice, and would mislead
        return InvalidUpdateError(error.problem).with_traceback(error.__traceback__)
    except Exception as error:
        return error
    return None
