"""Describes all that goes into a kernel, so that the cache can tell when it has changed."""

import hashlib
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType

import numba
import numpy as np

_PACKAGE = __name__.partition(".")[0]


def sources_of(*values: object) -> list[object]:
    """The code and constants behind these values, in terms that every process shares."""
    return list(_described(values, (), set()))


def _described(value: object, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """All that a compiler can reach from ``value``.

    It reads the loaded code, as the compiler does: the files may have been upgraded since the
    import. ``names`` are those that the enclosing function uses, and so may take from a module.
    """
    parts: Iterable[object] = ()
    if isinstance(value, FunctionType) and _is_ours(value.__module__):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            names = tuple(_names(value.__code__))
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = value.__code__, value.__defaults__, used, cells
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        parts = value.co_consts
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_ours(value.__name__) and (value, names) not in seen:
            seen.add((value, names))
            parts = [vars(value)[name] for name in names if name in vars(value)]
    elif isinstance(value, numba.types.BaseNamedTuple):
        parts = value.instance_class, value.types
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", None)
        parts = value
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, type):
        yield value.__module__, value.__qualname__
        parts = getattr(value, "_fields", ()), list(getattr(value, "_field_defaults", {}).items())
    elif not isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
        parts = [value.__wrapped__]  # a kernel or an intrinsic
    elif callable(value) and hasattr(value, "__name__"):
        yield getattr(value, "__module__", None), value.__name__  # a library's, so versioned
    else:
        yield type(value).__name__, repr(value)
    for part in parts:
        yield from _described(part, names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE
