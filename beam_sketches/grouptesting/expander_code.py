"""ExpanderCode: the binary code whose parity checks are a bitmasked expander."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import check_integer
from beam_sketches.core.errors import CapacityExceededError, InvalidParameterError, brief
from beam_sketches.core.jit import Ints, Words
from beam_sketches.grouptesting.base import MAX_ITEMS, Flags
from beam_sketches.grouptesting.expander_recovery import LayerReader, measure, recover, table_reader
from beam_sketches.grouptesting.expanders import MAX_K, Expander, check_guarantee, smallest_shape
from beam_sketches.grouptesting.guarantee import Guarantee


class ExpanderCode:
    """A linear code on words of ``length`` bits that corrects any ``errors`` flipped bits.

    It is §4 of Cheraghchi and Ribeiro, "Simple Codes and Sparse Recovery with Fast Decoding", with
    a loss of 1/5 in the expander for the paper's 1/10. A "for-all" code takes the smaller of the
    explicit graph and a sampled one, which corrects every pattern at once except with
    ``failure_probability`` over the seed (proved for ideal hashes). An "explicit" code is certain.

    The codewords are the words whose syndrome is zero. To protect any other word, keep its
    syndrome and give that to ``decode``: there is no encoder from messages to codewords. ``length``
    is at most 2**64.

    With ``randomized=True`` a decoder looks at a few layers of checks, drawn afresh in each call.
    On up to ``errors`` flips, it is then wrong with probability under 2e-12.
    """

    def __init__(
        self,
        length: int,
        errors: int,
        *,
        guarantee: str = "for-all",
        failure_probability: float = 1e-6,
        seed: int = 0,
    ) -> None:
        n = parameters.integer("length", length, 1, MAX_ITEMS)
        k = parameters.integer("errors", errors, 1, min(n, MAX_K))
        chance = parameters.failure_probability(failure_probability)
        shape = smallest_shape(n, k, check_guarantee(guarantee), chance)
        self._graph = Expander(n=n, k=k, seed=parameters.seed(seed), **shape)
        self._guarantee = self._graph.guarantee(chance)

    @property
    def length(self) -> int:
        return self._graph.n

    @property
    def errors(self) -> int:
        return self._graph.k

    @property
    def guarantee(self) -> Guarantee:
        return self._guarantee

    @property
    def num_checks(self) -> int:
        """The bits of a syndrome. The code is of use only if a word has many more."""
        return math.prod(self._graph.shape)

    def __repr__(self) -> str:
        return (
            f"<ExpanderCode(length={self.length}, errors={self.errors}), "
            f"{self.guarantee.kind}, {self.num_checks} checks>"
        )

    def syndrome(self, word: ArrayLike) -> Flags:
        """The parity checks of a word: an array of ``length`` bits."""
        return self._syndrome(_ones(_bits("word", word, self.length)))

    def syndrome_of_ones(self, positions: Iterable[int]) -> Flags:
        """The syndrome of the zero word with these bits flipped, however long the word is."""
        if isinstance(positions, str | bytes) or not isinstance(positions, Iterable):
            raise InvalidParameterError(f"give a list of positions, not {brief(positions)}")
        advice = "the positions of a word are 0 to length - 1"
        ones = [check_integer(x, "position", 0, self.length - 1, advice) for x in positions]
        return self._syndrome(np.array(ones, dtype=np.uint64))

    def decode_syndrome(self, syndrome: ArrayLike, *, randomized: bool = False) -> list[int]:
        """The flipped positions, in rising order. CapacityExceededError if there are too many."""
        return list(self._flips(self._reader(syndrome), randomized).tolist())

    def decode(
        self, word: ArrayLike, *, syndrome: ArrayLike | None = None, randomized: bool = False
    ) -> Flags:
        """The codeword within ``errors`` flips of ``word``, or else CapacityExceededError.

        Given a ``syndrome``, which must be undamaged, it is the word with that syndrome instead.
        """
        received = _bits("word", word, self.length)
        if not randomized:  # every check is needed in the end
            checks = self.syndrome(received)
            if syndrome is not None:
                checks ^= _bits("syndrome", syndrome, self.num_checks)
            read = self._reader(checks)
        else:
            read = self._lazy_reader(_ones(received), syndrome)
        corrected = received.copy()
        corrected[self._flips(read, randomized)] ^= True
        return corrected

    def _parities(self, ones: Words, layers: Ints, planes: int) -> Ints:
        table = np.zeros((len(layers), self._graph.width, planes), dtype=np.int64)
        measure(self._graph, table, layers, ones, np.ones(len(ones), dtype=np.int64), 2)
        return table

    def _syndrome(self, ones: Words) -> Flags:
        layers, _, planes = self._graph.shape
        return self._parities(ones, np.arange(layers), planes).astype(np.bool_).ravel()

    def _reader(self, syndrome: ArrayLike) -> LayerReader:
        checks: NDArray[Any] = _bits("syndrome", syndrome, self.num_checks)
        return table_reader(checks.reshape(self._graph.shape))

    def _lazy_reader(self, ones: Words, syndrome: ArrayLike | None) -> LayerReader:
        """Computes only the checks that the decoder asks for."""
        if syndrome is None:
            return lambda layers, planes: self._parities(ones, layers, planes)
        wanted = self._reader(syndrome)
        return lambda layers, planes: self._parities(ones, layers, planes) ^ wanted(layers, planes)

    def _flips(self, read: LayerReader, randomized: bool) -> Words:
        found = recover(self._graph, read, 2, randomized)
        if found is None:
            raise CapacityExceededError(
                f"no {self.errors:,} flipped bits or fewer explain the checks; "
                "use a code that corrects more errors"
            )
        return found[0]


def _bits(name: str, given: ArrayLike, length: int) -> Flags:
    if isinstance(given, str | bytes | bytearray):
        raise InvalidParameterError(
            f"the {name} must be an array of bits; numpy.unpackbits makes one from bytes"
        )
    array = np.asarray(given)
    if array.shape != (length,):
        raise InvalidParameterError(
            f"the {name} must have {length:,} bits, not the shape {array.shape}"
        )
    kind = array.dtype.kind
    if np.ma.is_masked(given) or (
        kind != "b" and (kind not in "iuf" or not np.isin(array, (0, 1)).all())
    ):
        raise InvalidParameterError(f"each bit of the {name} must be True or False, or 1 or 0")
    return array.astype(np.bool_, copy=False)


def _ones(word: Flags) -> Words:
    return np.flatnonzero(word).astype(np.uint64)
