"""Primes, for the sizes of fields."""

import itertools

_BASES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def is_prime(number: int) -> bool:
    """Miller and Rabin's test. With these bases it is exact below 2**64."""
    if number < 2 or any(number % base == 0 for base in _BASES):
        return number in _BASES
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    odd = (number - 1) >> twos
    return all(
        pow(base, odd, number) == 1
        or any(pow(base, odd << i, number) == number - 1 for i in range(twos))
        for base in _BASES
    )


def next_prime(number: int) -> int:
    """The first prime from ``number`` on."""
    return next(filter(is_prime, itertools.count(number)))
