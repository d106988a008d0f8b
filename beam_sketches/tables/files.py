"""Finds the files of a table: in folders and globs, under partitions, on standard input."""

import glob
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from typing import BinaryIO, NamedTuple

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError

_STANDARD_INPUT = "-"
_SEPARATOR = re.compile(f"[/{re.escape(os.sep)}]")

# What Hadoop, Spark and Databricks write beside the data.
_MARKER = re.compile(r"\..*|_(SUCCESS|temporary|(common_)?metadata|(committed|started)_.*)")
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


class File(NamedTuple):
    path: str
    """As the user would name it."""

    location: str

    partition: tuple[tuple[str, str | None], ...] = ()
    """The columns that its folders give, as in region=east."""

    shard: bool = False
    """It is one of a set, so it may be empty."""

    copied: bool = False
    """It came through a pipe, and only this machine has it."""


@contextmanager
def found(patterns: Sequence[str]) -> Iterator[list[File]]:
    """The files that some paths, folders and globs name.

    A pipe is copied to a temporary file that lasts until the exit, since it is read again.
    """
    check_pipes(patterns)
    with ExitStack() as stack:
        files, stored = [], []
        for pattern in patterns:
            if pattern == _STANDARD_INPUT:
                files.append(_copied("standard input", sys.stdin.buffer, stack))
            elif _is_pipe(pattern):
                with paths.reading(pattern) as pipe:
                    files.append(_copied(pattern, pipe, stack))
            else:
                stored.append(pattern)
        yield files + _stored(stored)


def check_pipes(patterns: Sequence[str]) -> None:
    if patterns.count(_STANDARD_INPUT) > 1:
        raise FileError("standard input is named twice, and can be read only once")


def check_not_among(output: str, files: Sequence[File]) -> None:
    if paths.identity(output) in (paths.identity(file.location) for file in files):
        raise FileError(f"{output} is an input, and would be overwritten")


def _is_pipe(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _copied(name: str, pipe: BinaryIO, stack: ExitStack) -> File:
    location = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    with open(location, "wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return File(name, location, copied=True)


def _stored(patterns: Sequence[str]) -> list[File]:
    """Only the folders below what all the patterns share can be partitions, as in Spark."""
    listed = [_list(pattern) for pattern in patterns]
    levels = zip(*(base for base, _ in listed), strict=False)
    shared = len(list(takewhile(lambda steps: len(set(steps)) == 1, levels)))
    files: dict[object, File] = {}
    for pattern, (_, names) in zip(patterns, listed, strict=True):
        for path in names:
            if first := files.get(identity := paths.identity(path)):
                also = "" if first.path == path else f", first as {first.path}"
                raise FileError(f"{path} is named twice{also}, so its data would count twice")
            partition = _partition(_steps(path)[shared:-1])
            shard = path != pattern or len(patterns) > 1
            files[identity] = File(path, paths.resolve(path), partition, shard)
    return list(files.values())


def _list(pattern: str) -> tuple[list[str], list[str]]:
    """The steps to the folder where the search starts, and the data files."""
    steps = _steps(pattern)
    literal = os.path.exists(pattern) or not glob.has_magic(pattern)
    if literal and paths.is_folder(pattern):
        base, matched, below = steps, [], paths.walk(pattern)
    elif not (matched := paths.match(pattern)):
        raise FileError(f"{pattern}: no such file")
    elif literal:
        return steps[:-1], matched
    else:
        base = list(takewhile(lambda step: not glob.has_magic(step), steps))
        below = [path for x in matched if os.path.isdir(x) for path in paths.walk(x)]
    named = set(matched)
    everything = sorted(path for path in {*matched, *below} if not os.path.isdir(path))
    if not everything:
        raise FileError(f"{pattern} holds no file")
    files = []
    for path in everything:
        rest = _steps(path)[len(base) :]
        if log := next((_LOGS[step] for step in rest if step in _LOGS), None):
            raise FileError(
                f"{pattern} is a {log} table, whose folder keeps rows that were since deleted; "
                "export it as Parquet"
            )
        asked = path in named and steps[-1].startswith((".", "_"))
        if any(map(_MARKER.fullmatch, rest[:-1] if asked else rest)):
            continue
        if path not in named and any(x.startswith("_") and "=" not in x for x in rest):
            warnings.warn(f"{path} is passed over, as Spark does with a leading _", stacklevel=1)
        elif _is_pipe(path):
            raise FileError(f"{path} is a pipe or a device; name it on its own")
        else:
            files.append(path)
    return base, files


def _steps(path: str) -> list[str]:
    return [step for step in _SEPARATOR.split(path) if step not in ("", ".")]


def _partition(folders: Sequence[str]) -> tuple[tuple[str, str | None], ...]:
    """Arrow undoes Hive's escapes and its name for null. The values stay text."""
    names = dict.fromkeys(x.partition("=")[0] for x in folders if "=" in x[1:])
    if not names:
        return ()
    from urllib.parse import unquote

    import pyarrow as pa
    import pyarrow.dataset as ds

    schema = pa.schema([(unquote(name), pa.string()) for name in names])
    try:
        values = ds.get_partition_keys(ds.HivePartitioning(schema).parse("/".join([*folders, ""])))
    except pa.ArrowInvalid as error:
        raise FileError(f"{'/'.join(folders)} is not the name of a partition: {error}") from error
    return tuple((name, values.get(name)) for name in schema.names)
