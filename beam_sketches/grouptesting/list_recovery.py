"""Reed-Solomon list recovery over a prime field: interpolate a curve, then find its roots.

The lists at x = 0, 1, ... hold the values of a few unknown polynomials f. The product of their
y - f(x) vanishes on every listed point. Counting y as of the degree of an f, it has degree at most
D = count · degree, so a curve Q(x, y) of that degree exists. For any such curve Q(x, f(x)) has
degree at most D and a zero at each x, so with more than D lists every f is a root of Q. Sudan's
algorithm has to find a curve for arbitrary lists, and needs twice as many for that.
"""

import math
from collections.abc import Iterator

import numpy as np

from beam_sketches.core.jit import Ints


def recover(lists: list[Ints], count: int, degree: int, prime: int) -> list[list[int]]:
    """At most ``count`` polynomials of up to this degree, as coefficients, the constant first.

    If the lists are exactly the values of up to ``count`` such polynomials, they are all there.
    """
    curve = _interpolate(lists, count, degree, prime)
    return [] if curve is None else list(_roots(curve, degree + 1, prime))


def steps(points: int, count: int, degree: int, prime: int) -> int:
    """About how many field operations ``recover`` takes on so many lists."""
    monomials = (count + 1) * (count * degree + 2) // 2
    return count * (count + 1) * (points * monomials // 2 + 8 * (degree + 1) * prime)


def _powers(bases: Ints, highest: int, prime: int) -> Ints:
    """A line for each exponent from 0 to ``highest``."""
    powers = np.ones((highest + 1, len(bases)), dtype=np.int64)
    for exponent in range(highest):
        powers[exponent + 1] = powers[exponent] * bases % prime
    return powers


def _interpolate(lists: list[Ints], count: int, degree: int, prime: int) -> Ints | None:
    """Kötter's algorithm: the least curve through the points, a line for each power of y."""
    most = count * degree
    order = sorted(
        (i + j * degree, j, i) for j in range(count + 1) for i in range(most - j * degree + 1)
    )
    _, of_y, of_x = np.array(order).T
    place = np.full((count + 1, most + 2), -1)
    place[of_y, of_x] = np.arange(len(order))
    times_x = place[of_y, of_x + 1]

    # Each curve vanishes on the points so far, and is the least that does among those whose leading
    # monomial has its power of y. One whose degree passes ``most`` is dropped.
    leads = place[:, 0].copy()
    curves = np.zeros((count + 1, len(order)), dtype=np.int32 if prime < 1 << 15 else np.int64)
    curves[np.arange(count + 1), leads] = 1
    by_y = place[place >= 0]
    starts = np.flatnonzero(of_x[by_y] == 0)
    x_powers = _powers(np.arange(len(lists)), most, prime)
    for x, ys in enumerate(lists):
        in_y = np.add.reduceat(curves[:, by_y] * x_powers[of_x[by_y], x] % prime, starts, axis=1)
        values = in_y % prime @ _powers(ys, count, prime) % prime
        for point in range(len(ys)):
            missing = np.flatnonzero(values[:, point])
            if not len(missing):
                continue
            least = missing[leads[missing].argmin()]
            end = leads[least] + 1
            pivot = curves[least, :end].copy()
            factors = values[:, point, None] * pow(int(values[least, point]), -1, prime) % prime
            values = (values - factors * values[least]) % prime
            changed = curves[:, :end]
            changed -= factors.astype(curves.dtype) * pivot
            changed -= changed // prime * prime  # several times faster than %
            # That cleared the pivot's own line. It returns as (X - x) · pivot, zero on this list.
            leads[least] = times_x[end - 1]
            if leads[least] >= 0:
                curves[least, times_x[:end]] = pivot
                curves[least, :end] = (curves[least, :end] - x * pivot) % prime
        if leads.max() < 0:
            return None
    curve = np.zeros((count + 1, most + 1), dtype=np.int64)
    curve[of_y, of_x] = curves[np.where(leads < 0, len(order), leads).argmin()]
    return curve


def _roots(curve: Ints, length: int, prime: int) -> Iterator[list[int]]:
    """Roth and Ruckenstein: a root's constant term is a root of Q(0, y); go on in Q(x, xy + it)."""
    height = len(curve)
    exponents = np.arange(height)
    binomials = np.array([[math.comb(j, i) % prime for j in range(height)] for i in range(height)])
    gaps = np.maximum(exponents - exponents[:, None], 0)
    powers = _powers(np.arange(prime), height - 1, prime)

    def extend(curve: Ints, known: list[int]) -> Iterator[list[int]]:
        if len(known) == length:
            yield known
            return
        curve = curve[:, curve.any(axis=0).argmax() :]
        for root in np.flatnonzero(curve[:, 0] @ powers % prime == 0).tolist():
            moved = binomials * powers[gaps, root] % prime @ curve % prime
            scaled = np.zeros((height, curve.shape[1] + height), dtype=np.int64)
            scaled[exponents[:, None], exponents[:, None] + np.arange(curve.shape[1])] = moved
            yield from extend(scaled, [*known, root])

    return extend(curve, [])
