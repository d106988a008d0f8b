"""What ActiveKeySketch answers with. Each answer says whether it took in every key."""

from collections.abc import Iterable
from typing import NamedTuple

from beam_sketches.core.codecs.codec import Item


class Estimate(NamedTuple):
    """A number with its bounds. All three are equal just when it is exact."""

    estimate: int
    lower: int
    upper: int

    @property
    def exact(self) -> bool:
        return self.lower == self.upper


class Overlap(NamedTuple):
    """How many keys are active in both of two sketches, or in one alone."""

    both: Estimate
    only_left: Estimate
    only_right: Estimate

    @property
    def exact(self) -> bool:
        return all(part.exact for part in self)


class KeySample(dict[Item, int]):
    """``{key: exact net weight}``. If ``whole`` it has every active key, else a uniform sample."""

    def __init__(self, items: Iterable[tuple[Item, int]] = (), *, whole: bool = True) -> None:
        super().__init__(items)
        self.whole = whole

    def __repr__(self) -> str:
        return f"KeySample({super().__repr__()}, whole={self.whole})"
