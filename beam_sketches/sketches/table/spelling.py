"""The form of the value that a text spells: a number, a word, an ISO 8601 time, or else itself.

Each reader writes a form at ``out[at:]`` and returns its end, or -1 if the text is something else.
"""

import numpy as np

from beam_sketches.core.jit import Bytes, Ints, frozen, helper, i64, kernel, load_word, u64
from beam_sketches.core.key_batch import Keys
from beam_sketches.sketches.table.forms import (
    CLOCK,
    DATE,
    INSTANT,
    NAIVE,
    NEGATIVE,
    POSITIVE,
    POWER,
    TEXT,
    TIME_BYTES,
    WORD,
)

_PLUS, _MINUS, _POINT, _COLON, _SPACE, _ZERO, _T, _Z = b"+-.: 0TZ"
_DAY = 86_400
_LONGEST_INTEGER = 24  # a sign, 18 digits and a power
_UTC = int.from_bytes(b" UTC", "little")
_NAN, _INFINITY = 2, 3
_SPELLINGS = (b"false False FALSE", b"true True TRUE", b"nan NaN NAN", b"inf Inf INF Infinity")
_WORDS = np.array(
    [
        (int.from_bytes(word, "little"), len(word), index)
        for index, words in enumerate(_SPELLINGS)
        for word in words.split()
    ],
    dtype=np.int64,
)


def parsed(texts: Keys) -> Keys:
    """Empty text is a null."""
    out = np.empty(int(texts.lengths.sum()) + TIME_BYTES * len(texts), dtype=np.uint8)
    offsets = np.zeros(len(texts) + 1, dtype=np.int64)
    _parse(texts.data, texts.starts, texts.ends, out, offsets)
    return Keys.between(out[: offsets[-1]], offsets[:-1], offsets[1:])


def of_integers(values: Ints) -> Keys:
    """What ``parsed`` makes of their digits, with no text in between."""
    out = np.empty(_LONGEST_INTEGER * len(values), dtype=np.uint8)
    starts, ends = np.empty((2, len(values)), dtype=np.int64)
    _integers(frozen(values), out, starts, ends)
    return Keys.between(out, starts, ends)


@kernel
def _integers(values: Ints, out: Bytes, starts: Ints, ends: Ints) -> None:
    """Digits are written backwards, each number into a slot of its own."""
    for i in range(len(values)):
        rest, power = u64(0) - u64(values[i]) if values[i] < 0 else u64(values[i]), 0
        while rest and not rest % u64(10):
            rest, power = rest // u64(10), power + 1
        ends[i] = at = (i + 1) * _LONGEST_INTEGER
        if power:
            at -= 5
            out[u64(at)] = POWER
            _put(out, at + 1, power, 4)
        while rest:
            at -= 1
            out[u64(at)], rest = u64(_ZERO) + rest % u64(10), rest // u64(10)
        out[u64(at - 1)] = NEGATIVE if values[i] < 0 else POSITIVE
        starts[i] = at - 1


@kernel
def _parse(data: Bytes, starts: Ints, ends: Ints, out: Bytes, offsets: Ints) -> None:
    for i in range(len(starts)):
        start, end, at = starts[i], ends[i], offsets[i]
        after = at if start == end else _number(data, start, end, out, at)
        if after < 0:
            after = _time(data, start, end, out, at)
        if after < 0:
            after = _word(data, start, end, out, at)
        if after < 0:
            out[at], after = TEXT, at + 1 + end - start
            for j in range(end - start):
                out[u64(at + 1 + j)] = data[u64(start + j)]
        offsets[i + 1] = after


@helper
def _byte(data: Bytes, at: int, end: int) -> int:
    return i64(data[u64(at)]) if at < end else -1


@helper
def _past_digits(data: Bytes, at: int, end: int) -> int:
    while _ZERO <= _byte(data, at, end) <= _ZERO + 9:
        at += 1
    return at


@helper
def _digits(data: Bytes, at: int, count: int, end: int) -> int:
    """The value of exactly so many digits, or -1."""
    value = 0
    for j in range(count):
        digit = _byte(data, at + j, end) - _ZERO
        value = value * 10 + digit if value >= 0 and 0 <= digit <= 9 else -1
    return value


@helper
def _put(out: Bytes, at: int, value: int, size: int) -> int:
    for j in range(size):
        out[u64(at + j)] = (value >> (8 * j)) & 0xFF
    return at + size


@helper
def _number(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    """Not 007, +44 or 12e3, which are more often identifiers."""
    negative = data[start] == _MINUS
    first = start + i64(negative)
    point = _past_digits(data, first, end)
    last = _past_digits(data, point + 1, end) if _byte(data, point, end) == _POINT else point
    places, zero_led = max(last - point - 1, 0), _byte(data, first, end) == _ZERO
    if point - first + places == 0 or (zero_led and point - first > 1):
        return -1
    power = 0
    if last < end:
        sign = _byte(data, last + 1, end)
        signed = sign in (_PLUS, _MINUS)
        count = end - last - 1 - i64(signed)
        if data[last] | 0x20 != POWER or point - first != 1 or (zero_led and not signed):
            return -1
        power = _digits(data, end - count, count, end) if 0 < count <= (9 if signed else 3) else -1
        if power < 0:
            return -1
        power = -power if sign == _MINUS else power
    cursor = significant = at + 1
    for j in range(first, last):
        digit = data[u64(j)]
        if j != point and (digit != _ZERO or cursor > at + 1):
            out[u64(cursor)] = digit
            cursor += 1
            significant = significant if digit == _ZERO else cursor
    power += cursor - significant - places
    out[at] = NEGATIVE if negative and significant > at + 1 else POSITIVE
    if power == 0 or significant == at + 1:
        return significant
    out[significant] = POWER
    return _put(out, significant + 1, power, 4)


@helper
def _word(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    negative = data[start] == _MINUS
    length = end - start - i64(negative)
    if not 3 <= length <= 8:
        return -1
    text = i64(load_word(data, end - length) & (~u64(0) >> u64(64 - 8 * length)))
    for j in range(len(_WORDS)):
        index = _WORDS[j, 2]
        if _WORDS[j, 0] == text and _WORDS[j, 1] == length and (index >= _NAN or not negative):
            out[at], out[at + 1] = WORD, index + i64(negative and index == _INFINITY)
            return at + 2
    return -1


@helper
def _date(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Whether YYYY-MM-DD starts here, and its days from 1970."""
    if _byte(data, at + 4, end) != _MINUS or _byte(data, at + 7, end) != _MINUS:
        return False, 0
    year, month = _digits(data, at, 4, end), _digits(data, at + 5, 2, end)
    day = _digits(data, at + 8, 2, end)
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    longest = 28 + i64(leap) if month == 2 else 30 + (month + month // 8) % 2
    years = year - i64(month <= 2)  # of years that start in March, so that a leap day comes last
    days = years * 365 + years // 4 - years // 100 + years // 400
    days += (153 * ((month + 9) % 12) + 2) // 5 + day - 719_469
    return year >= 1 and 1 <= month <= 12 and 1 <= day <= longest, days


@helper
def _clock(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The end of HH:MM[:SS[.fraction]], or -1; its seconds; its nanoseconds."""
    if _byte(data, at + 2, end) != _COLON:
        return -1, 0, 0
    hour, minute = _digits(data, at, 2, end), _digits(data, at + 3, 2, end)
    after, second, nanos = at + 5, 0, 0
    if _byte(data, after, end) == _COLON:
        after, second = after + 3, _digits(data, after + 1, 2, end)
        if _byte(data, after, end) == _POINT:
            count = min(_past_digits(data, after + 1, end) - after - 1, 9)
            nanos = _digits(data, after + 1, count, end) * 10 ** (9 - count) if count else -1
            after += 1 + count
    valid = 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 60 and nanos >= 0
    return (after if valid else -1), hour * 3600 + minute * 60 + second, nanos


@helper
def _zone(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Whether the rest is Z, UTC, ±HH, ±HHMM or ±HH:MM, and its seconds ahead of UTC."""
    if end - at == 4 and i64(load_word(data, at) & u64(0xFFFFFFFF)) == _UTC:
        return True, 0
    at += i64(data[at] == _SPACE)
    sign, length = _byte(data, at, end), end - at
    if sign not in (_PLUS, _MINUS):
        return sign == _Z and length == 1, 0
    hours = _digits(data, at + 1, 2, end)
    minutes = 0 if length == 3 else -1
    if length == 5 or (length == 6 and data[at + 3] == _COLON):
        minutes = _digits(data, end - 2, 2, end)
    ahead = hours * 3600 + minutes * 60
    return 0 <= hours < 24 and 0 <= minutes < 60, ahead if sign == _PLUS else -ahead


@helper
def _time(data: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    dated, days = _date(data, start, end)
    after, seconds, nanos, tag = start + 10, 0, 0, NAIVE
    if not dated:
        after, seconds, nanos = _clock(data, start, end)
        days, tag = 0, CLOCK
    elif _byte(data, after, end) in (_SPACE, _T):
        after, seconds, nanos = _clock(data, after + 1, end)
        if 0 <= after < end:
            zoned, ahead = _zone(data, after, end)
            after, seconds, tag = (end if zoned else -1), seconds - ahead, INSTANT
    if after != end:
        return -1
    out[at] = DATE if tag == NAIVE and seconds == 0 and nanos == 0 else tag
    return _put(out, _put(out, at + 1, days * _DAY + seconds, 8), nanos, 4)
