"""Compiled kernels on disk.

numba's own cache watches only the kernel's file, so it serves stale code after a change to a helper
or a constant in another. Its numbered files can also be mixed up by processes that compile at once.
Here each signature has one file, which starts with a digest of its content and of all that went
into it. A file that is stale, damaged or another's fails that one check, and is compiled anew.

This extends a private class of numba's. Should that class change, numba's own cache takes over.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING

import llvmlite
import numba
import numpy as np

from beam_sketches.core import atomic

if TYPE_CHECKING:  # numba may move these
    from numba.core.base import BaseContext
    from numba.core.caching import FunctionCache
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher

_PACKAGE = __name__.partition(".")[0]
_DIGEST_BYTES = 32


def attach(dispatcher: "Dispatcher", function: Callable[..., object], options: object) -> None:
    """Give a kernel a cache, if there is a folder to write in."""
    with contextlib.suppress(RuntimeError):
        dispatcher.enable_caching()  # numba's own, which has chosen the folder
        with contextlib.suppress(Exception):
            own = dispatcher._cache  # type: ignore[attr-defined]
            own.__class__ = _extended(own.__class__)
            own._checked = _Files(own, function, options)


@functools.cache
def _extended(base: type) -> type:
    def preferring(name: str) -> Callable[..., object]:
        def method(self: "FunctionCache", *args: object, **kwargs: object) -> object:
            try:
                return getattr(self._checked, name)(*args, **kwargs)
            except (AttributeError, ImportError, TypeError):  # numba has changed
                self.__class__ = base
                return getattr(self, name)(*args, **kwargs)

        return method

    return type(
        "KernelCache", (base,), {x: preferring(x) for x in ("load_overload", "save_overload")}
    )


class _Files:
    def __init__(
        self, own: "FunctionCache", function: Callable[..., object], options: object
    ) -> None:
        self._impl, self._folder = own._impl, own.cache_path
        self._function, self._options = function, options

    def load_overload(self, signature: object, context: "BaseContext") -> object:
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if digest != self._digest(path, signature, content):
            return None
        return self._impl.rebuild(context, pickle.loads(content))

    def save_overload(self, signature: object, compiled: "CompileResult") -> None:
        from numba.core.serialize import dumps

        if self._impl.check_cachable(compiled):
            path = self._path(signature, compiled.codegen)
            content = dumps(self._impl.reduce(compiled))
            with contextlib.suppress(OSError):  # a full disk only costs the next process time
                path.parent.mkdir(parents=True, exist_ok=True)
                atomic.replace(path, self._digest(path, signature, content) + content)

    def _path(self, signature: object, codegen: "Codegen") -> Path:
        """What the name depends on is kept side by side. The rest replaces what was there."""
        variant = signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK
        tag = hashlib.sha256(repr(variant).encode()).hexdigest()[:16]
        module = self._function.__module__.rpartition(".")[2]
        name = f"{module}.{self._function.__name__}.{sys.implementation.cache_tag}.{tag}.nbc"
        return Path(self._folder, name)

    def _digest(self, path: Path, signature: object, content: bytes) -> bytes:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        sources = list(_described((self._function, signature), (), set()))
        origin = repr((path.name, versions, self._options, sources))
        return hashlib.sha256(origin.encode() + content).digest()


def _described(value: object, names: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """All that a compiler can reach from ``value``, in terms that every process shares.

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
