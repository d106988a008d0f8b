"""A scheme is the linear map behind a sketch: its parameters, and how updates reach counters."""

import dataclasses
from abc import ABC, abstractmethod
from bisect import bisect_left
from functools import cached_property
from typing import Any, ClassVar, Generic

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Batch, Codec
from beam_sketches.core.codecs.key_types import key_codec
from beam_sketches.core.codecs.keys import KeyCodec
from beam_sketches.core.errors import InvalidParameterError
from beam_sketches.core.jit import Ints
from beam_sketches.core.key_batch import Keys

MAX_COUNTERS = 1 << 29


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scheme(ABC, Generic[Batch]):
    """Immutable, and shared by all the sketches that can be added to one another.

    The fields are what a stored sketch records: the user's parameters, and the shape that sizing
    chose for them. A loaded sketch takes its shape from the record and never sizes again, so
    ``validate`` must refuse any field that would send a kernel out of bounds.
    """

    seed: int

    shape_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that sizing chose. The rest are the user's."""

    def __post_init__(self) -> None:
        parameters.seed(self.seed)
        self.validate()
        _ = self.codec  # which checks the type
        if self.size > MAX_COUNTERS:
            raise InvalidParameterError(
                f"a sketch with {self.describe()} needs {self.size / 2**27:,.1f} GiB, over the "
                f"limit of {MAX_COUNTERS // 2**27} GiB; ask for less"
            )

    @abstractmethod
    def validate(self) -> None:
        """Raise InvalidParameterError if a field is out of range."""

    @property
    @abstractmethod
    def codec(self) -> Codec[Batch]: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of counters."""

    @property
    def characteristic(self) -> int:
        """If not 0, the weights, the total and every counter are residues modulo this number.

        It is below 2**62, so that two residues add in a signed word.
        """
        return 0

    @property
    def integers(self) -> int:
        """How many counters, from the start of the table, are plain integers.

        The rest are residues modulo the characteristic, or ``field.PRIME`` if there is none.
        """
        return 0 if self.characteristic else self.size

    @property
    def least_extent(self) -> int:
        """How many counters a new table has. The rest are allocated when an update needs them."""
        return self.size

    def extent(self, batch: Batch) -> int:
        """How many counters the table must have before ``add`` is given this batch."""
        return self.size

    @abstractmethod
    def add(self, table: Ints, batch: Batch, weights: Ints) -> None:
        """Add the batch to the counters.

        An update may change an integer counter by plus or minus its weight, and no more. Those
        counters may wrap: the caller detects it.
        """

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The stored fields: the user's first, so that messages name those."""
        names = [field.name for field in dataclasses.fields(self)]
        names.sort(key=lambda name: (name in self.shape_fields, name == "seed"))
        return {name: getattr(self, name) for name in names}

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: x for name, x in self.fields.items() if name not in self.shape_fields}

    def describe(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())


AnyScheme = Scheme[Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class KeyScheme(Scheme[Keys]):
    key_type: str
    max_key_bytes: int

    @cached_property
    def codec(self) -> KeyCodec:
        codec = key_codec(self.key_type, self.max_key_bytes)
        if codec.name != self.key_type:
            raise InvalidParameterError(f"key_type must be stored as {codec.name!r}")
        return codec


@dataclasses.dataclass(frozen=True, kw_only=True)
class GrowingScheme(KeyScheme):
    """A scheme whose table grows with the longest key that it has been given.

    Counters that only long keys reach come last, and are not allocated until such a key arrives.
    """

    @abstractmethod
    def counters_for(self, key_bytes: int) -> int:
        """How many counters, from the start of the table, keys of up to this length use."""

    @property
    def size(self) -> int:
        return self.counters_for(self.codec.longest)

    @cached_property
    def least_extent(self) -> int:
        return self.counters_for(self.codec.shortest)

    def extent(self, batch: Keys) -> int:
        return self.counters_for(batch.longest)

    def reach(self, table: Ints) -> int:
        """The inverse of ``counters_for``: the least key length that needs a table this long."""
        lengths = range(self.codec.shortest, self.codec.longest + 1)
        return lengths[bisect_left(lengths, len(table), key=self.counters_for)]


def key_fields(key_type: object, max_key_bytes: int) -> dict[str, Any]:
    """The ``key_type`` and ``max_key_bytes`` that a KeyScheme stores.

    If the type has no part of unbounded length, the user's limit is replaced by the longest key. So
    two sketches of integers still add up although they were given different limits.
    """
    codec = key_codec(key_type, max_key_bytes)
    limit = int(max_key_bytes) if codec.limited else codec.longest
    return {"key_type": codec.name, "max_key_bytes": limit}
