"""Finding, opening and replacing files. Only a URL loads Beam, for its FileSystems."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from beam_sketches.core import atomic
from beam_sketches.core.errors import FileError


def is_url(path: str) -> bool:
    return re.match(r"[a-zA-Z][-a-zA-Z0-9+.]*://", path) is not None


def resolve(path: str) -> str:
    """A name for the file that holds from any working directory."""
    return path if is_url(path) else os.path.realpath(path)


def identity(path: str) -> object:
    """The same for every name of one file, links included."""
    if is_url(path) or not os.path.exists(path):
        return resolve(path)
    status = os.stat(path)
    return (status.st_dev, status.st_ino) if status.st_ino else resolve(path)


def size(path: str) -> int:
    with _naming(path):
        if is_url(path):
            return int(_file_systems().get_filesystem(path).metadata(path).size_in_bytes)
        return os.path.getsize(path)


def expand(patterns: Iterable[str]) -> list[str]:
    """The files that the paths and globs name. A file named twice is an error."""
    found: dict[object, str] = {}
    for pattern in patterns:
        with _naming(pattern):
            paths = _match(pattern)
        if not paths:
            raise FileError(f"{pattern}: no such file")
        for path in paths:
            _require_regular(path)
            if (first := found.get(identity(path))) is not None:
                also = "" if first == path else f", first as {first}"
                raise FileError(f"{path} is named twice{also}, so its data would count twice")
            found[identity(path)] = path
    return list(found.values())


def check_output(path: str) -> None:
    """Raise now if writing ``path`` is bound to fail later."""
    if not is_url(path):
        _require_regular(resolve(path))
        if not os.path.isdir(os.path.dirname(resolve(path))):
            raise FileError(f"{path}: its folder does not exist")


@contextmanager
def reading(path: str) -> Iterator[BinaryIO]:
    """The file's bytes, as they are stored."""
    with _naming(path):
        if is_url(path):
            from apache_beam.io.filesystem import CompressionTypes

            with _file_systems().open(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
                yield file
        else:
            with open(path, "rb") as file:
                yield file


def replace(path: str, data: bytes) -> None:
    """Write the file so that a reader sees the old content or the new, never a part."""
    with _naming(path):
        if is_url(path):
            _replace_remote(path, data)
        else:
            atomic.replace(path, data)


def _replace_remote(path: str, data: bytes) -> None:
    from apache_beam.io.filesystem import CompressionTypes

    files = _file_systems()
    temporary = files.join(files.split(path)[0], atomic.unfinished_name())
    try:
        with files.create(temporary, compression_type=CompressionTypes.UNCOMPRESSED) as file:
            file.write(data)
        files.rename([temporary], [path])
    except BaseException:
        with suppress(OSError):
            files.delete([temporary])
        raise


def _match(pattern: str) -> list[str]:
    if is_url(pattern):
        found = [file.path for file in _file_systems().match([pattern])[0].metadata_list]
    elif os.path.exists(pattern):
        return [pattern]
    else:
        found = glob.glob(pattern, recursive=True)
    return sorted(path for path in found if not atomic.is_unfinished(path))


def _require_regular(path: str) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise FileError(f"{path} is {what}; name a file")


def _file_systems() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}") from error
    except ValueError as error:
        if is_url(path) and type(error) is ValueError:  # Beam has no file system for the scheme
            raise FileError(f"{path}: {error}") from error
        raise
