"""All that the rest of the package may know of a sketch, beyond its public methods."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, TypeVar

import mmh3
import msgpack

from beam_sketches.core.codecs.codec import Codec
from beam_sketches.core.codecs.weights import Weights
from beam_sketches.core.counters import Counters
from beam_sketches.core.errors import CorruptSketchError
from beam_sketches.core.jit import Ints, Words
from beam_sketches.core.key_batch import Keys
from beam_sketches.core.key_batch import as_strings as as_strings
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import AnyScheme
from beam_sketches.core.update_lists import UpdateLists
from beam_sketches.core.wire import frame

if TYPE_CHECKING:
    AnySketch = LinearSketch[Any]
else:  # Beam reads annotations as hints, and knows a sketch by its bare class
    AnySketch = LinearSketch

S = TypeVar("S", bound=AnySketch)

Batch = Keys | Words
"""Items as a codec has encoded them."""


def constructor_call(sketch: AnySketch) -> str:
    """How an empty sketch like this one is made, for messages."""
    return f"{type(sketch).__name__}({sketch._scheme.describe()})"


def codec_of(sketch: AnySketch) -> Codec[Any]:
    codec: Codec[Any] = sketch._scheme.codec
    return codec


def key_type_of(sketch: AnySketch) -> str:
    """The stored ``key_type``, also for a kind whose constructor has no such argument."""
    return str(sketch._scheme.key_type)


def empty_with_key_type(sketch: S, key_type: str) -> S:
    """An empty sketch like this one, but for its stored ``key_type``."""
    return sketch._of(Counters(dataclasses.replace(sketch._scheme, key_type=key_type)))


def viewed_as(kind: type[S], sketch: AnySketch) -> S:
    """The same counters, not copied, for the queries of a kind whose scheme this one's extends."""
    return kind._of(sketch._settled())


def tag_of(sketch: AnySketch) -> bytes:
    """Two bytes that stand for the kind and the parameters, in every release."""
    return _tag(sketch._kind, sketch._scheme)


@functools.lru_cache(maxsize=256)
def _tag(kind: str, scheme: AnyScheme) -> bytes:
    return mmh3.mmh3_x64_128_digest(msgpack.packb([kind, sorted(scheme.arguments.items())]), 0)[:2]


def table_bytes(sketch: AnySketch, batch: Batch | None = None) -> int:
    """The memory that the counters take for the batch; with none, the most that they can take."""
    return int(8 * (sketch._scheme.size if batch is None else sketch._scheme.extent(batch)))


def least_table_bytes(sketch: AnySketch) -> int:
    return int(8 * sketch._scheme.least_extent)


def to_transit(sketch: AnySketch) -> bytes:
    """Bytes for ``from_bytes`` that are quick to make, but not canonical."""
    return sketch._to_transit()


def empty_transit(sketch: AnySketch) -> bytes:
    """``to_transit`` of an empty sketch like this one."""
    return _empty_transit(sketch._kind, sketch._scheme)


@functools.lru_cache(maxsize=256)
def _empty_transit(kind: str, scheme: AnyScheme) -> bytes:
    return frame.write(frame.header(kind, scheme, False), Counters(scheme), canonical=False)


def is_empty(sketch: AnySketch) -> bool:
    """Whether every update has been cancelled."""
    return sketch._is_empty()


def shows_negative_weight(sketch: AnySketch) -> bool:
    """Whether some net weight is surely negative, in a kind whose queries assume that none is."""
    return sketch._shows_negative_weight()


def add_batch(sketch: AnySketch, batch: Batch, weights: Ints) -> None:
    """Update the sketch, or raise CounterOverflowError and leave it as it was."""
    state = sketch._settled()
    state.add_batch(batch, Weights.of(weights))
    sketch._adopt(state)


def largest_counter(sketch: AnySketch) -> int:
    """In size. Where counters are signed sums of weights, the sizes of those add up to no less."""
    table = sketch._settled().read()
    return max(int(table.max(initial=0)), -int(table.min(initial=0)))


def shrink(sketch: AnySketch) -> None:
    sketch._settled().shrink()


def updates_of(sketch: AnySketch) -> UpdateLists | None:
    """The updates as one list, not consolidated; or None if they have become counters."""
    return sketch._settled().updates()


def as_batch(sketch: AnySketch, items: Keys) -> Batch:
    """The inverse of ``as_strings``, for items that lie end to end in their buffer."""
    try:
        batch: Batch = codec_of(sketch).unpack(
            items.data.tobytes(), items.lengths.astype("<u2").tobytes()
        )
        if len(batch) != len(items):
            raise ValueError("an item has an impossible length")
    except ValueError as error:
        raise CorruptSketchError(f"a list of updates is damaged: {error}") from error
    return batch
