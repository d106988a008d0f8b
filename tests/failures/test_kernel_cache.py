"""The cache of compiled kernels never changes a result, and never stops a run."""

import importlib
import os
import pty
import resource
import sys

import numba
import pytest
from numba.core import caching, codegen, serialize

import beam_sketches
from beam_sketches.core import cpu_levels, kernel_cache
from beam_sketches.core.kernel_sources import sources_of
from tests.kernel_calls import all_kernels

SOURCES = {
    "far": """
from typing import NamedTuple
import numpy as np
from beam_sketches.core.jit import helper, kernel

CONSTANT = 1
TABLE = np.full(2000, 10)

class Pair(NamedTuple):
    first: int
    second: int

@helper
def inner(x, default=100):
    return x + default + TABLE[1000]

@helper
def outer(x):
    return inner(x) + 1000

@kernel
def called(x):
    return x + 10_000
""",
    "near": """
from beam_sketches import far
from beam_sketches.far import called, outer
from beam_sketches.core.jit import kernel

@kernel
def total(pair):
    return called(outer(pair.first)) + far.CONSTANT
""",
}
TOTAL = 11_111


class Package:
    """Two more modules in the package. Each run imports them anew, as a new process would."""

    def __init__(self, folder):
        self.folder = folder
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, old, new):
        assert old in SOURCES["far"]
        (self.folder / "far.py").write_text(SOURCES["far"].replace(old, new))

    def forget(self):
        for name in SOURCES:
            sys.modules.pop(f"beam_sketches.{name}", None)
            vars(beam_sketches).pop(name, None)

    def load(self):
        self.forget()
        return importlib.import_module("beam_sketches.near")

    def run(self, first=0, near=None):
        """The result, and whether the kernel came from the cache."""
        near = near or self.load()
        return near.total(near.far.Pair(first, type(first)(5))), bool(near.total.stats.cache_hits)

    def files(self):
        return sorted(self.folder.rglob("near.*.nbc"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setattr(beam_sketches, "__path__", [*beam_sketches.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(kernel_cache, "_IN_PACKAGE", tmp_path / "image")
    package = Package(tmp_path)
    yield package
    package.forget()


@pytest.mark.parametrize(
    ("old", "new", "rise"),
    [
        ("CONSTANT = 1", "CONSTANT = 2", 1),
        ("2000, 10", "2000, 20", 10),
        ("default=100", "default=200", 100),
        ("x + default", "x - default", -200),
        ("+ 1000", "+ 2000", 1000),
        ("10_000", "20_000", 10_000),
        ("first: int\n    second: int", "second: int\n    first: int", 5),
    ],
)
def test_a_change_in_another_file_is_noticed(package, old, new, rise):
    assert package.run() == (TOTAL, False)
    package.edit(old, new)
    assert package.run() == (TOTAL + rise, False)
    assert package.run() == (TOTAL + rise, True)
    assert len(package.files()) == 1


def test_a_change_that_the_kernel_cannot_see_keeps_the_cache(package):
    package.run()
    package.edit("CONSTANT = 1", "UNUSED = 2\nCONSTANT = 1")
    assert package.run() == (TOTAL, True)


def test_a_process_from_before_an_upgrade_does_not_spoil_the_cache(package):
    running = package.load()
    package.edit("+ 1000", "+ 2000")
    assert package.run(near=running) == (TOTAL, False)
    assert package.run() == (TOTAL + 1000, False)


def test_bounds_checks_get_their_own_kernels(package, monkeypatch):
    package.run()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    assert package.run() == (TOTAL, False)


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda x: x[: len(x) // 2], lambda x: x[:999] + bytes([x[999] ^ 1]) + x[1000:]],
    ids=["empty", "cut", "flipped"],
)
def test_a_damaged_file_is_replaced(package, damage):
    package.run()
    [file] = package.files()
    file.write_bytes(damage(file.read_bytes()))
    assert package.run() == (TOTAL, False)
    assert package.run() == (TOTAL, True)


def test_the_code_for_other_argument_types_is_never_run(package):
    package.run(0)
    package.run(0.5)
    one, other = package.files()
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0])
    one.write_bytes(contents[1])
    assert [package.run(0), package.run(0.5)] == [(TOTAL, False), (TOTAL + 0.5, False)]


def test_a_cache_with_no_room_is_done_without(package):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
    try:
        result = package.run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert result == (TOTAL, False)
    assert not list((package.folder / "__pycache__").iterdir())


def _renamed_member(monkeypatch):
    monkeypatch.delattr(caching.Cache, "cache_path")


def _gone_function(monkeypatch):
    monkeypatch.delattr(serialize, "dumps")


def _other_arguments(monkeypatch):
    monkeypatch.setattr(kernel_cache._KernelFiles, "load_overload", lambda self, signature: None)


@pytest.mark.parametrize("change", [_renamed_member, _gone_function, _other_arguments])
def test_numbas_own_cache_takes_over_when_numba_changes(package, change, monkeypatch):
    change(monkeypatch)
    assert package.run() == (TOTAL, False)
    assert package.run()[0] == TOTAL
    assert list(package.folder.rglob("near.*.nbi")), "only numba's cache has an index"


def test_no_kernel_is_described_by_an_address_which_the_next_process_would_not_share():
    assert all_kernels()
    for kernel in all_kernels():
        assert " at 0x" not in repr(sources_of(kernel)), kernel


def pretend_cpu(monkeypatch, name, features="", system="x86_64-linux"):
    """Only the label changes. The code is still for this machine, so it is safe to run."""
    monkeypatch.setattr(codegen.CPUCodegen, "magic_tuple", lambda _: (system, name, features))


def features_of(level, without=None):
    everything = cpu_levels.LEVELS["x86-64-v4"]
    present = cpu_levels.LEVELS[level] - {without}
    return ",".join(("+" if name in present else "-") + name for name in sorted(everything))


def precompile(package, monkeypatch, level="x86-64-v3"):
    pretend_cpu(monkeypatch, level)
    with kernel_cache.precompiling_into(kernel_cache.precompiled_folders(level)[0]):
        assert package.run() == (TOTAL, False)


def test_precompiled_kernels_run_only_on_a_cpu_of_their_level(package, monkeypatch):
    precompile(package, monkeypatch)
    for cpu, used in [
        (("haswell", features_of("x86-64-v3")), True),
        (("znver5", features_of("x86-64-v4")), True),
        (("x86-64-v4", ""), True),
        (("nehalem", features_of("x86-64-v2")), False),
        (("znver5", features_of("x86-64-v4", without="avx")), False),
        (("unknown", ""), False),
        (("haswell", features_of("x86-64-v3"), "x86_64-darwin"), False),
    ]:
        pretend_cpu(monkeypatch, *cpu)
        assert package.run() == (TOTAL, used), cpu


def test_a_stale_precompiled_kernel_is_passed_over_and_left_alone(package, monkeypatch):
    precompile(package, monkeypatch)
    [file] = package.files()
    before = file.read_bytes()
    package.edit("CONSTANT = 1", "CONSTANT = 2")
    pretend_cpu(monkeypatch, "haswell", features_of("x86-64-v3"))
    assert [package.run(), package.run()] == [(TOTAL + 1, False), (TOTAL + 1, True)]
    assert file.read_bytes() == before


def test_precompiling_does_not_make_do_with_kernels_from_elsewhere(package, monkeypatch):
    precompile(package, monkeypatch, "x86-64-v2")
    precompile(package, monkeypatch, "x86-64-v3")
    assert [file.parent.name for file in package.files()] == ["x86-64-v2", "x86-64-v3"]


def test_the_images_kernels_are_found_when_a_job_sets_its_own_cache(package, monkeypatch):
    precompile(package, monkeypatch)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.folder / "scratch"))
    assert package.run() == (TOTAL, True)


def test_precompiling_raises_if_it_cannot_save(package):
    (package.folder / "file").touch()
    with kernel_cache.precompiling_into(package.folder / "file"), pytest.raises(FileExistsError):
        package.run()


def test_only_a_terminal_is_told_of_compiling_and_only_once(package, monkeypatch, capsys):
    kernel_cache._say_compiling.cache_clear()
    package.run()
    assert capsys.readouterr().err == ""

    screen, terminal = pty.openpty()
    with open(terminal, "w", buffering=1) as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        kernel_cache._say_compiling.cache_clear()
        package.run()
        print("loaded", file=stream)
        package.run(0.5)
        package.run(True)
        print("end", file=stream)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 1000)
    os.close(screen)
    first, notice, _ = shown.decode().splitlines()
    assert first == "loaded"
    assert notice.startswith("beam-sketches: compiling")
