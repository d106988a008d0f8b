"""The measurement matrix of a one-bit sensor: rows that find indices, then rows that weigh them.

The *finder* is the first part. Its signs give a few candidate indices, by a walk down the intervals
of the indices (``sign_tree``) or by a pooling design (``sign_pools``). The other rows are Gaussian,
and the answer is the k-sparse unit vector on the candidates that correlates best with their signs
(``gaussian_rows``).
"""

import dataclasses
import functools
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any, Literal, get_args

import numpy as np

from beam_sketches import grouptesting
from beam_sketches.core import parameters
from beam_sketches.core.codecs.codec import Encoder, check_integer, clean_integers
from beam_sketches.core.codecs.columns import Column, pieces
from beam_sketches.core.errors import InvalidParameterError, InvalidUpdateError
from beam_sketches.core.jit import Words, frozen
from beam_sketches.core.wire.frame import Unpacked
from beam_sketches.grouptesting import stored
from beam_sketches.grouptesting.guarantee import GuaranteeKind
from beam_sketches.signals.exact_sums import (
    ENTRY_DIGITS,
    TERMS_AT_ONCE,
    VALUE_DIGITS,
    VALUES,
    ExactSums,
    ValueDigits,
)
from beam_sketches.signals.gaussian_rows import MAX_ROWS, GaussianRows, rows_for_all, rows_for_each
from beam_sketches.signals.sign_pools import SignPools
from beam_sketches.signals.sign_tree import SignTree, tree_shape

Promise = Literal["noisy", "for-each", "for-all", "exact-support"]
PROMISES = get_args(Promise)

# Under "noisy", the Gaussian rows are sized as for this many times k entries, since a tail makes
# it harder to choose among the candidates. The factor is measured.
_NOISY_DIMENSIONS = 4


class _IndexEncoder(Encoder[Words]):
    def __init__(self, n: int) -> None:
        self._last = n - 1

    def check(self, item: object) -> int:
        return check_integer(item, "index", 0, self._last, "give an integer from 0 to n - 1")

    def encode_clean(self, column: Column) -> Words | None:
        clean = clean_integers(column, 0, self._last)
        return None if clean is None else clean.astype(np.uint64)


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A rule for each column, all of whose entries are integers. No column is stored."""

    n: int
    finder: SignTree | SignPools
    gaussians: GaussianRows

    @property
    def size(self) -> int:
        return self.finder.size + self.gaussians.size

    def times(self, indices: Iterable[object], values: Iterable[object]) -> ExactSums:
        """The exact product with a signal, which is read a piece at a time."""
        sums, position = ExactSums.zeros(self.size), 0
        columns = pieces(indices, "indices", TERMS_AT_ONCE), pieces(values, "values", TERMS_AT_ONCE)
        for where, amounts in zip_longest(*columns, fillvalue=()):
            if len(where) != len(amounts):
                raise InvalidUpdateError(
                    "indices and values differ in length; give one value for each index",
                    position + min(len(where), len(amounts)),
                )
            checked = _IndexEncoder(self.n).encode(where, position)
            sums = sums.plus(self._piece(checked, VALUES.encode(amounts, position)))
            position += len(where)
        return sums

    def _piece(self, indices: Words, terms: ValueDigits) -> ExactSums:
        used = terms.digits.any(axis=1)
        if not used.any():
            return ExactSums.zeros(self.size)
        indices, places = frozen(indices[used]), terms.places[used]
        low = int(places.min())
        terms = ValueDigits(terms.digits[used], places - low)
        lines = int(terms.places.max()) + VALUE_DIGITS + ENTRY_DIGITS - 1
        table = np.zeros((lines, self.size), dtype=np.int64)
        self.finder.add(table, indices, terms)
        self.gaussians.add(table, self.finder.size, indices, terms)
        return ExactSums.carried(table, low)


@functools.lru_cache(maxsize=64)
def shape_for(
    n: int, k: int, error: float, guarantee: Promise, failure_probability: float, seed: int
) -> dict[str, Any]:
    """The shape that keeps a promise. The matrix's two parts share the failure probability."""
    failure = failure_probability / 2
    if guarantee == "noisy":
        rows = rows_for_each(_NOISY_DIMENSIONS * k, error, failure)
        return tree_shape(n, k, failure) | {"gaussian_rows": rows}
    kind: GuaranteeKind = "explicit" if guarantee == "exact-support" else guarantee
    design = grouptesting.design(
        n, k, guarantee=kind, exact=kind != "for-all", failure_probability=failure, seed=seed
    )
    if kind == "for-each":
        rows = rows_for_each(k, error, failure)
    else:
        rows = rows_for_all(n, k, k + design.guarantee.extra_items, error, failure)
    return {"design": stored.to_text(design), "gaussian_rows": rows}


@functools.lru_cache(maxsize=64, typed=True)
def matrix_of(
    *,
    n: int,
    k: int,
    error: float,
    guarantee: Promise,
    failure_probability: float,
    seed: int,
    gaussian_rows: int,
    **shape: Unpacked,
) -> Matrix:
    """The matrix of a sensor's stored fields. It checks the shape, and sizes nothing."""
    finder: SignTree | SignPools
    if guarantee == "noisy":
        finder = SignTree(n=n, k=k, failure_probability=failure_probability / 2, seed=seed, **shape)
    else:
        design = stored.from_text(shape.pop("design", ""))
        if shape or (design.n, design.k) != (n, k):
            raise InvalidParameterError("the shape must be a design with the sensor's n and k")
        finder = SignPools(design=design, vandermonde=guarantee != "for-each", seed=seed)
    rows = parameters.integer("gaussian_rows", gaussian_rows, 1, MAX_ROWS + 1)
    if finder.size + rows > MAX_ROWS:
        raise InvalidParameterError(
            f"this sensor needs over {MAX_ROWS:,} sums; lower k, allow a larger error, or ask for "
            'guarantee="for-each", which needs the fewest'
        )
    return Matrix(n, finder, GaussianRows(size=rows, seed=seed))
