"""From a buffer of elements, or from a batch, to checked columns."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core import group_keys
from beam_sketches.core.algebra import AnySketch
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
from beam_sketches.core.fields import Field, RowFunction, getter, of_uniform_rows
from beam_sketches.core.jit import Ints
from beam_sketches.transforms.folding.elements import Layout, pair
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


class Columns(dict[str, Column]):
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
        self[first], self[second] = [x[0] for x in pairs], [x[1] for x in pairs]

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
        name: str,
        encode: Callable[[Column], T],
        restored: Callable[[Column], Column] | None = None,
    ) -> T:
        """``encode`` of a column, less the rows that it refuses."""
        try:
            return encode(self[name])
        except Exception:
            if restored is not None and nulls_within(self[name]).any():  # blame only the nulls
                self[name] = restored(to_list(self[name]))
            self._fail(dict(self._refused(self[name], encode)))
        return encode(self[name] if self.count else [])

    def _refused(
        self, column: Column, encode: Callable[[Column], object]
    ) -> Iterator[tuple[int, Exception]]:
        for start in range(0, len(column), _SPAN):
            if _error_of(encode, column[start : start + _SPAN]):
                for row in range(start, min(start + _SPAN, len(column))):
                    if error := _error_of(encode, column[row : row + 1]):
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
    """The good rows of some Columns."""

    keys: Labels
    times: Ints | None
    items: object
    """As the holding has encoded them."""
    weights: Ints


def of_elements(layout: Layout, elements: list[object], *, first_fault_only: bool) -> Columns:
    columns = Columns({"element": elements}, first_fault_only=first_fault_only)
    if layout.paired:
        columns.split("key", "element", "(key, element)")
    if layout.time is not None:
        columns.pick("time", layout.time)
        _read_times(columns)
    for name, field in (("item", layout.value), ("weight", layout.weight)):
        if field is not None:
            columns.pick(name, field)
    if layout.group_by is not None:
        columns.pick("key", layout.group_by)
    if layout.weighted:
        columns.split("item", "weight", "(item, weight)")
    columns.setdefault("item", columns.pop("element"))
    return columns


def of_batch(
    layout: Layout, batch: object, template: AnySketch, *, first_fault_only: bool
) -> list[Columns]:
    """The batch in pieces that stay in cache. Raises if it is malformed as a whole."""
    found = layout.columns(batch, template)
    cut = {"item": list(pieces(found.pop("item"), "items", _PIECE))}
    count = sum(map(len, cut["item"]))
    for name, column in found.items():
        if name == "weight" and (shared := shared_weight(column)) is not None:
            column = np.broadcast_to(shared, count)
        cut[name] = list(pieces(column, f"{name}s", _PIECE))
        if (given := sum(map(len, cut[name]))) != count:
            raise InvalidUpdateError(
                f"the batch has {count} items but {given} {name}s; give one {name} for each item"
            )
    result = []
    for index, piece in enumerate(zip(*cut.values(), strict=True)):
        columns = Columns(dict(zip(cut, piece, strict=True)), first_fault_only=first_fault_only)
        columns["position"] += index * _PIECE
        result.append(columns)
    return result


def checked(layout: Layout, columns: Columns, held: AnyHolding, key: Hashable) -> Checked:
    """``key`` is that of all the rows, unless there is a column of keys."""
    if "time" in columns:
        _read_times(columns)
    if layout.skip_nulls:
        null = (nulls_within if layout.several_values else nulls)(columns["item"])
        if "weight" in columns:
            null = null | nulls(columns["weight"])
        columns.nulls = int(np.count_nonzero(null))
        columns.keep(~null)
        if layout.batched:
            columns["item"] = held.restored(columns["item"])
    keys = Labels.same(key)
    if "key" in columns:
        spell = group_keys.canonical if layout.paired else group_keys.of_field
        keys = columns.encoded("key", partial(Labels.of_keys, spell=spell))
        columns["key"] = keys.codes if keys.codes is not None else np.zeros(columns.count, np.int64)
    labelled = columns.count
    if "weight" in columns:
        columns["weight"] = columns.encoded("weight", WEIGHTS.encode).values
    items = columns.encoded("item", held.encode, held.restored if layout.batched else None)
    if "key" in columns and columns.count < labelled:
        keys = keys.of_rows(columns["key"])
    weights = columns["weight"] if "weight" in columns else Weights.ones(columns.count).values
    return Checked(keys, columns.get("micros"), items, weights)


def _read_times(columns: Columns) -> None:
    columns["micros"] = columns.encoded("time", EVENT_TIMES.encode)
    del columns["time"]


def _error_of(encode: Callable[[Column], object], column: Column) -> Exception | None:
    try:
        encode(plain(column))
    except InvalidUpdateError as error:  # its position is in this slice, and would mislead
        return InvalidUpdateError(error.problem).with_traceback(error.__traceback__)
    except Exception as error:
        return error
    return None
