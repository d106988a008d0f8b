"""Read Parquet files that upkeep may delete at any moment."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from beam_sketches.core import paths
from beam_sketches.core.errors import CorruptSketchError, FileError

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq


class VanishedError(FileError):
    """A listed file is gone. Its rows are in a newer file, which another listing will show."""


def read_bytes(path: str) -> bytes:
    try:
        with paths.reading(path) as file:
            return file.read()
    except Exception as error:  # each of Beam's file systems has errors of its own
        if not paths.exists(path):
            raise VanishedError(
                f"{path} was deleted while the store was read; ask again"
            ) from error
        raise


def opened(data: bytes) -> "pq.ParquetFile":
    import pyarrow as pa
    import pyarrow.parquet as pq

    return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)


def read_whole(path: str) -> "pa.Table":
    data = read_bytes(path)
    with naming_damage(path):
        return opened(data).read(use_threads=False)


def rows_and_bytes(path: str) -> tuple[int, int]:
    data = read_bytes(path)
    with naming_damage(path):
        return opened(data).metadata.num_rows, len(data)


@contextmanager
def naming_damage(path: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise CorruptSketchError(
            f"{path} is damaged ({error}); restore it, or delete it and run its shard again"
        ) from error
