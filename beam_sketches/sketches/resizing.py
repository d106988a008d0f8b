"""The base of the sketches that can be added whatever their sizes."""

from typing import Self, TypeVar

from beam_sketches.core import conversion
from beam_sketches.core.counters import Counters
from beam_sketches.core.errors import naming_lack_of_memory
from beam_sketches.core.linear import LinearSketch
from beam_sketches.core.scheme import AnyScheme

S = TypeVar("S", bound=AnyScheme)


class ResizingSketch(LinearSketch[S]):
    """Adding sketches of two sizes gives one of the smaller size.

    It has the same bytes as if all the data had gone into a sketch of that size. This works because
    widths are powers of two, so that any table folds to any smaller one.
    """

    __slots__ = ()

    def _no_larger_than(self, other: S) -> S:
        """This sketch's scheme, with each size that ``other`` has smaller taken from there."""
        raise NotImplementedError

    def _common_scheme(self, other: object) -> S:
        """The scheme in which the two add up. Raises IncompatibleSketchError if there is none."""
        if not isinstance(other, type(self)) or other._kind != self._kind:
            self._check_compatible(other)
        elif other._scheme != self._scheme:
            ours, theirs = self._no_larger_than(other._scheme), other._no_larger_than(self._scheme)
            self._of(Counters(ours))._check_compatible(other._of(Counters(theirs)))
            if not any(conversion.obstacle(x._scheme, ours) for x in (self, other)):
                return ours
            self._check_compatible(other)
        return self._scheme

    @naming_lack_of_memory
    def _add(self, other: Self, *, negate: bool) -> Self:
        scheme = self._common_scheme(other)
        if other._scheme != scheme:
            other = other._of(conversion.converted(other._settled(), scheme))
        if self._scheme == scheme:
            return super()._add(other, negate=negate)
        total = conversion.converted(self._settled(), scheme)
        total.add(other._settled(), negate=negate)
        self._start(total)
        return self
