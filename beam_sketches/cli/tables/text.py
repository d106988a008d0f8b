"""Opens a text file: gzip, byte-order marks, encodings and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from beam_sketches.cli import paths
from beam_sketches.cli.errors import CommandError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_text(path: str, encoding: str | None) -> Iterator[TextIO]:
    """The file's text, with every line end as a line feed. A mark overrides ``encoding``."""
    with paths.reading(path) as file:
        try:
            stream: Any = gzip.GzipFile(fileobj=file) if _start(file)[:2] == b"\x1f\x8b" else file
            start = _start(stream)
            marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
            encoding = next(marked, encoding)
            if encoding is None and b"\0" in start:
                raise UnicodeError
            try:
                text = io.TextIOWrapper(stream, encoding or "utf-8")
            except LookupError:
                raise CommandError(f"unknown --encoding {encoding!r}") from None
            with text:
                yield text
        except UnicodeError as error:
            raise CommandError(
                f"{path} is not {encoding or 'UTF-8'} text; name its encoding, "
                "as in --encoding cp1252 or --encoding utf-16-le"
            ) from error
        except (EOFError, zlib.error) as error:
            raise CommandError(f"{path} is a damaged gzip file: {error}") from error


def _start(file: Any) -> bytes:
    start: bytes = file.read(4)
    file.seek(0)
    return start
