"""Keys and values as text. Keys are untrusted, so what cannot be printed is escaped."""

import math
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address

import numpy as np

from beam_sketches.core.codecs.codec import Item

_LEAST_DIGITS, _ALL_DIGITS = 6, 17
_LONGEST_DECIMAL = 40  # digits to the point, beyond which an exponent is clearer
_MICROSECOND = timedelta(microseconds=1)
_UNITS = {
    "d": 86_400 * 10**6,
    "h": 3600 * 10**6,
    "min": 60 * 10**6,
    "s": 10**6,
    "ms": 1000,
    "us": 1,
}


def plain(value: object) -> object:
    """The value in the types of strict JSON."""
    match value:
        case np.generic():
            return plain(value.item())
        case float() if not math.isfinite(value):
            return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
        case date() | time():
            return value.isoformat()
        case bytes():
            return value.hex()
        case timedelta():
            seconds, micros = divmod(abs(value // _MICROSECOND), 10**6)
            digits = f"{seconds}.{micros:06}".rstrip("0").removesuffix(".")
            return f"{'-' if value.days < 0 else ''}PT{digits}S"
        case Decimal() if abs(value.adjusted()) <= _LONGEST_DECIMAL:
            return format(value, "f")
        case uuid.UUID() | Decimal() | IPv4Address() | IPv6Address():
            return str(value)
        case Mapping():
            return {name: plain(item) for name, item in value.items()}
        case list() | tuple():
            return [plain(item) for item in value]
    return value


def printable(text: str) -> str:
    """The text with its control, direction and invisible characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def exact(value: object) -> str:
    """A key or a parameter, in full."""
    value = plain(value)
    if isinstance(value, str) and _needs_quotes(value):
        return repr(value)
    return printable(str(value))


def _needs_quotes(text: str) -> bool:
    """To show its padding, or to tell it from None, an escape or another quoted text."""
    return text in ("", "None") or text != text.strip() or "\\" in text or text[0] in "'\""


def width(text: str) -> int:
    """The columns that printable text takes on a terminal."""
    if text.isascii():
        return len(text)
    spacing = (char for char in text if unicodedata.category(char) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in spacing)


def percent(share: float) -> str:
    """A parameter, such as an error."""
    return f"{100 * share:.14g}%"


def share_of(part: int, total: int) -> str:
    """A measured share. Only none and all of the total read as 0% and 100%."""
    shown = f"{part / total:.1%}"
    if shown == "0.0%" and part:
        return "<0.1%"
    return ">99.9%" if shown == "100.0%" and part < total else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounding(values: Iterable[Item], *, grouped: bool = False) -> Callable[[Item], str]:
    """A way to write these numbers, times or durations briefly, which still tells them apart."""
    distinct = set(values)
    if any(isinstance(value, datetime) for value in distinct):
        return _time_rounding(distinct)
    comma = "," if grouped else ""

    def write(value: object, digits: int) -> str:
        if isinstance(value, timedelta):
            micros = value // _MICROSECOND
            unit = _unit_for(abs(micros))
            return f"{write(micros / _UNITS[unit], digits)} {unit}" if micros else "0"
        value = plain(value)
        if not isinstance(value, float):
            return f"{value:{comma}}" if isinstance(value, int) else str(value)
        if 1 <= abs(value) < 1e15:
            digits = max(digits, len(f"{abs(value):.0f}"))
        return f"{value:{comma}.{digits}g}"

    digits = _LEAST_DIGITS
    while digits < _ALL_DIGITS and len({write(x, digits) for x in distinct}) < len(distinct):
        digits += 1
    return lambda value: write(value, digits)


def column_of(values: Sequence[Item], *, grouped: bool = False) -> list[str]:
    """A table's column of numbers, times or durations. None is an empty cell."""
    write = rounding((x for x in values if x is not None), grouped=grouped)
    return ["" if value is None else write(value) for value in values]


def q_label(q: float) -> str:
    """Such as p50 for the median."""
    return f"p{100 * q:.14g}"


def clock(times: Iterable[datetime], zone: tzinfo) -> Callable[[Item], str]:
    """A way to write these times briefly, as the zone's clock shows them.

    A time in an hour that the clock repeats has its offset from UTC too.
    """
    write = _time_rounding({moment.astimezone(zone).replace(tzinfo=None) for moment in times})

    def on_clock(moment: datetime) -> str:
        local = moment.astimezone(zone)
        repeats = local.utcoffset() != local.replace(fold=1 - local.fold).utcoffset()
        return write(local.replace(tzinfo=None)) + f"{local:%z}" * repeats

    return on_clock


def _unit_for(micros: int) -> str:
    """The largest that the duration reaches, or the next if that avoids the likes of 1.33333 h."""
    units = [unit for unit, size in _UNITS.items() if micros >= size][:2] or ["us"]
    return next(
        (
            unit
            for unit in units
            if 100 * micros % _UNITS[unit] == 0 and micros < 1000 * _UNITS[unit]
        ),
        units[0],
    )


def _time_rounding(times: set[datetime]) -> Callable[[Item], str]:
    if all(moment.time() == time() for moment in times):
        unit = "days"
    elif not any(moment.second or moment.microsecond for moment in times):
        unit = "minutes"
    elif len({moment.replace(microsecond=0) for moment in times}) == len(times):
        unit = "seconds"
    else:
        unit = "microseconds"

    def write(moment: datetime) -> str:
        naive = moment.replace(tzinfo=None)
        written = naive.date().isoformat() if unit == "days" else naive.isoformat(" ", unit)
        return f"{written} UTC" if moment.tzinfo else written  # a sketch answers in UTC

    return write
