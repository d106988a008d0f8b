"""The text inside a compressed file or a zip archive."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, BinaryIO, NamedTuple

import pyarrow as pa

from beam_sketches.core import paths
from beam_sketches.core.errors import FileError, brief

_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    **{b"BZh%d\x17rE" % level: bz2.open for level in range(1, 10)},  # of nothing
}
DAMAGE = EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError


class Opened(NamedTuple):
    text: IO[bytes]
    stored: BinaryIO


@contextmanager
def opened(path: str, location: str) -> Iterator[Opened]:
    with paths.reading(location) as file:
        start = file.read(8)
        file.seek(0)
        opener = next((x for magic, x in _COMPRESSIONS.items() if start.startswith(magic)), None)
        if opener is None and not start.startswith(b"PK\x03\x04"):
            yield Opened(file, file)
            return
        try:
            yield Opened(opener(file), file) if opener else _unzipped(path, file)
        except DAMAGE as error:
            if getattr(error, "errno", None):  # the disk's fault, and not the file's
                raise
            raise FileError(f"{path} is a damaged compressed file: {error}") from error


def _unzipped(path: str, file: BinaryIO) -> Opened:
    archive = zipfile.ZipFile(file)
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.rpartition("/")[2].startswith(".")
    ]
    if len(names) != 1:
        raise FileError(f"{path} holds {len(names)} files; unpack it, and name the folder")
    try:
        member = archive.open(names[0])
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise FileError(f"{path} cannot be unpacked: {error}") from error
    if member.peek(8).startswith((b"PAR1\x15", b"PK\x03\x04", *_COMPRESSIONS)):  # type: ignore[attr-defined]
        raise FileError(f"{path} holds {brief(names[0])}, which is not text; unpack it")
    return Opened(member, file)
