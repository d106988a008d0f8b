"""After ``beam-sketches precompile``, a job compiles nothing."""

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest

import beam_sketches
from beam_sketches.cli.commands import precompile
from beam_sketches.core import cpu_levels, kernel_list
from beam_sketches.core.jit import frozen
from beam_sketches.core.kernel_list import KernelCall
from beam_sketches.core.kernel_sources import sources_of
from tests import kernel_calls
from tests.cli import precompiled_job
from tests.install.test_commands import READ_ONLY

PACKAGE = Path(beam_sketches.__file__).parent
LOADER = Path("/lib64/ld-linux-x86-64.so.2")
ENGLISH = {"LC_ALL": "C"}
NEHALEM = "+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3,-avx,-avx2"

x86_only = pytest.mark.skipif(platform.machine() != "x86_64", reason="the levels are x86's")


def test_every_kernel_is_listed_or_called_by_one_that_is():
    calls = kernel_list.listed_calls()
    stale = [call for call in calls if not kernel_calls.fits_a_kernel(call)]
    assert not stale, f"these kernels have changed; {kernel_calls.REMEDY}"
    reached = sources_of(*(call.kernel() for call in calls))
    missed = [
        kernel_calls.name_of(kernel)
        for kernel in kernel_calls.all_kernels()
        if (kernel.__module__, kernel.__qualname__) not in reached
    ]
    assert not missed, f"precompile would miss these kernels; {kernel_calls.REMEDY}"


@pytest.mark.parametrize(
    "value",
    [1, 2**63, 0.5, True, np.float32(1), (1, 2), (1, (0.5, True)), (3,), np.zeros((2, 2), bool).T,
     np.zeros(4, np.uint8)[::2], frozen(np.zeros(2, np.int64))],
    ids=repr,
)  # fmt: skip
def test_a_listed_type_reads_back_as_itself(value):
    kind = numba.typeof(value)
    assert KernelCall("", f"({kernel_calls.spelled(kind)},)").argument_types() == (kind,)


@x86_only
@pytest.mark.skipif(not LOADER.exists(), reason="asks glibc's loader")
def test_the_levels_of_this_cpu_are_those_that_glibc_finds():
    features = llvm.get_host_cpu_features()
    assert cpu_levels.LEVELS["x86-64-v4"] <= set(features), "LLVM has renamed a feature"
    listing = subprocess.run([LOADER, "--help"], capture_output=True, text=True).stdout
    if "glibc-hwcaps" not in listing:
        pytest.skip("this glibc does not know the levels")
    levels = re.findall(r"(x86-64-v\d) \(supported", listing)
    assert cpu_levels.runnable("", features.flatten()) == [*levels, "generic"]


@x86_only
@pytest.mark.skipif(not shutil.which("gcc"), reason="asks gcc")
@pytest.mark.parametrize("level", ["x86-64-v2", "x86-64-v3", "x86-64-v4"])
def test_a_level_needs_every_feature_that_gcc_would_use(level):
    def enabled(cpu):
        asked = ["gcc", f"-march={cpu}", "-Q", "--help=target"]
        listing = subprocess.run(asked, capture_output=True, text=True, env=os.environ | ENGLISH)
        return set(re.findall(r"-m(\S+)\s+\[enabled]", listing.stdout))

    if not (added := enabled(level) - enabled("x86-64")):
        pytest.skip("this gcc does not know the levels")
    features = added & set(llvm.get_host_cpu_features())
    assert cpu_levels.LEVELS[level] == features - {"crc32"}  # which is part of SSE4.2


def test_a_level_that_this_machine_lacks_is_refused(command, monkeypatch):
    monkeypatch.setattr(precompile.codegen, "get_host_cpu_features", lambda: NEHALEM)
    assert "give --cpu x86-64-v2" in command.error("precompile --cpu x86-64-v3")


def test_a_folder_that_cannot_be_written_is_refused(command, monkeypatch):
    Path("file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", "file")
    assert "set NUMBA_CACHE_DIR" in command.error("precompile")


@x86_only
@pytest.mark.slow
def test_a_job_compiles_nothing_from_a_read_only_image_unless_its_cpu_is_older(tmp_path):
    cache = tmp_path / "cache"
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    variables |= {"NUMBA_CACHE_DIR": str(cache), "HOME": str(cache)}

    def run(*command, **more):
        done = subprocess.run(
            command, cwd=PACKAGE.parent, env=variables | more, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def job(name, **more):
        """With nowhere to keep a kernel, so that none but the precompiled can be found."""
        private = ["unshare", "--map-root-user", "--mount", "sh", "-ec", READ_ONLY, "sh"]
        module = precompiled_job.__name__
        return json.loads(run(*private, cache, PACKAGE, sys.executable, "-m", module, name, **more))

    assert str(cache) in run(sys.executable, "-m", "beam_sketches", "precompile")

    found = job("everything")
    assert found["compiled"] == []
    assert found["loaded"] == len(kernel_list.listed_calls())
    assert found["answers"] == precompiled_job.everything()

    if "x86-64-v3" in {folder.name for folder in cache.glob("*-precompiled/*")}:
        found = job("little", NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES=NEHALEM)
        assert found["compiled"]
        assert found["loaded"] == 0
        assert found["answers"] == precompiled_job.little()
