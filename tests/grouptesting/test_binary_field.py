import numpy as np
import pytest

from beam_sketches.grouptesting.binary_field import modulus, multiply


@pytest.mark.parametrize("degree", range(1, 9))
def test_every_non_zero_element_permutes_the_field(degree):
    elements = np.arange(2**degree, dtype=np.uint64)
    table = multiply(elements[1:, None], elements, degree)
    assert (np.sort(table, axis=1) == elements).all()


def test_the_field_of_aes():
    assert modulus(8) == 0x11B
    assert multiply(np.uint64([0x57]), np.uint64([0x83]), 8).tolist() == [0xC1]


@pytest.mark.parametrize("degree", [31, 32, 63, 64])
def test_squaring_degree_times_changes_nothing(degree):
    start = power = np.random.default_rng(0).integers(2**degree, size=20, dtype=np.uint64)
    for _ in range(degree):
        power = multiply(power, power, degree)
    assert (power == start).all()
