"""The partial sketches of one bundle, held within a byte budget."""

from collections.abc import Hashable, Iterator
from typing import Any

from beam_sketches.transforms.coders import AnySketch

_PARTIAL_BYTES = 1200  # the Python objects of an empty partial
_MEASURE_EVERY = 1024


class Partial:
    """The updates so far of one key, in one set of windows."""

    __slots__ = ("earliest", "elements", "key", "latest", "nbytes", "sketch", "windows")

    def __init__(self, key: Any, sketch: AnySketch, windows: tuple[Any, ...], time: Any) -> None:
        self.key, self.sketch, self.windows = key, sketch, windows
        self.earliest = self.latest = time
        self.elements = self.nbytes = 0

    def cover(self, time: Any) -> None:
        if time.micros > self.latest.micros:
            self.latest = time
        elif time.micros < self.earliest.micros:
            self.earliest = time


class Partials(dict[Hashable, Partial]):
    def __init__(self, template: AnySketch, budget: int, *, batched: bool) -> None:
        self._budget, self._nbytes = budget, 0
        # Measuring a sketch costs more than updating it, so an update is charged its worst case.
        self._update_bytes = 100 + getattr(template._scheme.codec, "longest", 0)
        self._measure_every = 1 if batched else _MEASURE_EVERY

    def charge(self, partial: Partial) -> bool:
        """Account for one more element in ``partial``. True if it is time to ``drain``."""
        partial.elements += 1
        if partial.elements % self._measure_every:
            grown = self._update_bytes if partial.nbytes else _PARTIAL_BYTES
        else:
            grown = _PARTIAL_BYTES + partial.sketch._settled().nbytes - partial.nbytes
        partial.nbytes += grown
        self._nbytes += grown
        return self._nbytes > self._budget and len(self) > 1  # one sketch is always allowed

    def drain(self) -> Iterator[Partial]:
        self._nbytes = 0
        while self:
            yield self.popitem()[1]
