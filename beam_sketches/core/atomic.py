"""Replacing a file so that a reader sees the old content or the new, never a part."""

import contextlib
import os
import secrets
from pathlib import Path

_UNFINISHED = ".unfinished-"


def unfinished_name() -> str:
    """A fresh name for a file that is being written."""
    return _UNFINISHED + secrets.token_hex(16)


def is_unfinished(path: str) -> bool:
    """Whether a write is using the file, or was killed and left it. No pattern may match it."""
    return os.path.basename(path).startswith(_UNFINISHED)


def replace(path: str | Path, data: bytes) -> None:
    """Write a local file. It keeps its permissions, and a link to it stays a link."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(unfinished_name())
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # new, or has no modes
                temporary.chmod(target.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    # So that the new name survives a power cut, on systems that can sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
