"""Finding, opening and replacing files, for the transforms and the command alike.

Only a URL loads Beam, whose FileSystems reach the store.
"""

import bisect
import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, BinaryIO

from beam_sketches.core import atomic, listings
from beam_sketches.core.errors import FileError

if TYPE_CHECKING:
    from apache_beam.io.filesystem import FileMetadata
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.options.pipeline_options import PipelineOptions

NOTE = ".sketch-key-"
"""Starts the name of a file that holds a key too long for a name. No pattern matches it."""

_LONGEST_NAME = 255  # bytes, on a disk or on HDFS
_LONGEST_OBJECT = 1024  # bytes of the whole path, in an object store
_OBJECT_STORES = ("azfs://", "gs://", "s3://")  # where an upload appears whole or not at all
_STORE_OPTIONS = ("aws_", "azure_", "blob_", "hdfs_", "s3_")


def is_url(path: str) -> bool:
    return re.match(r"[a-zA-Z][-a-zA-Z0-9+.]*://", path) is not None


def options_to_carry(options: "PipelineOptions") -> "PipelineOptions | None":
    """Beam's options if they say how to reach a store, else None. Not every worker is told them."""
    given = options.get_all_options(drop_default=True)
    return options if any(name.startswith(_STORE_OPTIONS) for name in given) else None


def use_options(options: "PipelineOptions | None") -> None:
    """Reach stores with these Beam options, in this process."""
    if options is not None:
        _file_systems().set_options(options)


def resolve(path: str) -> str:
    """A name for the file that holds from any working directory."""
    return path if is_url(path) else os.path.realpath(path)


def split(path: str) -> tuple[str, str]:
    """The folder, with its separator, and the name."""
    name = path.rpartition("/")[2] if is_url(path) else os.path.basename(path)
    return path[: len(path) - len(name)], name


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


def exists(path: str) -> bool:
    with _naming(path):
        return bool(_file_systems().exists(path)) if is_url(path) else os.path.exists(path)


def is_folder(path: str) -> bool:
    """In a store, a folder is a name that has something below it."""
    if not is_url(path):
        return os.path.isdir(path)
    with _naming(path):
        try:
            return bool(_entries(glob.escape(path.rstrip("/")) + "/**", limit=1))
        except OSError:
            if not _has_folders(path):
                raise
            return False  # such a store refuses to list a file


def walk(folder: str) -> list[str]:
    """Every file below the folder, hidden ones too, in order."""
    with _naming(folder):
        if not is_url(folder):
            levels = os.walk(folder, onerror=_raise, followlinks=True)
            return _visible(os.path.join(top, name) for top, _, names in levels for name in names)
        found = []
        for entry in _entries(glob.escape(folder.rstrip("/")) + "/**"):
            if not _is_marker(entry):
                found.append(entry.path)
            elif _has_folders(folder):  # such a store lists one level
                found += walk(entry.path)
        return _visible(set(found))


def match(pattern: str) -> list[str]:
    """What a path or a glob names, as a shell would find it. A local folder can be among them."""
    if is_url(pattern):
        return match_as_beam(pattern)
    if os.path.exists(pattern):
        return [pattern]
    return _visible(glob.glob(pattern, recursive=True))


def match_as_beam(pattern: str) -> list[str]:
    """The files that one of Beam's patterns names."""
    with _naming(pattern):
        return _visible(entry.path for entry in _entries(pattern) if not _is_marker(entry))


def expand(patterns: Iterable[str]) -> list[str]:
    """The files that the paths and globs name. A file named twice is an error."""
    found: dict[object, str] = {}
    for pattern in patterns:
        if not (paths := match(pattern)):
            raise FileError(f"{pattern}: no such file")
        for path in paths:
            _require_regular(path)
            if (first := found.get(identity(path))) is not None:
                also = "" if first == path else f", first as {first}"
                raise FileError(f"{path} is named twice{also}, so its data would count twice")
            found[identity(path)] = path
    return list(found.values())


class Listing:
    """Finds files by the start of their paths. A store with folders lists each of them once."""

    def __init__(self) -> None:
        self._folders: dict[str, list[str]] = {}

    def starting_with(self, start: str) -> list[str]:
        with _naming(start):
            if not _has_folders(start):
                return [entry.path for entry in _entries(glob.escape(start) + "*")]
            folder, _ = split(start)
            if folder not in self._folders:
                self._folders[folder] = sorted(folder + name for name in _names_in(folder))
        listed = self._folders[folder]
        return listed[bisect.bisect_left(listed, start) : bisect.bisect(listed, start + "\x7f")]


def can_group(path: str) -> bool:
    """Whether ``grouped`` works on this store."""
    return path.startswith(("gs://", "s3://"))


def grouped(start: str, delimiter: str) -> tuple[list[str], list[str]]:
    """List the paths that begin with ``start``, without going through them all.

    Gives the files that have no ``delimiter`` after ``start``, and the distinct beginnings of the
    others, each up to and with its first.
    """
    scheme, _, bucket, prefix = start.split("/", 3)
    root = f"{scheme}//{bucket}/"
    with _naming(start):
        store = _file_systems().get_filesystem(start)
        try:
            if scheme == "gs:":
                files, groups = listings.on_gcs(store._gcsIO().client, bucket, prefix, delimiter)
            else:
                from apache_beam.io.aws.s3io import S3IO

                client = S3IO(options=store._options).client.client
                files, groups = listings.on_s3(client, bucket, prefix, delimiter)
        except Exception as error:  # each client has errors of its own, as Beam's match finds too
            raise OSError(str(error)) from error
    visible = _visible(root + name for name in files if not name.endswith(("/", "_$folder$")))
    return visible, sorted(root + name for name in groups)


def folders_in(folder: str) -> list[str]:
    """The folders directly in this one, in order, with no separator at their ends."""
    if not is_url(folder):
        with _naming(folder):
            names = sorted(_names_in(folder))
        return list(filter(os.path.isdir, (os.path.join(folder, name) for name in names)))
    start = folder.rstrip("/") + "/"
    if can_group(start):
        return [group.removesuffix("/") for group in grouped(start, "/")[1]]
    with _naming(folder):
        if _has_folders(start):
            found = _entries(glob.escape(start) + "*") if _file_systems().exists(start) else []
            return sorted(entry.path.rstrip("/") for entry in found if _is_marker(entry))
        below = (entry.path[len(start) :] for entry in _entries(glob.escape(start) + "**"))
        return sorted({start + name.partition("/")[0] for name in below if "/" in name})


def fits(path: str) -> bool:
    """Whether the path is short enough for its store."""
    with _naming(path):
        if _has_folders(path):
            return len(os.fsencode(split(path)[1])) <= _LONGEST_NAME
    return len(path.split("/", 3)[-1].encode()) <= _LONGEST_OBJECT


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
            with _file_systems().open(path, compression_type="uncompressed") as file:
                yield file
        else:
            with open(path, "rb") as file:
                yield file


def replace(path: str, data: bytes) -> None:
    """Write the file, and its folders. A reader sees the old content or the new, never a part."""
    with _naming(path):
        if not is_url(path):
            os.makedirs(split(path)[0] or ".", exist_ok=True)
            atomic.replace(path, data)
            return
        if path.startswith(_OBJECT_STORES):
            _upload(path, data)
            return
        stores, temporary = _file_systems(), split(path)[0] + atomic.unfinished_name()
        try:
            _upload(temporary, data)
            _rename_over(temporary, path)
        except BaseException:
            with suppress(OSError):
                stores.delete([temporary])
            raise


def remove(path: str) -> None:
    """Delete the file, if it is there."""
    with _naming(path), suppress(FileNotFoundError):
        if not is_url(path):
            os.remove(path)
        elif _file_systems().exists(path):
            _file_systems().delete([path])


def _upload(path: str, data: bytes) -> None:
    with _file_systems().create(path, compression_type="uncompressed") as file:
        file.write(data)


def _rename_over(source: str, target: str) -> None:
    """HDFS renames onto no file. The old one steps aside, so that a failure can bring it back."""
    stores = _file_systems()
    in_the_way = stores.exists(target)
    try:
        stores.rename([source], [target])
    except OSError:
        if not in_the_way:
            raise
        aside = split(target)[0] + atomic.unfinished_name()
        stores.rename([target], [aside])
        try:
            stores.rename([source], [target])
        except OSError:
            stores.rename([aside], [target])
            raise
        stores.delete([aside])


def _entries(pattern: str, limit: int | None = None) -> "list[FileMetadata]":
    return list(_file_systems().match([pattern], [limit])[0].metadata_list)


def _names_in(folder: str) -> list[str]:
    if not is_url(folder):
        return os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    entries = _entries(glob.escape(folder) + "*") if _file_systems().exists(folder) else []
    return [split(entry.path)[1] for entry in entries]


def _is_marker(entry: "FileMetadata") -> bool:
    """Whether a store's entry only stands for a folder."""
    if entry.path.endswith(("/", "_$folder$")):
        return True
    return not entry.size_in_bytes and is_folder(entry.path)


def _visible(paths: Iterable[str]) -> list[str]:
    return sorted(x for x in paths if not (atomic.is_unfinished(x) or split(x)[1].startswith(NOTE)))


def _has_folders(path: str) -> bool:
    return not is_url(path) or bool(_file_systems().get_filesystem(path).has_dirs())


def _require_regular(path: str) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        what = "a folder" if os.path.isdir(path) else "a pipe or a device"
        raise FileError(f"{path} is {what}; name a file")


def _file_systems() -> "FileSystems":
    from apache_beam.io.filesystems import FileSystems

    return FileSystems


def _raise(error: OSError) -> None:
    raise error


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause: object = error
        while details := getattr(cause, "exception_details", None):  # Beam nests its errors
            cause = next(iter(details.values())) if isinstance(details, dict) else details
        raise FileError(f"{path}: {getattr(cause, 'strerror', None) or cause}") from error
    except ValueError as error:
        if is_url(path) and type(error) is ValueError:  # no such scheme, or an option is missing
            raise FileError(f"{path}: {error}") from error
        raise
