"""What a codec does: validate a column and turn it into the arrays that kernels read.

There are two paths. The fast one, ``encode_clean``, takes a whole column that is *clean*: plainly
of the right type and range. Any other column goes through ``check``, an entry at a time, which says
what is wrong or gives a clean form of the entry.
"""

import numbers
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from beam_sketches.core.codecs.columns import Column, is_null, nulls_within, to_list
from beam_sketches.core.errors import InvalidUpdateError, brief

Batch = TypeVar("Batch")
Item: TypeAlias = Any
"""A key or a value, of the type that the sketch's parameters choose at run time."""

_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}(?:==|[A-Za-z0-9+/][A-Za-z0-9+/=])")
_NUMERAL = re.compile(r"[-+]?\d+")


class CheckedCode(int):
    """What ``check`` returns for a time or a duration: the integer that stands for it.

    It has a class of its own, so that a user's int is not mistaken for one.
    """


class Encoder(ABC, Generic[Batch]):
    """Validates entries. Subclasses give the rule for one entry and a fast path for a column."""

    @abstractmethod
    def check(self, item: object) -> object:
        """The item in a form that ``encode_clean`` takes in a list, or InvalidUpdateError."""

    @abstractmethod
    def encode_clean(self, column: Column) -> Batch | None:
        """The encoded column, or None if its entries must be checked one at a time."""

    def encode(self, column: Column, first_position: int = 0) -> Batch:
        """The encoded column, which may share its memory, or InvalidUpdateError."""
        batch = self.encode_clean(column)
        if batch is None:
            batch = self.encode_clean(self.checked(column, first_position))
            assert batch is not None
        return batch

    def checked(self, column: Column, first_position: int = 0) -> list[object]:
        """``check`` of each entry. An error has the entry's position."""
        checked = []
        for position, item in enumerate(to_list(column), first_position):
            try:
                checked.append(self.check(item))
            except InvalidUpdateError as error:
                fault = InvalidUpdateError(error.problem, position)
                raise self.null_behind(item, [column], first_position) or fault from None
        return checked

    def restored(self, column: Column) -> Column:
        """Undo what nulls did to a column: pandas turns the integers beside one into floats."""
        return column

    def null_behind(
        self, refused: object, columns: Iterable[Column], position: int
    ) -> InvalidUpdateError | None:
        """A better error for a ``refused`` item that is a float only because its column has a null.

        pandas turns a column of integers into floats when one is missing. The first float is then
        refused, although the fault is the null. This returns the error for the first such null in
        ``columns``, whose entries are numbered from ``position``, or None if the item itself is
        bad.
        """
        if self._problem(refused) is None:
            for column in columns:
                for place in np.flatnonzero(nulls_within(column)).tolist():
                    if problem := self._problem(to_list(column[place : place + 1])[0]):
                        return InvalidUpdateError(problem, position + place)
                position += len(column)
        return None

    def _problem(self, item: object) -> str | None:
        """Why the item is refused even after ``restored``, or None if it is not."""
        try:
            self.check(self.restored([item])[0])
        except InvalidUpdateError as error:
            return error.problem
        return None


class Codec(Encoder[Batch]):
    """The encoder of one key or value type."""

    name: str
    """The type's name in stored sketches."""

    quick: tuple[type | None, Any, Any] = (None, 0, 0)
    """``(type, low, high)``: an item of exactly that type within the bounds needs no ``check``.

    For str, the bounds are on the length and hold for ASCII only.
    """

    def encode_checked(self, items: list[Item]) -> Batch:
        """``encode``, for items that are ``quick`` or came from ``check``."""
        return self.encode(items)

    @abstractmethod
    def pack(self, batch: Batch) -> tuple[bytes, bytes]:
        """A private copy as ``(data, lengths)``. Packed batches concatenate part by part."""

    @abstractmethod
    def unpack(self, data: bytes, lengths: bytes) -> Batch:
        """The inverse of ``pack``. ValueError if no batch packs to these bytes."""


def wrong_type(item: object, role: str, expected: str, advice: str) -> InvalidUpdateError:
    if is_null(item):
        return InvalidUpdateError(f"the {role} is missing ({item!r}); drop or fill such entries")
    if role == "value" and expected in ("int", "a number") and _is_encoded_decimal(item):
        advice = (
            "if it is a decimal that Debezium sent as base64, pass decode=True to FromDebezium "
            "(it needs the schema envelope), or set decimal.handling.mode=double in the "
            f"connector; otherwise {advice}"
        )
    return InvalidUpdateError(
        f"the {role} {brief(item)} has type {type(item).__name__}, not {expected}; {advice}"
    )


def _is_encoded_decimal(item: object) -> bool:
    if isinstance(item, str):
        return bool(_BASE64.fullmatch(item)) and not _NUMERAL.fullmatch(item)
    return isinstance(item, dict) and item.keys() == {"scale", "value"}


def check_integer(item: object, role: str, low: int, high: int, advice: str) -> int:
    if not isinstance(item, numbers.Integral) or isinstance(item, bool | np.timedelta64):
        raise wrong_type(item, role, "int", f"convert it, or {advice}")
    number = int(item)
    if not low <= number <= high:
        raise InvalidUpdateError(
            f"the {role} {brief(number)} is outside the range {low} to {high}; {advice}"
        )
    return number


def packed(numbers: Sequence[object], code: str) -> NDArray[Any]:
    """The list as an array of a ``struct`` type. NumPy takes three times as long over it."""
    return np.frombuffer(struct.Struct(f"={len(numbers)}{code}").pack(*numbers), dtype=code)


def clean_integers(column: Column, low: int, high: int) -> NDArray[np.integer] | None:
    """The column as an integer array if it plainly holds integers from ``low`` to ``high``."""
    if isinstance(column, list):
        if not set(map(type, column)) <= {int}:
            return None
        try:
            column = packed(column, "q" if low < 0 else "Q")
        except struct.error:
            return None
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "iu":
        return None
    bits = 8 * column.itemsize
    least = -(1 << (bits - 1)) if column.dtype.kind == "i" else 0
    if len(column) and (
        (least < low and int(column.min()) < low)
        or (least + (1 << bits) - 1 > high and int(column.max()) > high)
    ):
        return None
    return column
