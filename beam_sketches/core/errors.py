"""The errors. Each is a SketchError and also the built-in that a caller would expect."""

import functools
import reprlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxdict = _BRIEF.maxtuple = 12


def brief(value: object) -> str:
    """A repr that is safe to put in a message, however large the value."""
    if isinstance(value, int) and value.bit_length() > 256:
        return f"<an integer of {value.bit_length()} bits>"
    return _BRIEF.repr(value)


class SketchError(Exception):
    """The base of every error that this package raises on purpose."""


class InvalidParameterError(SketchError, ValueError, TypeError):
    """An argument of a constructor or a query has the wrong type or is out of range."""


class InvalidUpdateError(SketchError, ValueError, TypeError):
    """An item or a weight cannot go into the sketch. Nothing was applied.

    ``position`` is its index in the batch, or None when no single entry is at fault.
    """

    def __init__(self, problem: str, position: int | None = None) -> None:
        super().__init__(problem, position)
        self.problem = problem
        self.position = position

    def __str__(self) -> str:
        if self.position is None:
            return self.problem
        return f"at position {self.position}: {self.problem}"


class IncompatibleSketchError(SketchError, ValueError, TypeError):
    """Two sketches differ in kind or in a parameter, so they cannot be added."""


class CorruptSketchError(SketchError, ValueError):
    """The bytes are not a sketch that this release can read."""


class CapacityExceededError(SketchError, ValueError, RuntimeError):
    """The sketch holds more than it can decode.

    ``partial`` has the keys that did decode. ``estimated_keys`` is roughly how many are active, or
    None if the sketch cannot tell.
    """

    def __init__(
        self,
        message: str,
        partial: dict[Any, Any] | None = None,
        estimated_keys: int | None = None,
    ) -> None:
        super().__init__(message)
        self.partial = partial or {}
        self.estimated_keys = estimated_keys


class EmptySketchError(SketchError, ValueError):
    """The query needs a positive total weight."""


class CounterOverflowError(SketchError, OverflowError):
    """A counter or the total weight would leave the signed 64-bit range. Nothing was applied."""


class SketchTooLargeError(SketchError, MemoryError):
    """The sketch needs more memory than there is, or than ``from_bytes`` was told to allow."""


class FileError(SketchError):
    """A file cannot be found, read or written. The message is one line, and says what to do."""


class NegativeWeightWarning(RuntimeWarning, UserWarning):
    """A query that assumes no negative net weight has seen some, so its answer may be wrong."""

    def __init__(
        self,
        message: str = "some net weight is negative, so this answer has no guarantee; look for "
        "a delete that was repeated, or whose insert is missing",
    ) -> None:
        super().__init__(message)


def naming_lack_of_memory(function: Callable[P, T]) -> Callable[P, T]:
    """A few stored bytes can stand for a large table, which is allocated only on first use."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except SketchTooLargeError:
            raise
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            raise SketchTooLargeError(
                f"there is not enough memory for this sketch{detail}; allow the process more, "
                "or build a smaller sketch"
            ) from error

    return guarded
