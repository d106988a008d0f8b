"""Compiled kernels on disk.

A kernel is looked for in two places. The *local* cache has what this machine compiled for its own
CPU, in the folder that numba chooses. *Precompiled* kernels are those that ``beam-sketches
precompile`` built for a level of CPU, in a folder for each level. They are only read, and only if
this CPU has every instruction of their level. A kernel that is in neither is compiled, and saved
in the local cache if that can be written.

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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import llvmlite
import numba
import numpy as np

from beam_sketches.core import atomic, cpu_levels
from beam_sketches.core.kernel_sources import sources_of

if TYPE_CHECKING:  # numba may move these
    from numba.core.base import BaseContext
    from numba.core.caching import FunctionCache
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.dispatcher import Dispatcher

_DIGEST_BYTES = 32
_IN_PACKAGE = Path(__file__).parents[1] / "__pycache__"

_filling: Path | None = None
"""While kernels are precompiled, their folder. No other is then read or written."""


def attach(dispatcher: "Dispatcher", function: Callable[..., object], options: object) -> None:
    """Give a kernel its cache."""
    writable = False
    with contextlib.suppress(RuntimeError):  # there is no folder to write in
        dispatcher.enable_caching()  # numba's own, which chooses the folder
        writable = True
    with contextlib.suppress(Exception):
        own = dispatcher._cache  # type: ignore[attr-defined]
        own._checked = _KernelFiles(function, options, Path(own.cache_path) if writable else None)
        own.__class__ = _extended(own.__class__)


def precompiled_folders(level: str) -> list[Path]:
    """Where the kernels of a level are looked for. The first is where they are put."""
    chosen = [Path(numba.config.CACHE_DIR)] if numba.config.CACHE_DIR else []
    return [root / "beam-sketches-precompiled" / level for root in [*chosen, _IN_PACKAGE]]


@contextlib.contextmanager
def precompiling_into(folder: Path) -> Iterator[None]:
    """Keep the kernels that are compiled meanwhile in this folder, and raise if that fails."""
    global _filling
    _filling = folder
    try:
        yield
    finally:
        _filling = None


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


class _KernelFiles:
    """The files of one kernel. numba calls the two public methods."""

    def __init__(
        self, function: Callable[..., object], options: object, local_folder: Path | None
    ) -> None:
        self._function, self._options, self._local_folder = function, options, local_folder

    def load_overload(self, signature: object, context: "BaseContext") -> object:
        from numba.core.compiler import CompileResult

        context.refresh()
        for path in self._paths(signature, context.codegen()):
            try:
                stored = path.read_bytes()
            except OSError:
                continue
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if digest == self._digest(path, signature, content):
                return CompileResult._rebuild(context, *pickle.loads(content))
        if not _filling:
            _say_compiling()
        return None

    def save_overload(self, signature: object, compiled: "CompileResult") -> None:
        from numba.core.serialize import dumps

        folder = _filling or self._local_folder
        if not folder or compiled.library.has_dynamic_globals:  # addresses in this process
            return
        path = folder / self._name(signature, compiled.codegen.magic_tuple())
        content = dumps(compiled._reduce())
        try:
            folder.mkdir(parents=True, exist_ok=True)
            atomic.replace(path, self._digest(path, signature, content) + content)
        except OSError:  # a full disk only costs the next process time
            if _filling:
                raise

    def _paths(self, signature: object, codegen: "Codegen") -> Iterator[Path]:
        """The files that could hold code which runs here, the fastest code first."""
        system, cpu, features = target = codegen.magic_tuple()
        if folder := _filling or self._local_folder:
            yield folder / self._name(signature, target)
        for level in [] if _filling else cpu_levels.runnable(cpu, features):
            name = self._name(signature, (system, level, ""))
            yield from (folder / name for folder in precompiled_folders(level))

    def _name(self, signature: object, target: tuple[str, str, str]) -> str:
        """Kernels that differ in what the name is made from are kept side by side.

        After any other change, such as an upgrade, the new kernel replaces the old.
        """
        module = self._function.__module__
        variant = module, signature, target, numba.config.BOUNDSCHECK, int(numba.config.OPT)
        tag = hashlib.sha256(repr(variant).encode()).hexdigest()[:16]
        name = f"{module.rpartition('.')[2]}.{self._function.__name__}"
        return f"{name}.{sys.implementation.cache_tag}.{tag}.nbc"

    def _digest(self, path: Path, signature: object, content: bytes) -> bytes:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        origin = repr((path.name, versions, self._options, sources_of(self._function, signature)))
        return hashlib.sha256(origin.encode() + content).digest()


@functools.cache  # once in a process
def _say_compiling() -> None:
    """Explain the pause to someone who is waiting at a terminal."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # it may be missing or closed
        if sys.stderr.isatty():
            print(
                "beam-sketches: compiling for this machine, which takes some seconds the first "
                "time; `beam-sketches precompile` does it all in advance",
                file=sys.stderr,
            )
