"""Layered bipartite expanders: a sampled one, and Guruswami, Umans and Vadhan's explicit one.

Each of the items 0 to ``n - 1`` has one cell in each layer. The graph *expands* for ``k`` if every
set of ``t <= k`` items reaches at least ``(1 - LOSS) * t * layers`` cells.

On such a graph ``expander_recovery`` recovers every input. The explicit graph, "GUV" below, is that
of §4.3 of Cheraghchi and Ribeiro. At sizes that fit in memory it is smallest with one power of an
item's polynomial, which makes it a Reed-Solomon code.
"""

import dataclasses
import functools
import math
from functools import cached_property

import numpy as np

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.core.hashing import bucket, mix, salts
from beam_sketches.core.jit import Ints, Words, frozen, kernel
from beam_sketches.core.scheme import MAX_COUNTERS
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.primes import is_prime

LOSS = 1 / 5
MAX_K = 100_000
_MAX_LAYERS = 1 << 20
_MAX_POWERS = 4
_WIDTHS_PER_ITEM = (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Expander:
    """With no ``powers``, a layer is a hash to ``alphabet`` cells. Otherwise it is the GUV graph.

    There an item is a polynomial f over GF(alphabet), and its cell in layer y is the ``powers``
    values f(y), f^h(y), f^(h^2)(y), ..., with each power taken modulo an irreducible polynomial.
    """

    n: int
    k: int
    seed: int
    layers: int
    alphabet: int
    powers: int

    def __post_init__(self) -> None:
        parameters.integer("powers", self.powers, 0, _MAX_POWERS)
        parameters.integer("alphabet", self.alphabet, 1, MAX_COUNTERS)
        parameters.integer("layers", self.layers, 1, _MAX_LAYERS)
        if self.powers:
            q = self.alphabet
            if not _suits(q, self.n, self.powers):
                raise InvalidParameterError(f"no explicit graph has an alphabet of {q}")
            least = explicit_layers(_terms(q, self.n), self.k, self.powers)
            parameters.integer("layers", self.layers, least, q)

    @property
    def width(self) -> int:
        """The number of cells in a layer."""
        return int(self.alphabet ** max(self.powers, 1))

    @property
    def bits(self) -> int:
        """The length of an item's number."""
        return (self.n - 1).bit_length()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the bitmasked graph's measurements: each cell has its sum, then one for each bit."""
        return self.layers, self.width, 1 + self.bits

    def guarantee(self, failure_probability: float) -> Guarantee:
        if self.powers or self.k == 1:  # a lone item expands in any graph
            return Guarantee(kind="explicit")
        return Guarantee(kind="for-all", failure_probability=failure_probability)

    def cells(self, items: Words, layers: Ints) -> Ints:
        """For each of the layers, a line with the cell of each item."""
        cells = np.zeros((len(layers), len(items)), dtype=np.int64)
        if not self.powers:
            _hash(frozen(items), frozen(self._salts[layers]), self.alphabet, cells)
            return cells
        q, terms = self.alphabet, _terms(self.alphabet, self.n)
        digits = [items // np.uint64(q**i) % np.uint64(q) for i in range(terms)]
        polynomials = np.array(digits, dtype=np.int64)
        for power in range(self.powers):
            if power:
                polynomials = self._raised(polynomials, _root(self.k, self.powers))
            _append_values(frozen(polynomials.T), frozen(self._monomials[layers]), q, cells)
        return cells

    @cached_property
    def _salts(self) -> Words:
        return salts(self.seed, "expander", 2 * self.layers).reshape(-1, 2)

    @cached_property
    def _monomials(self) -> Ints:
        q, terms = self.alphabet, _terms(self.alphabet, self.n)
        return np.array([[pow(y, i, q) for i in range(terms)] for y in range(self.layers)])

    @cached_property
    def _twist(self) -> int:
        """The least a for which x^terms - a is irreducible: it is no r-th power for r | terms."""
        q, terms = self.alphabet, _terms(self.alphabet, self.n)
        orders = [(q - 1) // r for r in range(2, terms + 1) if terms % r == 0]
        return next(a for a in range(1, q) if all(pow(a, order, q) != 1 for order in orders))

    def _raised(self, polynomials: Ints, exponent: int) -> Ints:
        """Each column to that power, modulo x^terms - twist."""
        result = polynomials
        for bit in f"{exponent:b}"[1:]:
            result = self._product(result, result)
            if bit == "1":
                result = self._product(result, polynomials)
        return result

    def _product(self, left: Ints, right: Ints) -> Ints:
        product = np.zeros_like(left)
        for coefficient in left:
            product = (product + coefficient * right) % self.alphabet
            right = np.roll(right, 1, axis=0)  # times x
            right[0] = right[0] * self._twist % self.alphabet
        return product


@kernel
def _hash(items: Words, salts: Words, width: int, cells: Ints) -> None:
    for layer in range(len(salts)):
        first, second = salts[layer, 0], salts[layer, 1]
        for i in range(len(items)):
            cells[layer, i] = bucket(mix(mix(items[i] ^ first) + second), width)


@kernel
def _append_values(polynomials: Ints, monomials: Ints, q: int, cells: Ints) -> None:
    """Give each cell one more digit: its polynomial's value at its layer."""
    for layer in range(len(monomials)):
        for i in range(len(polynomials)):
            value = 0
            for j in range(polynomials.shape[1]):
                value += polynomials[i, j] * monomials[layer, j]
            cells[layer, i] = cells[layer, i] * q + np.uint64(value) % np.uint64(q)


def _terms(q: int, n: int) -> int:
    """How many coefficients in GF(q) it takes to tell n items apart."""
    return next(terms for terms in range(1, 65) if q**terms >= n)


def _root(number: int, degree: int) -> int:
    """The ``degree``-th root of a number, rounded up."""
    root = max(int(number ** (1 / degree)) - 1, 1)
    while root**degree < number:
        root += 1
    return root


def _suits(q: int, n: int, powers: int) -> bool:
    """Whether an explicit graph can have the alphabet ``q``.

    It must be prime. More than one power also needs an irreducible polynomial x^terms - a, which
    exists if ``terms`` divides q - 1.
    """
    return is_prime(q) and (powers == 1 or (q - 1) % _terms(q, n) == 0)


def explicit_layers(terms: int, k: int, powers: int) -> int:
    """How many layers make the GUV graph expand, for certain.

    The proof of GUV's Theorem 3.3 has a set lose at most ``(terms - 1) * (h - 1) * powers`` cells
    an item, where ``h ** powers >= k``. With one power that halves: two polynomials agree at
    ``terms - 1`` points at most, and each agreement loses at most one cell.
    """
    lost = (terms - 1) * (_root(k, powers) - 1) * powers
    return max(math.ceil((lost / 2 if powers == 1 else lost) / LOSS), 1)


def sampled_layers(n: int, k: int, width: int, failure_probability: float) -> int:
    """How many random layers expand, except with that probability. ``width`` is at least 2k.

    In a layer, the item after i others loses its cell with probability at most i / width. This
    is Hoeffding's bound on the sum of those losses, and a union bound over all sets of each size.
    """
    if k == 1:
        return 1
    sizes = np.arange(1, k + 1)
    log_sets = np.cumsum(np.log((float(n) - sizes + 1) / sizes))[1:]
    t = sizes[1:]
    mean = t / 2 * (1 / width + 2.0**-32)  # a bucket's share of 32 bits is rounded
    share = LOSS * t / (t - 1)
    if (mean >= share).any():
        return _MAX_LAYERS + 1
    divergence = share * np.log(share / mean) + (1 - share) * np.log((1 - share) / (1 - mean))
    needed = (log_sets + math.log((k - 1) / failure_probability)) / ((t - 1) * divergence)
    return math.ceil(float(needed.max()))


def check_guarantee(guarantee: object) -> str:
    if not isinstance(guarantee, str) or guarantee not in ("for-all", "explicit"):
        raise InvalidParameterError(
            f"guarantee must be 'for-all' or 'explicit', not {brief(guarantee)}"
        )
    return guarantee


@functools.lru_cache(maxsize=64)
def smallest_shape(n: int, k: int, guarantee: str, failure_probability: float) -> dict[str, int]:
    """The layers, alphabet and powers with the fewest cells. A tie goes to the explicit graph."""
    k, shapes = min(k, n), []
    for powers in range(1, _MAX_POWERS + 1):
        for terms in range(1, n.bit_length() + 1):
            layers = explicit_layers(terms, k, powers)
            q = max(layers, _root(n, terms) if terms > 1 else n, 2)
            if layers * q**powers <= MAX_COUNTERS:
                while not _suits(q, n, powers):
                    q += 1
                shapes.append((layers * q**powers, False, layers, q, powers))
    if guarantee == "for-all":
        for width in [1] if k == 1 else [k * factor for factor in _WIDTHS_PER_ITEM]:
            layers = sampled_layers(n, k, width, failure_probability)
            shapes.append((layers * width, True, layers, width, 0))
    if not shapes or min(shapes)[0] * (1 + (n - 1).bit_length()) > MAX_COUNTERS:
        advice = ", or for guarantee='for-all'" if guarantee == "explicit" else ""
        raise InvalidParameterError(
            f"recovering any {k:,} of {n:,} positions takes over the limit of "
            f"{MAX_COUNTERS:,} counters; ask for fewer{advice}"
        )
    return dict(zip(("layers", "alphabet", "powers"), min(shapes)[2:], strict=True))
