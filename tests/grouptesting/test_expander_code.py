"""The binary code."""

import numpy as np
import pytest

from beam_sketches import CapacityExceededError, InvalidParameterError
from beam_sketches.grouptesting import ExpanderCode
from tests.grouptesting.brute import all_sets, random_set

both_decoders = pytest.mark.parametrize("randomized", [False, True])


def flipped(word, positions):
    word = word.copy()
    word[positions] ^= True
    return word


def codewords(code):
    """A basis of the words with no syndrome, by Gaussian elimination."""
    pivots = {}
    for position in range(code.length):
        column = int.from_bytes(np.packbits(code.syndrome_of_ones([position])).tobytes())
        word = np.arange(code.length) == position
        while column.bit_length() in pivots:
            other, sources = pivots[column.bit_length()]
            column, word = column ^ other, word ^ sources
        if column:
            pivots[column.bit_length()] = column, word
        else:
            yield word


@both_decoders
def test_every_pattern_of_flips_is_found(randomized):
    code = ExpanderCode(50, 2)
    for flips in all_sets(50, 2):
        assert code.decode_syndrome(code.syndrome_of_ones(flips), randomized=randomized) == flips


@both_decoders
def test_a_codeword_is_restored(randomized):
    code, rng = ExpanderCode(1000, 2, guarantee="explicit"), np.random.default_rng(0)
    basis = np.array(list(codewords(code)))
    assert len(basis) >= code.length - code.num_checks > 0
    for seed in range(60):
        word = np.logical_xor.reduce(basis[rng.random(len(basis)) < 0.5])
        assert not code.syndrome(word).any()
        received = flipped(word, random_set(1000, seed % 3, seed))
        before = received.copy()
        assert (code.decode(received, randomized=randomized) == word).all()
        assert (received == before).all()


@both_decoders
def test_any_word_is_restored_from_its_syndrome(randomized):
    code = ExpanderCode(100_003, 4)
    word = np.random.default_rng(0).random(code.length) < 0.5
    received = flipped(word, [0, 77, 65_536, 100_002]).astype(int)
    restored = code.decode(received, syndrome=code.syndrome(word), randomized=randomized)
    assert (restored == word).all()


@both_decoders
@pytest.mark.parametrize(("length", "errors"), [(1, 1), (2**32, 16), (2**32, 40), (2**64, 3)])
def test_long_words_by_their_syndromes(length, errors, randomized):
    code = ExpanderCode(length, errors)
    flips = [*random_set(length - 1, errors - 1, 0), length - 1]
    assert code.guarantee.kind == ("for-all" if errors == 40 else "explicit")
    assert code.decode_syndrome(code.syndrome_of_ones(flips), randomized=randomized) == flips


@both_decoders
def test_too_many_flips_and_noise_are_refused(randomized):
    code = ExpanderCode(10**6, 4)
    syndromes = [code.syndrome_of_ones(random_set(10**6, count, 0)) for count in (5, 8, 500)]
    syndromes += [np.ones(code.num_checks), np.random.default_rng(0).random(code.num_checks) < 0.1]
    for syndrome in syndromes:
        with pytest.raises(CapacityExceededError, match="more errors"):
            code.decode_syndrome(syndrome, randomized=randomized)


def test_a_flip_past_the_end_is_no_answer():
    short, long = ExpanderCode(1000, 1, guarantee="for-all"), ExpanderCode(1024, 1)
    with pytest.raises(CapacityExceededError):
        short.decode_syndrome(long.syndrome_of_ones([1010]))


def test_bad_input_is_named():
    code = ExpanderCode(16, 2)
    for message, call in [
        ("length", lambda: ExpanderCode(0, 1)),
        ("errors", lambda: ExpanderCode(4, 5)),
        ("guarantee", lambda: ExpanderCode(4, 1, guarantee="for-each")),
        ("limit", lambda: ExpanderCode(2**64, 100_000)),
        ("16 bits", lambda: code.syndrome([0] * 15)),
        ("unpackbits", lambda: code.decode(b"ab")),
        ("1 or 0", lambda: code.decode([2] * 16)),
        ("1 or 0", lambda: code.decode([None] * 16)),
        ("syndrome must have", lambda: code.decode([0] * 16, syndrome=[0])),
        ("list of positions", lambda: code.syndrome_of_ones(3)),
        ("randomized", lambda: code.decode([0] * 16, randomized="no")),
    ]:
        with pytest.raises(InvalidParameterError, match=message):
            call()
    with pytest.raises(ValueError, match="outside the range"):
        code.syndrome_of_ones([16])
