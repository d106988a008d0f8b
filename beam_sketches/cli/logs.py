"""Keeps Beam's log off standard error.

Beam warns as it is imported, and logs a traceback for each failure that it also raises.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def shown(show: bool) -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.NOTSET if show else logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
