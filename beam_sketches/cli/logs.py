"""Keeps Beam's log off standard error.

Beam warns as it is imported, and logs a traceback for each failure that it also raises.
"""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr


@contextmanager
def shown(show: bool) -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.NOTSET if show else logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


@contextmanager
def workers_silenced() -> Iterator[None]:
    """Worker processes inherit standard error, and Ctrl-C makes each print a traceback there.

    So do the threads that serve them, even after the run has ended; those stay silent if it fails.
    """
    before, threading.excepthook = threading.excepthook, lambda _: None
    with open(os.dup(2), "w", 1, errors="backslashreplace") as kept, open(os.devnull, "w") as null:
        os.dup2(null.fileno(), 2)
        try:
            with redirect_stderr(kept if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(kept.fileno(), 2)
    threading.excepthook = before
