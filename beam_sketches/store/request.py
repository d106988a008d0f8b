"""The arguments of ``select``, checked; and what they make of a row's key."""

import numbers
import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from beam_sketches.core import group_keys
from beam_sketches.core.codecs.columns import to_list
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints
from beam_sketches.store import arrays, columns, periods
from beam_sketches.store.counting import Mask
from beam_sketches.store.layout import EARLIEST, LATEST
from beam_sketches.store.periods import Every, Moment, Period
from beam_sketches.store.rowsets import RowSet

if TYPE_CHECKING:
    import pyarrow as pa


class Picked(NamedTuple):
    """The rows that a request takes. A snapshot is taken once for each of its buckets."""

    source: RowSet
    rows: Ints

    starts: Ints
    ends: Ints
    """For each of ``rows``: its bucket if the request has buckets, and else its own time."""


@dataclass(frozen=True)
class Request:
    """Times are in microseconds since 1970."""

    where: Mapping[str, Sequence[object]] = field(default_factory=dict)
    by: tuple[str, ...] = ()
    start: int = EARLIEST
    end: int = LATEST
    at: int | None = None
    period: Period | None = None
    each_window: bool = False

    share: tuple[int, int] = (0, 1)
    """``(i, n)``: only the keys whose hash leaves ``i`` when divided by ``n``."""

    @classmethod
    def of(
        cls,
        where: Mapping[str, object] | None,
        start: Moment | None,
        end: Moment | None,
        by: Iterable[str] | str | None,
        every: Every | None,
        at: Moment | None,
        time_zone: str | tzinfo | None,
    ) -> "Request":
        if where is not None and not isinstance(where, Mapping):
            raise InvalidParameterError(
                f'where must map fields to values, as in {{"origin": ["JFK"]}}, not {brief(where)}'
            )
        if at is not None and not (start is None and end is None and every is None):
            raise InvalidParameterError(
                "at= is one moment, so it takes no start, end or every; for the state at the end "
                "of each period, leave out at="
            )
        names = () if by is None else tuple(by) if _is_collection(by) else (by,)
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InvalidParameterError(f"by must name fields, each once, not {brief(by)}")
        zone = periods.zone_of(time_zone)
        first = EARLIEST if start is None else periods.micros_of("start", start, zone)
        last = LATEST if end is None else periods.micros_of("end", end, zone)
        if first >= last:
            raise InvalidParameterError(
                f"start must be before end, but they are {periods.shown(first)} and "
                f"{periods.shown(last)}"
            )
        each_window = isinstance(every, str) and every == periods.EACH_WINDOW
        return cls(
            {name: _choices(values) for name, values in (where or {}).items()},
            tuple(map(str, names)),
            first,
            last,
            None if at is None else periods.micros_of("at", at, zone),
            None if every is None or each_window else Period.of(every, zone),
            each_window,
        )

    @property
    def has_buckets(self) -> bool:
        return self.each_window or self.period is not None

    def check_fields(self, labels: "pa.Table") -> None:
        known = [x for x in labels.column_names if x == columns.SHARD or x not in columns.RESERVED]
        for name in [*self.where, *self.by]:
            if name not in known:
                raise InvalidParameterError(
                    f"the store's rows have no field {brief(name)}, only {known}; for times, give "
                    "start, end, every or at"
                )

    def matches(self, labels: "pa.Table") -> Mask:
        """Which rows have a key that is asked for."""
        self.check_fields(labels)
        found = np.ones(len(labels), dtype=bool)
        for name, values in self.where.items():
            found &= _is_in(labels, name, values)
        if self.share[1] > 1:
            names = sorted(x for x in labels.column_names if x not in columns.RESERVED)
            codes, keys = distinct_keys(labels, names)
            # Null fields are left out, as files that lack a field must give the same hash.
            texts = (group_keys.to_text(tuple(x for x in key if x is not None)) for key in keys)
            hashes = np.array([zlib.crc32(text.encode()) for text in texts], dtype=np.int64)
            found &= hashes[codes] % self.share[1] == self.share[0]
        return found


def distinct_keys(
    labels: "pa.Table", names: Sequence[str]
) -> tuple[Ints, list[tuple[Hashable, ...]]]:
    """A number for each row's values in these fields, and the canonical key of each number."""
    codes, places = arrays.renumbered(arrays.codes(labels, names))
    return codes, [tuple(map(group_keys.of_field, x)) for x in keys_at(labels, names, places)]


def keys_at(labels: "pa.Table", names: Sequence[str], rows: Ints) -> list[tuple[Hashable, ...]]:
    fields = [group_keys.from_arrow(labels.field(x), labels[x].take(rows)) for x in names]
    return list(zip(*fields, strict=True)) if fields else [()] * len(rows)


def described(labels: "pa.Table", row: int) -> str:
    """A row's shard and key, for messages."""
    names = [x for x in labels.column_names if x == columns.SHARD or x not in columns.RESERVED]
    [values] = keys_at(labels, names, np.array([row]))
    return brief(dict(zip(names, values, strict=True)))


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _choices(values: object) -> list[object]:
    if not _is_collection(values) or hasattr(values, "network_address"):
        return [group_keys.plain(values)]
    return [group_keys.plain(x) for x in (to_list(values) if hasattr(values, "dtype") else values)]  # type: ignore[attr-defined]


def _is_in(labels: "pa.Table", name: str, values: Sequence[object]) -> Mask:
    codes, keys = distinct_keys(labels, [name])
    wanted = {group_keys.of_field(_as_stored(labels.field(name), value)) for value in values}
    return np.array([key in wanted for (key,) in keys], dtype=bool)[codes]


def _as_stored(stored: "pa.Field", value: object) -> object:
    """The value in the field's type. One of another type would silently match nothing."""
    import pyarrow as pa

    kind = stored.type.value_type if pa.types.is_dictionary(stored.type) else stored.type
    if group_keys.of_field(value) is None or pa.types.is_null(kind):
        return value
    if isinstance(value, str) and kind in (pa.string(), pa.large_string()) and not stored.metadata:
        return value
    if isinstance(value, numbers.Real) and (
        pa.types.is_integer(kind) or pa.types.is_floating(kind)
    ):
        return value
    try:
        column = group_keys.to_arrow(stored.name, [value])[1].cast(kind)
        return group_keys.from_arrow(stored, column)[0]
    except (pa.ArrowException, ValueError):
        raise InvalidParameterError(
            f"where has {brief(value)} for the field {stored.name!r}, which holds {kind}"
        ) from None
