"""Carry counters over to other parameters, where they are a linear function of the old ones.

Each kind describes its table as blocks of hashed rows. A block can lose rows, and a row can be
folded to a width that divides its own. Whether that reaches a template depends on the parameters
alone. So shards convert alike, and converting commutes with adding.

Any sketch converts to parameters that give the same table: ``int`` and ``int64`` are alike, and so
are ``float`` and ``float64``. Beyond that, the layouts allow:

- ActiveKeySketch and a compact DistinctSketch: any smaller size, and any larger ``max_key_bytes``.
- SparseSketch, TableSketch and a plain DistinctSketch: any larger ``max_key_bytes``. Another size
  only if its width happens to divide the old one.
- HeavyHitterSketch: a width, ``8 / threshold``, that divides the old one. A larger
  ``max_key_bytes`` until that needs another row: 64 to 128 at the defaults. A looser
  ``failure_probability`` makes up for that row.
- HeavyChangeSketch: any larger ``max_key_bytes``. A width, about ``8 * k / epsilon``, that divides
  the old one, if the roots keep their number of bits.
- QuantileSketch: any looser ``epsilon`` or ``failure_probability``.
- RelativeQuantileSketch: a ``relative_error`` with the same significant bits, such as 0.01 to
  0.015, but no coarser one, which would round twice. From an integer type to a wider one, or to
  ``float``.
- ExpanderSketch: a ``modulus``, if it had none. Fewer layers of the same graph.
- ForAllHeavyHitterSketch: ``estimates=False``, or a looser ``failure_probability``.
- A distribution with a counter for each integer, such as one of ``int8``: any accuracy, and any
  type that holds those integers.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketches.core import field
from beam_sketches.core.codecs.type_names import INTEGERS
from beam_sketches.core.codecs.weights import Weights
from beam_sketches.core.counters import Counters, Entries
from beam_sketches.core.errors import CounterOverflowError, InvalidUpdateError, brief
from beam_sketches.core.jit import Ints, frozen
from beam_sketches.core.scheme import AnyScheme, KeyScheme

_LOW_HALF = (1 << 32) - 1


class HashedRows(NamedTuple):
    """``rows`` rows of ``width`` buckets, each bucket of ``depth`` counters."""

    name: str
    """Row ``i`` has the same hash in all blocks of one name, if the seeds agree."""

    rows: int
    width: int
    depth: int = 1
    """It may grow in a conversion: the counters that a larger universe adds start at zero."""

    masked: bool = False
    """Whether a bucket is the low bits of a hash. Otherwise it is the hash scaled to the width."""


class TableLayout(NamedTuple):
    blocks: Sequence[HashedRows]
    """In the order of the table."""

    fixed: Sequence[str] = ()
    """The fields that the hashing depends on, besides the seed and the type."""

    tallied: Callable[[Ints], list[object]] | None = None
    """Set if each integer item has a counter to itself. It maps rising positions to their items.

    Such a table is converted by adding its items anew, so it converts to any accuracy.
    """

    widens: bool = False
    """Whether an integer has the same code in every type that holds it, and as a 64-bit float."""

    advice: str = "build it again from the data"


@functools.singledispatch
def table_layout(scheme: AnyScheme, key_bytes: int) -> TableLayout:
    """The part of a table that keys of up to ``key_bytes`` reach.

    Each kind registers its layout beside its scheme. One that registers none converts to its own
    parameters only.
    """
    return TableLayout([HashedRows("counters", 1, scheme.size)], fixed=list(scheme.fields))


def _layouts(old: AnyScheme, new: AnyScheme) -> tuple[TableLayout, TableLayout]:
    key_bytes = old.codec.longest if isinstance(old, KeyScheme) else 0
    return table_layout(old, key_bytes), table_layout(new, key_bytes)


@functools.lru_cache(maxsize=256)
def obstacle(old: AnyScheme, new: AnyScheme) -> str | None:
    """Why counters of one scheme do not determine those of another of its kind, or None."""
    source, target = _layouts(old, new)
    if _replays(source, old, new):
        problem = _changed(old, new, ["seed"])
    else:
        problem = (
            _retyped(old, new, source.widens)
            or _narrowed(old, new)
            or _changed(old, new, ["seed", *source.fixed])
            or _unreachable(source.blocks, target.blocks)
        )
    return problem and f"{problem}; {source.advice}"


def _changed(old: AnyScheme, new: AnyScheme, names: Sequence[str]) -> str | None:
    """An obstacle, if one of these fields differs."""
    for name in names:
        if (ours := old.fields[name]) != (theirs := new.fields[name]):
            return (
                f"its counters depend on its {name}, which is {brief(ours)} and not {brief(theirs)}"
            )
    return None


def _narrowed(old: AnyScheme, new: AnyScheme) -> str | None:
    """An obstacle, if the new scheme allows fewer items, or needs weights that the old one lost."""
    for name in ("max_key_bytes", "universe_bits"):
        ours, theirs = old.fields.get(name), new.fields.get(name)
        if theirs is not None and (ours is None or theirs < ours):
            return f"it may hold items beyond the template's {name} of {theirs}"
    if old.characteristic not in (0, new.characteristic):
        return f"it has its weights modulo {old.characteristic} only"
    return None


def _retyped(old: AnyScheme, new: AnyScheme, widens: bool) -> str | None:
    """An obstacle, if the two schemes encode the same item differently."""
    ours, theirs = (re.sub(r"\b(int|float)\b", r"\g<1>64", x.codec.name) for x in (old, new))
    if ours == theirs or (widens and theirs in (*INTEGERS, "float64") and _takes_all(old, new)):
        return None
    return f"it holds {old.codec.name}, which is encoded otherwise than {new.codec.name}"


def _takes_all(old: AnyScheme, new: AnyScheme) -> bool:
    """Whether the old items are integers, and all valid in the new scheme."""
    kind, *ends = old.codec.quick
    try:
        return kind is int and bool([new.codec.check(end) for end in ends])
    except InvalidUpdateError:
        return False


def _replays(source: TableLayout, old: AnyScheme, new: AnyScheme) -> bool:
    """Whether the old items can be read off their counters, and added to the new scheme."""
    return source.tallied is not None and _takes_all(old, new)


def _unreachable(source: Sequence[HashedRows], target: Sequence[HashedRows]) -> str | None:
    """An obstacle, if some target block cannot be made by dropping and folding rows."""
    held = {block.name: block for block in source}
    for wanted in target:
        block = held.get(wanted.name)
        if block is None:
            return f"the template has counters of {wanted.name}, and it has none"
        if block.width % wanted.width:
            return (
                f"its rows have {block.width:,} buckets, which is not a multiple of the "
                f"template's {wanted.width:,}"
            )
        if block.rows < wanted.rows:
            return (
                f"it has {block.rows:,} rows of {block.name}, and the template has {wanted.rows:,}"
            )
    return None


def converted(state: Counters, new: AnyScheme) -> Counters:
    """The same data in a scheme to which there is no ``obstacle``."""
    old, result = state.scheme, Counters(new)
    source, target = _layouts(old, new)
    if source.tallied is not None and _replays(source, old, new):
        positions, weights = state.entries()
        if len(positions):
            result.add_batch(new.codec.encode(source.tallied(positions)), Weights.of(weights))
    elif (log := state.log()) is not None:  # still a list of updates: add them anew
        if log.weights:
            weights = np.frombuffer(log.weights, dtype=np.int64)
            result.add_batch(old.codec.unpack(log.data, log.lengths), Weights.of(weights))
    else:
        entries = _summed(_moved(state.entries(), source.blocks, target.blocks), new)
        integers = entries.values[: np.searchsorted(entries.positions, new.integers)]
        bound = max(int(integers.max(initial=0)), -int(integers.min(initial=0)))
        result = Counters.of(new, entries, state.total, bound)
    return result


def _starts(blocks: Sequence[HashedRows]) -> Ints:
    return np.cumsum([0, *(block.rows * block.width * block.depth for block in blocks)])


def _moved(entries: Entries, source: Sequence[HashedRows], target: Sequence[HashedRows]) -> Entries:
    """The counters that are kept, at their new positions. Those repeat, and are in no order."""
    starts = _starts(source)
    cuts = np.searchsorted(entries.positions, starts)
    places = {block.name: place for place, block in enumerate(source)}
    positions, values = [], []
    for block, start in zip(target, _starts(target), strict=False):
        place = places[block.name]
        old, held = source[place], slice(cuts[place], cuts[place + 1])
        cells, planes = np.divmod(entries.positions[held] - starts[place], old.depth)
        rows, buckets = np.divmod(cells, old.width)
        buckets = buckets % block.width if block.masked else buckets // (old.width // block.width)
        kept = rows < block.rows
        positions.append((start + (rows * block.width + buckets) * block.depth + planes)[kept])
        values.append(entries.values[held][kept])
    return Entries(np.concatenate(positions), np.concatenate(values))


def _summed(entries: Entries, scheme: AnyScheme) -> Entries:
    """Add up the entries at each position, as integers or residues, and drop the zeros."""
    order = np.argsort(entries.positions, kind="stable")
    positions, values = entries.positions[order], entries.values[order]
    firsts = np.flatnonzero(np.diff(positions, prepend=-1))
    if modulus := scheme.characteristic:
        sums = (np.add.reduceat(values.astype(object), firsts) % modulus).astype(np.int64)
    else:
        # Add the low and the high 32 bits apart, so that no sum wraps. The high half is signed in
        # an integer, and unsigned in a residue.
        integer = positions < scheme.integers
        low = np.add.reduceat(values & _LOW_HALF, firsts)
        high = np.add.reduceat(np.where(integer, values >> 32, (values >> 32) & _LOW_HALF), firsts)
        high += low >> 32
        sums, count = (high << 32) | (low & _LOW_HALF), np.count_nonzero(integer[firsts])
        if (sums[:count] >> 32 != high[:count]).any():
            raise CounterOverflowError(
                "a sum of weights would not fit in 64 signed bits in the template's fewer counters"
            )
        if count < len(sums):
            residues = sums[count:].view(np.uint64)
            residues %= np.uint64(field.PRIME)
            carries = ((high[count:] >> 32) * field.GAP).view(np.uint64)
            field.add_into(residues, frozen(carries), False)
    return Entries(positions[firsts][sums != 0], sums[sums != 0])
