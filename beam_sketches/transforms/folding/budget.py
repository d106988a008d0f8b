"""One step's limit on memory, which all the threads of a worker process share."""

import sys
import threading
import uuid
import weakref
from collections import defaultdict
from itertools import islice

DEFAULT_BUDGET = 64 << 20

_LOCK = threading.Lock()
# Weak, since a bundle that fails never closes its share.
_SHARES: dict[str, weakref.WeakSet["Share"]] = defaultdict(weakref.WeakSet)

_SAMPLE = 32


class Budget:
    """Each thread has a copy of its step, so the copies find one another by a name."""

    def __init__(self, limit: int) -> None:
        self.limit, self.name = limit, uuid.uuid4().hex


class Share:
    """What one bundle holds."""

    def __init__(self, budget: Budget) -> None:
        self._limit, self._nbytes = budget.limit, 0
        with _LOCK:
            self._all = _SHARES[budget.name]
            self._all.add(self)

    def hold(self, nbytes: int) -> int:
        """Set the bytes held, and return the room that is left in the process, if any."""
        self._nbytes = nbytes
        with _LOCK:
            return self._limit - sum(share._nbytes for share in self._all)

    def close(self) -> None:
        with _LOCK:
            self._all.discard(self)


def size_of(value: object, depth: int = 3) -> int:
    """Roughly the memory of an element."""
    size = sys.getsizeof(value)
    if depth and not isinstance(value, str | bytes | int | float):
        parts = value if isinstance(value, tuple | list | dict) else getattr(value, "__dict__", ())
        sample = list(islice(parts.values() if isinstance(parts, dict) else parts, _SAMPLE))
        if sample:
            size += sum(size_of(part, depth - 1) for part in sample) * len(parts) // len(sample)
    return size
