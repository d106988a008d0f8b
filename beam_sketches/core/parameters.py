"""Checks for the arguments of constructors and queries."""

import numbers

from beam_sketches.core.errors import InvalidParameterError, brief

# The built-in types come first, since they are much the quicker to test for.
_INTEGRAL, _REAL = (int, numbers.Integral), (float, numbers.Real)


def integer(name: str, value: object, low: int, high: int) -> int:
    """``value`` as an int from ``low`` to ``high``, both included."""
    if isinstance(value, _INTEGRAL) and not isinstance(value, bool):
        number = int(value)
        if low <= number <= high:
            return number
    raise InvalidParameterError(
        f"{name} must be an integer from {low:,} to {high:,}, not {brief(value)}"
    )


def fraction(name: str, value: object, *, low: float = 0.0, closed: bool = False) -> float:
    """``value`` as a float from ``low`` to 1. The ends 0 and 1 are allowed only if ``closed``."""
    if isinstance(value, _REAL) and not isinstance(value, bool):
        number = -1.0 if value < 0 or not value <= 1 else float(value)  # float() could overflow
        if number >= low and (closed or 0 < number < 1):
            return number
    start = f"at least {low:g}" if low or closed else "above 0"
    end = "at most 1" if closed else "below 1"
    raise InvalidParameterError(f"{name} must be a number {start} and {end}, not {brief(value)}")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InvalidParameterError(f"{name} must be True or False, not {brief(value)}")
    return value


def seed(value: object) -> int:
    return integer("seed", value, 0, 2**64 - 1)


def failure_probability(value: object) -> float:
    return fraction("failure_probability", value, low=1e-12)
