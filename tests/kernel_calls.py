"""Keeps ``core/kernel_list.txt``, from which ``beam-sketches precompile`` works, up to date.

With ``--kernels=check``, a test fails if it makes the package call a kernel with types that are not
listed. With ``--kernels=record``, those calls are added to the list, and the lines of kernels that
are gone, or take another number of arguments, are dropped.
"""

import fcntl
import importlib
import inspect
import pkgutil
import sys

import pytest
from numba import types
from numba.core.dispatcher import Dispatcher

import beam_sketches
from beam_sketches.core import kernel_list
from beam_sketches.core.kernel_list import KernelCall

HEADER = "# Written by `pytest --kernels=record`. See kernel_list.py.\n"
REMEDY = "run the tests that use them with `pytest --kernels=record`"
PREFIX = "beam_sketches."


def all_kernels():
    names = [x.name for x in pkgutil.walk_packages(beam_sketches.__path__, PREFIX)]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    return {x for module in modules for x in vars(module).values() if isinstance(x, Dispatcher)}


def name_of(kernel):
    return f"{kernel.__module__.removeprefix(PREFIX)}.{kernel.__name__}"


def spelled(kind):
    """A type as numba reads it, in every version that we support."""
    if isinstance(kind, types.Array):
        flags = [f"{kind.layout!r}", *(["readonly=True"] * (not kind.mutable))]
        return f"Array({spelled(kind.dtype)}, {kind.ndim}, {', '.join(flags)})"
    if isinstance(kind, types.Tuple | types.UniTuple):
        return f"Tuple([{', '.join(map(spelled, kind))}])"
    if isinstance(kind, types.Boolean):
        return "boolean"
    if isinstance(kind, types.Integer | types.Float | types.Complex | types.NoneType):
        return kind.name
    raise TypeError(f"give a kernel only numbers, arrays and plain tuples, not {kind}")


def fits_a_kernel(call):
    try:
        parameters = inspect.signature(call.kernel().py_func).parameters
    except (ImportError, AttributeError):
        return False
    return len(call.argument_types()) == len(parameters)


def watch(patch):
    """A set that gains each new kind of call that the package's Python code makes to a kernel."""
    calls, compile_for = set(), Dispatcher._compile_for_args

    def watched(kernel, *args):
        caller = sys._getframe(1).f_globals["__name__"]
        if caller.startswith(PREFIX) and kernel.__module__.startswith(PREFIX):
            spellings = [spelled(kernel.typeof_pyval(x)) for x in args]
            calls.add(KernelCall(name_of(kernel), f"({', '.join(spellings)},)"))
        return compile_for(kernel, *args)

    patch.setattr(Dispatcher, "_compile_for_args", watched)
    return calls


def record(calls):
    with kernel_list.FILE.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # the tests may run in several processes
        kept = filter(fits_a_kernel, calls | set(kernel_list.listed_calls()))
        lines = sorted(f"{name} {arguments}\n" for name, arguments in kept)
        kernel_list.FILE.write_text(HEADER + "".join(lines))


class Watcher:
    def __init__(self, mode):
        self.mode, self.patch = mode, pytest.MonkeyPatch()
        self.calls = watch(self.patch)
        self.known = set(kernel_list.listed_calls())

    @pytest.fixture(autouse=True)
    def _no_unlisted_kernel(self):
        yield
        unlisted = sorted(self.calls - self.known)
        self.known.update(unlisted)
        if unlisted and self.mode == "check":
            pytest.fail(f"precompile would miss these calls; {REMEDY}: {unlisted}", pytrace=False)

    def pytest_unconfigure(self):
        self.patch.undo()
        if self.mode == "record":
            record(self.calls)


def pytest_addoption(parser):
    parser.addoption("--kernels", choices=["check", "record"], help=__doc__.partition("\n")[0])


def pytest_configure(config):
    if mode := config.getoption("kernels"):
        config.pluginmanager.register(Watcher(mode))
