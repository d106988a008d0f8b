"""OneBitSensor: the direction of a sparse signal, from the signs of linear measurements."""

from collections.abc import Iterable
from typing import Any

import mmh3
import msgpack
import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import (
    CorruptSketchError,
    IncompatibleSketchError,
    InvalidParameterError,
    brief,
    naming_lack_of_memory,
)
from beam_sketches.core.jit import Bytes, Floats, Ints
from beam_sketches.core.wire import packing
from beam_sketches.grouptesting.base import Flags
from beam_sketches.signals.exact_sums import HALF_BASE, MAX_PLACE, ExactSums
from beam_sketches.signals.one_bit_matrix import PROMISES, Promise, matrix_of, shape_for

_MAGIC = b"beam-sketches one-bit sums 1\n"
_CHECKSUM_SIZE = 8
_ARGUMENTS = ("n", "k", "error", "guarantee", "failure_probability", "seed")


class OneBitSensor:
    """Measures a signal of ``n`` entries by signs alone, and recovers its direction from them.

    From Nakos, "On Fast Decoding of High-Dimensional Signals from One-Bit Measurements". ``error``
    bounds the squared distance between the answer and the signal scaled to unit length, except
    with ``failure_probability`` over the seed. ``guarantee`` says for which signals:

    - "noisy" (Theorem 1): each signal, chosen without the seed, whose ``k`` largest entries hold
      half of its squared length or more. Twice the share of the others is added to the bound. The
      sizes are measured, not proved, and the search departs from the paper's as SignTree says.
    - "for-each" (Theorem 3): each signal of up to ``k`` entries chosen without the seed. The pools
      are an exact for-each design in place of the square-root recursion's list, so the indices are
      the support.
    - "for-all" (Theorem 4): all signals of up to ``k`` entries at once. The pools are the smallest
      list-disjunct design in ``grouptesting``, in place of Ngo, Porat and Rudra's.
    - "exact-support" (Theorem 6): as "for-all", and the indices are the support for certain. The
      pools are an explicit design in place of Indyk, Ngo and Rudra's, and Gaussian rows are added,
      so that values come back too.

    The last three are sized by finite bounds for ideal hashes and true Gaussians. Unlike the
    paper's, every matrix has integer entries, and the sums are exact. All four end with the step of
    Plan and Vershynin, solved over the k-sparse vectors.
    """

    def __init__(
        self,
        n: int,
        k: int,
        *,
        error: float = 0.1,
        guarantee: Promise = "noisy",
        failure_probability: float = 1e-3,
        seed: int = 0,
    ) -> None:
        arguments = _checked(n, k, error, guarantee, failure_probability, seed)
        self._start(arguments, shape_for(**arguments))

    def _start(self, arguments: dict[str, Any], shape: dict[str, Any]) -> None:
        self._arguments, self._fields = arguments, arguments | shape
        self._matrix = matrix_of(**arguments, **shape)

    def to_bytes(self) -> bytes:
        """The sensor, to keep beside its signs: a later release may size a new one otherwise."""
        return self.sums().to_bytes()

    @staticmethod
    def from_bytes(data: bytes) -> "OneBitSensor":
        """The sensor that ``to_bytes`` stored, or the one that made some stored sums."""
        shape, _ = _opened(data)
        sensor = object.__new__(OneBitSensor)
        try:
            sensor._start(_checked(*(shape.pop(name, None) for name in _ARGUMENTS)), shape)
        except (ValueError, TypeError) as error:
            raise CorruptSketchError(f"the stored sensor is malformed: {error}") from error
        return sensor

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return dict(self._arguments)

    @property
    def num_measurements(self) -> int:
        """The number of signs."""
        return self._matrix.size + self._matrix.finder.mirrored

    def measure(self, indices: Iterable[int], values: Iterable[float]) -> Bytes:
        """The signs for the signal with these entries, packed eight to a byte, highest bit first.

        A bit is 1 if its measurement is at least zero. Values at the same index add up.
        """
        return self.sums(indices, values).signs()

    def sums(self, indices: Iterable[int] = (), values: Iterable[float] = ()) -> "OneBitSums":
        """The measurements before their signs are taken, to add to those of other shards.

        Floats, and integers of up to 64 signed bits, count exactly. A Decimal or a Fraction is
        rounded to a float on its own, before any addition. NaN and infinity are refused.
        """
        return OneBitSums(self, self._matrix.times(indices, values))

    @naming_lack_of_memory
    def recover(self, signs: Bytes | bytes) -> tuple[Ints, Floats]:
        """Up to ``k`` indices in rising order, and their values, scaled to unit length.

        Both are empty if the signal is zero or, under "noisy", has no entry that stands out. The
        other guarantees raise CapacityExceededError if no ``k`` entries explain the signs.
        """
        flags, matrix = self._unpacked(signs), self._matrix
        found, weighed = np.split(flags, [len(flags) - matrix.gaussians.size])
        candidates = matrix.finder.candidates(found)
        return matrix.gaussians.direction(weighed, candidates, self._arguments["k"])

    @naming_lack_of_memory
    def sums_from_bytes(self, data: bytes) -> "OneBitSums":
        """The sums that ``OneBitSums.to_bytes`` stored, if a sensor like this one made them."""
        fields, body = _opened(data)
        self._check_same(fields)
        try:
            return OneBitSums(self, _parsed(self._matrix.size, *body))
        except (ValueError, TypeError) as error:
            raise CorruptSketchError(f"the stored sums are malformed: {error}") from error

    def _check_same(self, fields: dict[str, Any]) -> None:
        for name, ours in self._fields.items():
            if (theirs := fields.get(name)) != ours:
                advice = (
                    "measure every shard with the same parameters"
                    if name in self._arguments
                    else "different releases sized them, so measure with the sensor that "
                    "OneBitSensor.from_bytes() reads from the old sums"
                )
                raise IncompatibleSketchError(
                    f"the sums are from sensors whose {name} differs ({brief(ours)} and "
                    f"{brief(theirs)}); {advice}"
                )

    def _unpacked(self, signs: object) -> Flags:
        if isinstance(signs, bytes | bytearray | memoryview):
            signs = np.frombuffer(bytes(signs), dtype=np.uint8)
        size = -(-self.num_measurements // 8)
        if not isinstance(signs, np.ndarray) or signs.dtype != np.uint8 or signs.shape != (size,):
            raise InvalidParameterError(
                f"give the {size:,} bytes that this sensor's measure() or its sums' signs() "
                f"returned, as bytes or a uint8 array, not {brief(signs)}"
            )
        return np.unpackbits(signs, count=self.num_measurements).astype(np.bool_)

    def __eq__(self, other: object) -> bool:
        return self._fields == other._fields if isinstance(other, OneBitSensor) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(self._arguments.values()))

    def __reduce__(self) -> tuple[object, ...]:
        return OneBitSensor.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        return f"OneBitSensor({', '.join(f'{a}={b!r}' for a, b in self._arguments.items())})"


class OneBitSums:
    """The product Φx of Nakos's schemes before signs are taken. ``OneBitSensor.sums`` makes one.

    Sums add and subtract with no rounding, so the same net signal gives the same bytes and the same
    signs, however it was ordered or sharded. They are immutable.
    """

    __slots__ = ("_sensor", "_sums")

    def __init__(self, sensor: OneBitSensor, sums: ExactSums) -> None:
        self._sensor, self._sums = sensor, sums

    def signs(self) -> Bytes:
        """What ``measure`` returns for the net signal."""
        finder = self._sensor._matrix.finder
        found, weighed = np.split(self._sums.signs(), [finder.size])
        return np.packbits(np.concatenate([found, -found[: finder.mirrored], weighed]) >= 0)

    def to_bytes(self) -> bytes:
        """The canonical stored form, which the sensor's ``sums_from_bytes`` reads."""
        digits, place = self._sums
        fields = dict(sorted(self._sensor._fields.items()))
        body = [fields, place, len(digits), *packing.pack(digits.ravel())]
        return _sealed(_MAGIC + msgpack.packb(body))

    @naming_lack_of_memory
    def _plus(self, other: object, sign: int) -> "OneBitSums":
        if not isinstance(other, OneBitSums):
            raise IncompatibleSketchError(
                f"cannot combine OneBitSums with a {type(other).__name__}; signs do not add, so "
                "take sensor.sums() of every shard"
            )
        self._sensor._check_same(other._sensor._fields)
        return OneBitSums(self._sensor, self._sums.plus(other._sums, sign))

    def __add__(self, other: "OneBitSums") -> "OneBitSums":
        return self._plus(other, 1)

    def __radd__(self, other: int) -> "OneBitSums":
        """Lets ``sum(shards)`` start from 0."""
        return self if type(other) is int and other == 0 else NotImplemented

    def __sub__(self, other: "OneBitSums") -> "OneBitSums":
        return self._plus(other, -1)

    def __neg__(self) -> "OneBitSums":
        return self._sensor.sums() - self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, OneBitSums):
            return NotImplemented
        same = self._sensor == other._sensor and self._sums.place == other._sums.place
        return same and np.array_equal(self._sums.digits, other._sums.digits)

    def __reduce__(self) -> tuple[object, ...]:
        return OneBitSensor.sums_from_bytes, (self._sensor, self.to_bytes())

    def __repr__(self) -> str:
        return f"<OneBitSums of {self._sensor!r}>"


def sensor_of(sums: OneBitSums) -> OneBitSensor:
    return sums._sensor


def _checked(
    n: object,
    k: object,
    error: object,
    guarantee: object,
    failure_probability: object,
    seed: object,
) -> dict[str, Any]:
    n = parameters.integer("n", n, 1, 2**63)
    if not isinstance(guarantee, str) or guarantee not in PROMISES:
        raise InvalidParameterError(
            f"guarantee must be one of {', '.join(map(repr, PROMISES))}, not {brief(guarantee)}"
        )
    return {
        "n": n,
        "k": parameters.integer("k", k, 1, n),
        "error": parameters.fraction("error", error),
        "guarantee": guarantee,
        "failure_probability": parameters.fraction(
            "failure_probability", failure_probability, low=1e-11
        ),
        "seed": parameters.seed(seed),
    }


def _opened(data: bytes) -> tuple[dict[str, Any], list[Any]]:
    """The sensor's fields and the rest. docs/format/one-bit.md specifies them."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidParameterError(f"stored sums are bytes, not {type(data).__name__}")
    data = bytes(data)
    if not data.startswith(_MAGIC) or _sealed(data[:-_CHECKSUM_SIZE]) != data:
        raise CorruptSketchError("not stored one-bit sums, or damaged or cut short")
    try:
        fields, *body = msgpack.unpackb(data[len(_MAGIC) : -_CHECKSUM_SIZE], max_array_len=8)
        return dict(fields), body
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise CorruptSketchError(f"the stored sums are malformed: {error}") from error


def _sealed(content: bytes) -> bytes:
    return content + mmh3.mmh3_x64_128_digest(content, 0)[:_CHECKSUM_SIZE]


def _parsed(size: int, place: int, lines: int, count: int, data: bytes) -> ExactSums:
    place = parameters.integer("the lowest place", place, -MAX_PLACE, MAX_PLACE)
    lines = parameters.integer("the number of digits", lines, 0, MAX_PLACE - place)
    positions, digits = packing.unpack(count, data, lines * size)
    if ((digits < -HALF_BASE) | (digits >= HALF_BASE)).any():
        raise ValueError("a digit is out of range")
    table = np.zeros(lines * size, dtype=np.int64)
    table[positions] = digits
    return ExactSums.carried(table.reshape(lines, size), place)
