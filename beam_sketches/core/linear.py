"""The base class of every sketch: updating, adding, comparing, copying and storing."""

import dataclasses
import functools
import inspect
import threading
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from beam_sketches.core import conversion, parameters
from beam_sketches.core.codecs.codec import Encoder, Item, packed
from beam_sketches.core.codecs.columns import Column, pieces, to_list
from beam_sketches.core.codecs.weights import INT64_MAX, WEIGHTS, Weights, shared_weight
from beam_sketches.core.counters import Counters
from beam_sketches.core.errors import (
    CorruptSketchError,
    IncompatibleSketchError,
    InvalidUpdateError,
    SketchTooLargeError,
    brief,
    naming_lack_of_memory,
)
from beam_sketches.core.scheme import AnyScheme
from beam_sketches.core.wire import frame

S = TypeVar("S", bound=AnyScheme)

_PIECE = 1 << 16
_INBOX = 1 << 13
_INBOX_WEIGHT = 1 << 40
_INBOX_BOUND = INT64_MAX - 2 * _INBOX * _INBOX_WEIGHT
_ONE = 1
_LONGEST_CACHED_HEADER = 1 << 17

_KINDS: dict[str, tuple[type["LinearSketch[Any]"], type[AnyScheme]]] = {}


class LinearSketch(Generic[S]):
    """A linear function of the net weight of each item.

    Neither the order of the updates nor how they were split among sketches affects the result:
    the same net data gives the same bytes. A call that raises leaves the sketch as it was.

    Any number of threads may read a sketch at once. A thread that changes it must have it alone.
    """

    # Single updates wait in an inbox, already validated, and reach the kernel as a batch. It is
    # open only while the counters have room for a full inbox, so emptying it cannot fail.
    __slots__ = (
        "_high",
        "_inbox",
        "_low",
        "_number",
        "_scheme",
        "_settling",
        "_state",
        "_text",
        "_weighted",
        "_weights",
    )

    _kind: ClassVar[str]

    def __init_subclass__(
        cls, *, kind: str | None = None, scheme: type[AnyScheme] | None = None
    ) -> None:
        super().__init_subclass__()
        for name, query in list(vars(cls).items()):
            if inspect.isfunction(query) and not name.startswith("_"):
                setattr(cls, name, naming_lack_of_memory(query))
        if kind is not None and scheme is not None:
            cls._kind = kind
            _KINDS[kind] = cls, scheme

    def __init__(self, scheme: S) -> None:
        self._start(Counters(scheme))

    def _start(self, state: Counters) -> None:
        self._scheme: S = state.scheme  # type: ignore[assignment]
        self._inbox: list[Item] = []  # items of weight 1
        self._weighted: list[Item] = []
        self._weights: list[int] = []
        self._settling = threading.Lock()  # queries empty the inbox, and may run at once
        self._adopt(state)

    def _adopt(self, state: Counters) -> None:
        self._state = state
        quick, self._low, self._high = state.scheme.codec.quick
        quick = quick if state.bound <= _INBOX_BOUND else None
        self._text = quick if quick is str else None
        self._number = None if quick is str else quick

    @classmethod
    def _of(cls, state: Counters) -> Self:
        sketch = object.__new__(cls)
        sketch._start(state)
        return sketch

    def _settled(self) -> Counters:
        """The counters, with every update so far."""
        if self._inbox or self._weighted:
            self._empty_inbox()
        return self._state

    @naming_lack_of_memory
    def _empty_inbox(self) -> None:
        with self._settling:
            codec = self._scheme.codec
            if items := self._inbox:
                ones, full = Weights.ones(len(items)), len(items) >= _INBOX
                self._state.add_batch(codec.encode_checked(items), ones, bulk=full)
                self._inbox = []
            if items := self._weighted:
                weights, full = Weights.of(packed(self._weights, "q")), len(items) >= _INBOX
                self._state.add_batch(codec.encode_checked(items), weights, bulk=full)
                self._weighted, self._weights = [], []
            self._adopt(self._state)

    def update(self, item: Item, weight: int = 1) -> None:
        """Add ``weight`` to the item's net weight. A negative weight deletes."""
        # Every bytecode counts here: a call that did nothing would take a third of the time.
        if type(item) is self._number:
            if item >= self._low and item <= self._high and weight is _ONE:
                self._inbox.append(item)
                if len(self._inbox) >= _INBOX:
                    self._settled()
                return
            quick = self._low <= item <= self._high
        else:
            quick = type(item) is self._text and len(item) <= self._high and item.isascii()
        if not quick:
            item = self._scheme.codec.check(item)
            if self._state.bound > _INBOX_BOUND:
                self.update_many([item], [WEIGHTS.check(weight)])
                return
        if weight is _ONE:
            inbox = self._inbox
        else:
            if type(weight) is not int:
                weight = WEIGHTS.check(weight)
            if not -_INBOX_WEIGHT <= weight <= _INBOX_WEIGHT:
                self.update_many([item], [WEIGHTS.check(weight)])
                return
            inbox = self._weighted
            self._weights.append(weight)
        inbox.append(item)
        if len(inbox) >= _INBOX:
            self._settled()

    @naming_lack_of_memory
    def update_many(
        self, items: Iterable[object], weights: Iterable[object] | int | None = None
    ) -> None:
        """Update with every item, or with none if one is invalid.

        Items and weights may be any iterables, or NumPy, Arrow, pandas or Polars columns. One
        weight serves for all. Tuple keys may be the rows of a table. Iterators are read a piece
        at a time, in constant memory.
        """
        batches = self._encoded(items, weights)
        first, second = next(batches, None), next(batches, None)
        state = self._settled()
        if second is not None:  # a later piece may yet be invalid
            state = state.copy()
        for batch in (first, second):
            if batch is not None:
                state.add_batch(*batch, bulk=second is not None)
        for batch in batches:
            state.add_batch(*batch, bulk=True)
        self._adopt(state)

    def _encoded(self, items: Column, weights: Column) -> Iterator[tuple[Any, Weights]]:
        return self._encoded_by(self._scheme.codec, items, weights)

    def _encoded_by(
        self, codec: Encoder[Any], items: Column, weights: Column
    ) -> Iterator[tuple[Any, Weights]]:
        # Pieces stay in cache, yet are long enough to pay for a copy of the counters.
        size = max(_PIECE, self._scheme.least_extent // 16)
        shared = shared_weight(weights)
        columns = pieces(items, "items", size)
        weight_pieces = pieces(weights, "weights", size) if shared is None else ()
        position = 0
        for column, amounts in zip_longest(columns, weight_pieces):
            count = 0 if column is None else len(column)
            given = 0 if amounts is None else len(amounts)
            if shared is None and given != count:
                more, fewer = ("weights", "items") if given > count else ("items", "weights")
                raise InvalidUpdateError(
                    f"there are more {more} than {fewer}; give one weight for each item",
                    position + min(count, given),
                )
            try:
                batch = codec.encode(column, position)
            except InvalidUpdateError as error:
                if error.position is None or isinstance(items, Iterator):  # it may have no end
                    raise
                [refused] = to_list(column[error.position - position :][:1])
                raise codec.null_behind(refused, columns, position + count) or error from None
            if shared is None:
                yield batch, WEIGHTS.encode(amounts, position)
            else:
                yield batch, Weights.all(shared, count)
            position += count

    def _is_empty(self) -> bool:
        """Whether every update has been cancelled."""
        state = self._settled()
        if state.total:
            return False
        if (updates := state.updates()) is not None:
            return not len(updates.consolidated().weights)
        return not len(state.entries().values)

    def _shows_negative_weight(self) -> bool:
        """Whether the counters prove a negative net weight, in a kind whose queries assume none."""
        return False

    @property
    def total_weight(self) -> int:
        """The exact sum of all weights; its residue, if the sketch has a modulus."""
        return self._settled().total

    @property
    def nbytes(self) -> int:
        """The memory that the counters take now. A sketch starts small and grows to a limit."""
        return self._state.nbytes + 40 * (len(self._inbox) + 2 * len(self._weighted))

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments, with types by name."""
        return self._scheme.arguments

    @naming_lack_of_memory
    def copy(self) -> Self:
        return self._of(self._settled().copy())

    def empty_like(self) -> Self:
        """A sketch with the same parameters and no data."""
        return self._of(Counters(self._scheme))

    @naming_lack_of_memory
    def converted_to(self, template: Self) -> Self:
        """The same data under the parameters of ``template``, whose own data is ignored.

        The result has the bytes of a sketch built that way. If the counters do not determine
        those, this raises IncompatibleSketchError, which depends on the parameters alone.
        """
        if problem := conversion_obstacle(self, template):
            raise IncompatibleSketchError(f"cannot convert this {type(self).__name__}: {problem}")
        return template._of(conversion.converted(self._settled(), template._scheme))

    def merge(self, other: Self) -> Self:
        """Add ``other`` to this sketch, in place, and return this sketch."""
        return self._add(other, negate=False)

    @naming_lack_of_memory
    def _add(self, other: Self, *, negate: bool) -> Self:
        self._check_compatible(other)
        state = self._settled()
        state.add(other._settled(), negate=negate)
        self._adopt(state)
        return self

    def _check_compatible(self, other: object) -> None:
        if not isinstance(other, LinearSketch) or other._kind != self._kind:
            raise IncompatibleSketchError(
                f"cannot combine a {type(self).__name__} with a {type(other).__name__}: "
                "the kind differs"
            )
        if other._scheme is not self._scheme:
            for name, ours in self._scheme.fields.items():
                if (theirs := other._scheme.fields[name]) != ours:
                    raise IncompatibleSketchError(
                        f"cannot combine sketches whose {name} differs ({ours!r} and {theirs!r}); "
                        + self._remedy(other, name)
                    )

    def _remedy(self, other: "LinearSketch[Any]", name: str) -> str:
        remedies = []
        if not conversion_obstacle(other, self):
            remedies.append("convert the second with second.converted_to(first)")
        elif not conversion_obstacle(self, other):
            remedies.append("convert the first with first.converted_to(second)")
        if name in self._scheme.shape_fields:
            return "they have the same parameters but were sized by different releases, so " + (
                ", or ".join([*remedies, "start the new one from the old one's empty_like()"])
            )
        return ", or ".join(
            [*remedies, "build both with the same parameters, as empty_like() does"]
        )

    def __iadd__(self, other: Self) -> Self:
        return self._add(other, negate=False)

    def __isub__(self, other: Self) -> Self:
        return self._add(other, negate=True)

    def __add__(self, other: Self) -> Self:
        return self.copy()._add(other, negate=False)

    def __radd__(self, other: int) -> Self:
        """Lets ``sum(sketches)`` start from 0."""
        return self.copy() if type(other) is int and other == 0 else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self.copy()._add(other, negate=True)

    def __neg__(self) -> Self:
        return self.empty_like()._add(self, negate=True)

    @naming_lack_of_memory
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LinearSketch):
            return NotImplemented
        if self._scheme != other._scheme or self.total_weight != other.total_weight:
            return False
        ours, theirs = self._settled(), other._settled()
        if ours.table is None or theirs.table is None:
            return all(map(np.array_equal, ours.entries(), theirs.entries()))
        short, long = sorted((ours.table, theirs.table), key=len)
        return np.array_equal(short, long[: len(short)]) and not long[len(short) :].any()

    __hash__ = None  # type: ignore[assignment]

    @naming_lack_of_memory
    def to_bytes(self) -> bytes:
        """The canonical stored form, which ``beam_sketches.from_bytes`` reads."""
        return frame.write(_header(self._kind, self._scheme, True), self._settled(), canonical=True)

    @naming_lack_of_memory
    def _to_transit(self) -> bytes:
        """A form for pickles and shuffles: far cheaper for a small sketch, but not canonical."""
        return frame.write(
            _header(self._kind, self._scheme, False), self._settled(), canonical=False
        )

    def __reduce__(self) -> tuple[object, ...]:
        return from_bytes, (self._to_transit(),)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}({self._scheme.describe()}), weight {self.total_weight}>"


def conversion_obstacle(sketch: LinearSketch[Any], template: object) -> str | None:
    """Why ``sketch.converted_to(template)`` would be refused, or None. It reads no counters."""
    if not isinstance(template, LinearSketch) or template._kind != sketch._kind:
        return f"the template must be of the same kind, not a {type(template).__name__}"
    return conversion.obstacle(sketch._scheme, template._scheme)


@naming_lack_of_memory
def from_bytes(data: bytes, *, max_nbytes: int | None = None) -> Any:  # noqa: ANN401  (callers know the kind)
    """The sketch that ``to_bytes`` stored, of whatever kind. Raises CorruptSketchError.

    A short file can stand for up to 4 GiB of counters. For bytes that you do not trust, give
    ``max_nbytes``: a sketch whose counters could grow past it raises SketchTooLargeError.
    """
    if max_nbytes is not None:
        max_nbytes = parameters.integer("max_nbytes", max_nbytes, 0, INT64_MAX)
    head, body = frame.read(data)
    parse = _parse_header if len(head) <= _LONGEST_CACHED_HEADER else _parse_header.__wrapped__
    cls, scheme = parse(head)
    if max_nbytes is not None and 8 * scheme.size > max_nbytes:
        raise SketchTooLargeError(
            f"this {cls.__name__} can take {8 * scheme.size:,} bytes, but max_nbytes is "
            f"{max_nbytes:,}; raise it if you trust the source"
        )
    return cls._of(frame.parse_body(scheme, body))


from_bytes.__module__ = "beam_sketches"  # pickles name it, so it must outlive this module's path

_header = functools.lru_cache(maxsize=256)(frame.header)


@functools.lru_cache(maxsize=256)
def _parse_header(head: bytes) -> tuple[type[LinearSketch[Any]], AnyScheme]:
    kind, fields = frame.parse_header(head)
    if kind not in _KINDS:
        raise CorruptSketchError(f"unknown kind of sketch {brief(kind)}; upgrade beam-sketches")
    cls, scheme_class = _KINDS[kind]
    try:
        if isinstance(fields, list):
            names = sorted(field.name for field in dataclasses.fields(scheme_class))
            fields = dict(zip(names, fields, strict=True))
        return cls, scheme_class(**fields)
    except (TypeError, ValueError, RecursionError) as error:
        raise CorruptSketchError(f"the sketch's parameters are invalid: {error}") from error
