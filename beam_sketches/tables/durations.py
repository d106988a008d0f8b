"""Reads durations from text. A bare number has no unit, so it is none."""

import math
import re
from fractions import Fraction

_SECOND = 10**6
_UNITS: dict[str, Fraction | int] = {
    name: micros
    for names, micros in (
        ("w week weeks", 604_800 * _SECOND),
        ("d day days", 86_400 * _SECOND),
        ("h hr hour hours", 3600 * _SECOND),
        ("m min mins minute minutes", 60 * _SECOND),
        ("s sec secs second seconds", _SECOND),
        ("ms", 1000),
        ("us \u00b5s \u03bcs", 1),
        ("ns", Fraction(1, 1000)),
    )
    for name in names.split()
}
_NUMBER = r"[0-9]{1,20}(?:\.[0-9]{1,20})?"
_TERM = re.compile(rf"({_NUMBER}) ?([^\W\d]+)")
_ISO = re.compile(rf"([-+]?)p((?:{_NUMBER}[wd])*)(?:t((?:{_NUMBER}[hms])+))?")
_WORDS = re.compile(rf"([-+]?)((?:{_NUMBER} ?[^\W\d]+ ?)+)")
_CLOCK = re.compile(
    r"(?:([-+]?[0-9]{1,20}) days?,? )?"
    r"([-+]?)([0-9]{1,20}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]{1,20})?)"
)


def microseconds(text: str, *, exact: bool = False) -> int | None:
    """Of "PT1.5S", "1h30m", "150 ms" or "-1 day, 23:59:59". None for any other text.

    A fraction of a microsecond is rounded down, or with ``exact`` gives None.
    """
    text = text.lower()
    if clock := _CLOCK.fullmatch(text):  # the days have a sign of their own
        days, sign, hours, minutes, seconds = clock.groups()
        terms, start = [(hours, "h"), (minutes, "m"), (seconds, "s")], int(days or 0) * _UNITS["d"]
    elif found := _ISO.fullmatch(text) or _WORDS.fullmatch(text):
        sign, *parts = found.groups("")
        terms, start = _TERM.findall("".join(parts)), 0
    else:
        return None
    if not terms or any(unit not in _UNITS for _, unit in terms):
        return None
    length = sum(Fraction(number) * _UNITS[unit] for number, unit in terms)
    micros = math.floor(start + (-length if sign == "-" else length))
    return micros if abs(micros) < 2**63 and not (exact and length % 1) else None
