"""The list of kernels, with the types of their arguments, that ``precompile`` compiles.

numba compiles a kernel for the exact types of each call, down to whether an array is read-only, so
the source does not say what to compile. The tests record the calls that they see, one a line, in
``kernel_list.txt``, and fail on a call that is not there. See ``tests/kernel_calls.py``.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from numba.core import sigutils

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

FILE = Path(__file__).with_suffix(".txt")
_PACKAGE = __name__.partition(".")[0]


class KernelCall(NamedTuple):
    name: str
    """The kernel's module within the package, a dot, and its name."""

    types: str
    """Of the arguments, as numba reads a signature."""

    def kernel(self) -> "Dispatcher":
        module, _, name = self.name.rpartition(".")
        found: Dispatcher = getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)
        return found

    def argument_types(self) -> tuple[object, ...]:
        return tuple(sigutils.normalize_signature(self.types)[0])


def listed_calls() -> list[KernelCall]:
    lines = FILE.read_text(encoding="ascii").splitlines()
    return [KernelCall(*line.split(" ", 1)) for line in lines if not line.startswith("#")]
