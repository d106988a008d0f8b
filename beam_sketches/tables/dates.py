"""Reads dates and times from text. A cell that is neither, or could be two, becomes null.

Arrow takes each cell apart. Python reads only the distinct days and zones, which are few.
"""

import re
from collections import Counter
from contextlib import suppress
from datetime import date
from functools import lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.tables.strings import each_distinct, not_empty, only, trimmed
from beam_sketches.tables.table import Notation

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_EPOCH = date(1970, 1, 1).toordinal()
_PARTS = (
    r"(?i)^(?P<day>.*?)(?:(?:T|,?\s+(?:at\s+)?|:)"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"[\s\x{202f}]*(?P<half>[ap]m)?\s*(?P<zone>(?:Z|UTC|GMT)?(?:[-+]\d\d?(?::?\d\d)?)?))?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_FIELD = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DAY = re.compile(r"(?:[-/]|[.,]\s*|\s+)".join([_FIELD] * 3))


@lru_cache(1 << 16)
def _readings(text: str) -> dict[str | None, int]:
    """Days since 1970, for each order that gives a date. The key is None if no order is needed."""
    found = _DAY.fullmatch(_WEEKDAY.sub("", text.lower()))
    if not found:
        return {}
    first, second, third = fields = found.groups()
    if not first.isdigit():
        return _valid({None: (third, first, second)})
    if len(first) == 4:
        return _valid({None: (first, second, third)})
    if not second.isdigit():
        return _valid({None: (third, second, first)})
    return _valid({x: tuple(fields[x.index(part)] for part in "ymd") for x in ORDERS})


def _valid(candidates: dict[str | None, tuple[str, ...]]) -> dict[str | None, int]:
    days = {}
    for order, (year, month, day) in candidates.items():
        named = (i for i, name in enumerate(_MONTHS, 1) if name.startswith(month))
        with suppress(ValueError):
            if len(year) in (2, 4) and len(day) <= 2:
                century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
                moment = date(century + int(year), next(named, 0) or int(month), int(day))
                days[order] = moment.toordinal() - _EPOCH
    return days


def _day(text: str, order: str | None) -> int | None:
    readings = _readings(text)
    if order is not None and None not in readings:
        return readings.get(order)
    return next(iter(readings.values())) if len(set(readings.values())) == 1 else None


def _offset(zone: str) -> int | None:
    """Minutes east of UTC."""
    found = re.search(r"([-+])(\d\d?):?(\d\d)?$", zone)
    if not found:
        return 0
    hours, minutes = int(found[2]), int(found[3] or 0)
    return int(f"{found[1]}1") * (hours * 60 + minutes) if hours < 24 and minutes < 60 else None


def _days(text: pa.Array) -> pa.Array:
    return pc.struct_field(pc.extract_regex(trimmed(text), _PARTS), "day")


def ambiguous(text: pa.Array, notation: Notation) -> pa.Array:
    """Which cells are different dates in different orders."""
    if notation.date_order is not None:
        return pa.repeat(False, len(text))
    return each_distinct(_days(text), lambda day: len(set(_readings(day).values())) > 1, pa.bool_())


def fit(text: pa.Array, order: str) -> pa.Array:
    """Which cells start with a date, if this is the order."""
    return each_distinct(_days(text), lambda day: _day(day, order), pa.int64()).is_valid()


def possible_orders(text: pa.Array) -> set[str]:
    """The orders that read the most cells; none if no cell depends on the order."""
    votes: Counter[str] = Counter()
    for day in _days(text).drop_null().unique().to_pylist():
        votes.update(order for order in _readings(day) if order)
    return {order for order, count in votes.items() if count == max(votes.values())}


def times(text: pa.Array, notation: Notation, zone: str | None) -> pa.Array:
    """Timestamps, of the cells that have a zone or else of those that have none."""
    kind = pa.timestamp("us", zone)
    with suppress(pa.ArrowInvalid):
        text.drop_null()[:1].cast(kind)  # a failure over a whole column is slow
        return not_empty(text).cast(kind)
    parts = pc.extract_regex(trimmed(text), _PARTS)

    def number(name: str, width: int = 1) -> pa.Array:
        return pc.ascii_rpad(pc.struct_field(parts, name), width, "0").cast(pa.int64())

    hour, minute, second = number("hour"), number("minute"), number("second")
    half, zones = pc.ascii_lower(pc.struct_field(parts, "half")), pc.struct_field(parts, "zone")
    sound = pc.equal(pc.not_equal(zones, ""), zone is not None)
    for part, limit in ((hour, pc.if_else(pc.equal(half, ""), 24, 13)), (minute, 60), (second, 60)):
        sound = pc.and_(sound, pc.less(part, limit))
    hour = pc.if_else(pc.and_(pc.not_equal(half, ""), pc.equal(hour, 12)), 0, hour)
    hour = pc.if_else(pc.equal(half, "pm"), pc.add(hour, 12), hour)
    minute = pc.subtract(minute, each_distinct(zones, _offset, pa.int64()))

    days = pc.struct_field(parts, "day")
    total = each_distinct(days, lambda day: _day(day, notation.date_order), pa.int64())
    for factor, part in ((24, hour), (60, minute), (60, second), (10**6, number("fraction", 6))):
        total = pc.add(pc.multiply(total, factor), part)
    return only(total, sound).cast(kind)
