"""Compile every kernel in advance, so that a new process or worker starts at once.

beam-sketches precompile

Run it when you build an image, after the last package is installed. The kernels are kept in the
package's own folder, or under NUMBA_CACHE_DIR if that is set. They are used on any CPU of the
chosen level or a later one. An older CPU compiles its own, as it would without them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
from numba.core import codegen

from beam_sketches.cli import output
from beam_sketches.cli.errors import CommandError
from beam_sketches.core import cpu_levels, kernel_cache, kernel_list

_TOO_NEW_FOR_A_DEFAULT = "x86-64-v4"  # many cloud machines lack it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cpu",
        choices=list(cpu_levels.LEVELS),
        help="the oldest CPU that is to use the kernels (default: x86-64-v3, or else the best "
        "that this machine has; on ARM that is generic)",
    )


def run(args: argparse.Namespace) -> int:
    level = _level(args.cpu)
    folder = kernel_cache.precompiled_folders(level)[0]
    _check_writable(folder)
    if (level, "") != (numba.config.CPU_NAME, numba.config.CPU_FEATURES):
        return _run_in_a_process_for(level)
    calls = kernel_list.listed_calls()
    output.note(f"compiling for {level}, which takes a minute or two")
    with kernel_cache.precompiling_into(folder):
        for call in calls:
            call.kernel().compile(call.argument_types())
    if not any(folder.glob("*.nbc")):
        raise CommandError(
            f"numba {numba.__version__} has changed how it stores kernels, so none could be "
            "precompiled; upgrade beam-sketches, or install an older numba"
        )
    output.print_line(f"The kernels for {level} are in {folder}")
    return 0


def _level(asked: str | None) -> str:
    """It must be one that this machine has, since numba loads the code that it compiles."""
    levels = cpu_levels.runnable("", codegen.get_host_cpu_features())
    if asked is None:
        return next(level for level in levels if level != _TOO_NEW_FOR_A_DEFAULT)
    if asked not in levels:
        raise CommandError(
            f"this machine's CPU is not {asked}; build on one that is, or give --cpu {levels[0]}"
        )
    return asked


def _check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CommandError(
            f"cannot write in {folder}: {error.strerror}; set NUMBA_CACHE_DIR to a folder that "
            "you can write in, both here and where the job runs"
        ) from error


def _run_in_a_process_for(level: str) -> int:
    """numba chooses its CPU once, at import, from these variables."""
    variables = {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}
    variables["PYTHONPATH"] = os.pathsep.join(sys.path)  # so that it finds this same package
    command = [sys.executable, "-P", "-m", "beam_sketches", "precompile", "--cpu", level]
    status = subprocess.run(command, env=os.environ | variables, check=False).returncode
    if status < 0:
        raise CommandError(f"the compiler was ended by signal {-status}; did memory run out?")
    return status
