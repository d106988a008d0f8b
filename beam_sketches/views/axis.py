"""Round bin edges for numbers, times and durations, and where a value lies between them.

The arithmetic is exact, so 64-bit integers keep their last digit and huge floats cannot overflow.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import MAXYEAR, datetime, timedelta
from fractions import Fraction
from itertools import count

from beam_sketches.core.codecs.codec import Item

_MICROSECOND = timedelta(microseconds=1)
_LAST_TIME = (datetime.max - datetime.min) // _MICROSECOND
_LONGEST = -timedelta.min // _MICROSECOND
_SECOND, _MINUTE, _HOUR, _DAY = (seconds * 10**6 for seconds in (1, 60, 3600, 86_400))
_TIME_STEPS = (
    *(n * 10**power for power in range(6) for n in (1, 2, 5)),
    *(n * unit for unit in (_SECOND, _MINUTE) for n in (1, 2, 5, 10, 15, 30)),
    *(n * _HOUR for n in (1, 2, 3, 6, 12)),
    *(n * _DAY for n in (1, 2, 7, 14)),
)
_MONTH_STEPS = (1, 3, 6, *(12 * n * 10**power for power in range(4) for n in (1, 2, 5)))

# Renard's series: round numbers that divide a decade almost evenly.
_DECADES = ("1 1.25 1.6 2 2.5 3.2 4 5 6.3 8", "1 1.6 2.5 4 6.3", "1 2.2 4.6", "1 3.2")
_LARGEST = Fraction(sys.float_info.max)


@dataclass(frozen=True)
class Axis:
    edges: Sequence[Item]
    """Two or more, rising."""

    ticks: Sequence[Item]
    log: bool = False

    def position(self, value: Item) -> float:
        """0 at the first edge and 1 at the last. Values beyond them stay there."""
        first, last = self.edges[0], self.edges[-1]
        if not first < value < last:
            return float(value >= last)
        if self.log:
            return (log(value) - log(first)) / (log(last) - log(first))
        return float((number(value) - number(first)) / (number(last) - number(first)))


def number(value: Item) -> Fraction:
    """A finite value as a number. Times count microseconds from the year 1, a Monday."""
    if isinstance(value, timedelta):
        return Fraction(value // _MICROSECOND)
    if isinstance(value, datetime):
        return Fraction((value.replace(tzinfo=None) - datetime.min) // _MICROSECOND)
    return Fraction(value)


def log(value: Item) -> float:
    """To the base 10, of a positive number, or of a duration's microseconds."""
    return math.log10(value // _MICROSECOND if isinstance(value, timedelta) else value)


def linear(low: Item, high: Item, bins: int, *, least_step: Fraction = Fraction(0)) -> Axis:
    """About ``bins`` equal bins or fewer, from ``low`` or below to above ``high``."""
    ticks = 4 if isinstance(low, datetime) else 7
    edges = _even_edges(low, high, bins, least_step)
    step = number(edges[1]) - number(edges[0])
    marks = _even_edges(edges[0], edges[-1], ticks, step * Fraction(9, 10))
    marks = [mark for mark in marks if edges[0] <= mark <= edges[-1]]
    return Axis(edges, marks if len(marks) > 1 else [edges[0], edges[-1]])


def logarithmic(low: Item, high: Item, bins: int) -> Axis:
    """The same for positive numbers, in bins of about equal ratio."""
    first, last = math.floor(log(low)) - 1, math.floor(log(high)) + 1
    decades = log(high) - log(low)
    series = next((s.split() for s in _DECADES if len(s.split()) * decades <= bins), ["1"])
    stride = max(math.ceil(decades / bins), 1)
    powers = range(first // stride * stride, last + stride + 1, stride)
    least = Fraction(math.ulp(0))
    edges = _values([max(Fraction(f"{x}e{p}"), least) for p in powers for x in series], low)
    start = max(edge for edge in edges if edge <= low)
    end = min((edge for edge in edges if edge > high), default=edges[-1])
    stride = max(math.ceil(decades / 6), 1)
    ticks = _values([Fraction(10) ** p for p in range(first, last + 1) if p % stride == 0], low)
    return Axis(
        [edge for edge in edges if start <= edge <= end],
        [tick for tick in ticks if start <= tick <= end],
        log=True,
    )


def _even_edges(low: Item, high: Item, bins: int, least_step: Fraction) -> list[Item]:
    start, end = number(low), number(high)
    wanted = max((end - start) / bins, least_step)
    step: Fraction | int
    if isinstance(low, datetime):
        if wanted > _TIME_STEPS[-1]:
            months = next(n for n in _MONTH_STEPS if n * 31 * _DAY >= wanted)
            return _values(list(_months(low, high, months)), low)
        step = next(step for step in _TIME_STEPS if step >= (wanted or _SECOND))
    elif isinstance(low, timedelta):
        days = _round_up(max(wanted / _DAY, Fraction(1)))
        step = next((step for step in _TIME_STEPS if step >= (wanted or 1000)), days * _DAY)
    elif isinstance(low, int):
        step = _round_up(max(wanted, Fraction(1)))
    else:
        wanted = wanted or abs(start) / 100 or Fraction(1)
        step = _round_up(max(wanted, 2 * Fraction(math.ulp(max(abs(low), abs(high))))))
    # One more at each end, since an edge moves as it becomes a float.
    edges = _values([Fraction(i * step) for i in range(start // step - 1, end // step + 3)], low)
    first = max(i for i, edge in enumerate(edges[:-1]) if edge <= low)
    return edges[first : max(sum(edge <= high for edge in edges), first + 1) + 1]


def _round_up(least: Fraction) -> Fraction:
    """The least of 1, 2 or 5 times a power of ten that is enough."""
    power = math.floor(math.log10(least.numerator) - math.log10(least.denominator))
    steps = (n * Fraction(10) ** power for n in (1, 2, 5, 10, 20))
    return next(step for step in steps if step >= least)


def _months(low: datetime, high: datetime, step: int) -> Iterator[Fraction]:
    for months in count((12 * low.year + low.month - 1) // step * step, step):
        year, month = divmod(months, 12)
        if year > MAXYEAR:
            yield Fraction(_LAST_TIME)
            return
        edge = number(datetime(year, month + 1, 1) if year else datetime.min)
        yield edge
        if edge > number(high):
            return


def _values(numbers: Sequence[Fraction], like: Item) -> list[Item]:
    """The nearest values of the type of ``like``, without repeats."""
    values: list[Item]
    if isinstance(like, datetime):
        origin = datetime.min.replace(tzinfo=like.tzinfo)
        values = [origin + min(max(int(x), 0), _LAST_TIME) * _MICROSECOND for x in numbers]
    elif isinstance(like, timedelta):
        values = [min(max(math.ceil(x), -_LONGEST), _LONGEST) * _MICROSECOND for x in numbers]
    elif isinstance(like, int):
        values = [math.ceil(x) for x in numbers]
    else:
        values = [float(min(max(x, -_LARGEST), _LARGEST)) for x in numbers]
    return list(dict.fromkeys(values))
