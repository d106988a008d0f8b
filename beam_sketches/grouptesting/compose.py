"""Designs made of other designs."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import MAX_TESTS, NO_POOL, Design, Flags
from beam_sketches.grouptesting.guarantee import STRONGEST_FIRST, Guarantee


def _checked(design: object) -> Design:
    if not isinstance(design, Design):
        raise InvalidParameterError(
            f"give a design, such as grouptesting.design(n, k), not {brief(design)}"
        )
    return design


def _check_part(whole: Design, part: object) -> None:
    design = _checked(part)
    if design.n != whole.n or design.k < whole.k:
        raise InvalidParameterError(
            f"each design must have n = {whole.n:,} and k of at least {whole.k:,}, "
            f"not n = {design.n:,} and k = {design.k:,}"
        )


def _shifted(pools: Ints, start: int | Ints) -> Ints:
    return np.where(pools == NO_POOL, NO_POOL, pools + start)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stack(Design, name="stack"):
    """The tests of each part in turn. The first part finds a list, and the others shorten it."""

    parts: tuple[Design, ...]

    def _validate(self) -> None:
        if not isinstance(self.parts, tuple) or not self.parts:
            raise InvalidParameterError("a stack needs a tuple of at least one design")
        for part in self.parts:
            _check_part(self, part)

    @property
    def num_tests(self) -> int:
        return sum(part.num_tests for part in self.parts)

    @cached_property
    def guarantee(self) -> Guarantee:
        promises = [part.guarantee for part in self.parts]
        return Guarantee(
            kind=max((promise.kind for promise in promises), key=STRONGEST_FIRST.index),
            failure_probability=min(sum(promise.failure_probability for promise in promises), 1.0),
            extra_items=min(promise.extra_items for promise in promises),
            false_positives=min(promise.false_positives for promise in promises),
            false_negatives=min(promise.false_negatives for promise in promises),
        )

    @property
    def _tests_per_item(self) -> int:
        return sum(part._tests_per_item for part in self.parts)

    def _placed(self) -> Iterator[tuple[Design, slice]]:
        """Each part, and which tests are its own."""
        start = 0
        for part in self.parts:
            yield part, slice(start, start + part.num_tests)
            start += part.num_tests

    def _pools(self, items: Words) -> Ints:
        return np.hstack([_shifted(part._pools(items), at.start) for part, at in self._placed()])

    def _candidates(self, outcomes: Flags) -> Words:
        (finder, tests), *filters = self._placed()
        items = finder._identify(outcomes[tests])
        for part, tests in filters:
            if part._is_filter:
                items = part._passing(items, outcomes[tests])
            else:
                items = np.intersect1d(items, part._identify(outcomes[tests]))
        return items

    def _passing(self, items: Words, outcomes: Flags) -> Words:
        if any(part.guarantee.false_negatives for part in self.parts):
            return super()._passing(items, outcomes)
        for part, tests in self._placed():
            items = part._passing(items, outcomes[tests])
        return items


@dataclasses.dataclass(frozen=True, kw_only=True)
class Repeat(Design, name="repeat"):
    """Copies of a design. A test counts as positive if ``votes`` of its copies are."""

    inner: Design
    copies: int
    votes: int

    def _validate(self) -> None:
        _check_part(self, self.inner)
        parameters.integer("copies", self.copies, 1, 2 * MAX_TESTS + 1)
        parameters.integer("votes", self.votes, 1, self.copies)

    @property
    def num_tests(self) -> int:
        return self.copies * self.inner.num_tests

    @cached_property
    def guarantee(self) -> Guarantee:
        promise = self.inner.guarantee
        return dataclasses.replace(
            promise,
            false_positives=self.votes * (promise.false_positives + 1) - 1,
            false_negatives=(self.copies - self.votes + 1) * (promise.false_negatives + 1) - 1,
        )

    @property
    def _tests_per_item(self) -> int:
        return self.copies * self.inner._tests_per_item

    def _pools(self, items: Words) -> Ints:
        pools = self.inner._pools(items)[:, None, :]
        starts = np.arange(0, self.num_tests, self.inner.num_tests)[:, None]
        return _shifted(pools, starts).reshape(len(items), self._tests_per_item)

    def _candidates(self, outcomes: Flags) -> Words:
        return self.inner._identify(outcomes.reshape(self.copies, -1).sum(axis=0) >= self.votes)


def stack(first: Design, *others: Design) -> Design:
    """The tests of all these designs, in order. The first finds a list; the others shorten it.

    The list is as short as the best of them promises. In all else the guarantee is the weakest of
    theirs, and their failure probabilities add. They must have the same ``n``.
    """
    parts = tuple(map(_checked, (first, *others)))
    return Stack(n=first.n, k=min(part.k for part in parts), parts=parts)


def repeat(design: Design, *, false_positives: int = 0, false_negatives: int = 0) -> Design:
    """The fewest copies of a design that outvote so many wrong tests, wherever they fall.

    A design that corrects nothing needs ``false_positives + false_negatives + 1`` copies. The
    guarantee is kept, so this is how an explicit design corrects errors.
    """
    promise = _checked(design).guarantee
    positives = parameters.integer("false_positives", false_positives, 0, MAX_TESTS)
    negatives = parameters.integer("false_negatives", false_negatives, 0, MAX_TESTS)
    votes = positives // (promise.false_positives + 1) + 1
    copies = votes + negatives // (promise.false_negatives + 1)
    if copies == 1:
        return design
    return Repeat(n=design.n, k=design.k, inner=design, copies=copies, votes=votes)
