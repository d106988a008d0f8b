"""Pick the construction with the fewest tests that meets a request.

Where each construction wins:

- ``for_each`` has the fewest tests, and ``list_disjunct`` suits all sets when each item that it
  lists can be checked.
- ``kautz_singleton`` is certain in the fewest tests, but refuses sizes that are slow to decode,
  such as k = 100 at n = 2**32. There ``explicit_disjunct`` takes up to about twice its tests.
  ``disjunct`` also serves there, or to decode sooner.
- ``bitmasked_disjunct`` has the simplest decoder, at 1 + log2(n) times the tests.
- ``bit_test``, ``bch_separable``, ``porat_rothschild`` and ``square_root`` are of use only at small
  sizes, or for study.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.grouptesting.base import MAX_TESTS, Design, check_sizes
from beam_sketches.grouptesting.bit_tests import bch_separable, bit_test
from beam_sketches.grouptesting.coded_pools import coded_pools
from beam_sketches.grouptesting.compose import repeat
from beam_sketches.grouptesting.correcting import error_correcting
from beam_sketches.grouptesting.explicit_tree import explicit_disjunct
from beam_sketches.grouptesting.greedy_code import porat_rothschild
from beam_sketches.grouptesting.guarantee import STRONGEST_FIRST, GuaranteeKind
from beam_sketches.grouptesting.halves import square_root
from beam_sketches.grouptesting.masked import bitmasked_disjunct
from beam_sketches.grouptesting.prefix_designs import disjunct, for_each, list_disjunct
from beam_sketches.grouptesting.random_pools import RandomKind
from beam_sketches.grouptesting.reed_solomon import kautz_singleton


def design(
    n: int,
    k: int,
    *,
    guarantee: GuaranteeKind = "for-each",
    exact: bool = True,
    false_positives: int = 0,
    false_negatives: int = 0,
    failure_probability: float = 1e-6,
    seed: int = 0,
) -> Design:
    """The design with the fewest tests that finds up to ``k`` of the items 0 to ``n - 1``.

    ``guarantee`` is the least that will do: see Guarantee. With ``exact=False`` up to ``k`` other
    items may be returned too. So many tests may be false in each way, wherever they fall. The
    result may promise more than was asked, and its own ``guarantee`` says what. It decodes without
    trying every item.
    """
    n, k = check_sizes(n, k)
    if not isinstance(guarantee, str) or guarantee not in STRONGEST_FIRST:
        raise InvalidParameterError(
            f'guarantee must be "for-each", "for-all" or "explicit", not {brief(guarantee)}'
        )
    if not isinstance(exact, bool):
        raise InvalidParameterError(f"exact must be True or False, not {brief(exact)}")
    positives = parameters.integer("false_positives", false_positives, 0, MAX_TESTS)
    negatives = parameters.integer("false_negatives", false_negatives, 0, MAX_TESTS)
    failure = parameters.failure_probability(failure_probability)
    seed = parameters.seed(seed)

    factories = list(_explicit(n, k))
    for kind in STRONGEST_FIRST[: STRONGEST_FIRST.index(guarantee) + 1]:
        if kind != "explicit":
            factories += [
                partial(factory, n, k, failure_probability=failure, seed=seed)
                for factory in _random(kind, exact, positives, negatives)
            ]
    designs = []
    for factory in factories:
        with suppress(InvalidParameterError):  # it cannot serve these sizes
            designs.append(repeat(factory(), false_positives=positives, false_negatives=negatives))
    if not designs:
        raise InvalidParameterError(
            f"no {guarantee} design for k = {k:,} among {n:,} items fits in memory; lower k or the "
            "number of wrong tests, or ask for a weaker guarantee or exact=False"
        )
    return min(designs, key=lambda each: each.num_tests)  # a tie goes to the stronger guarantee


def _explicit(n: int, k: int) -> Iterator[Callable[[], Design]]:
    if k == 1:
        yield partial(bit_test, n)
    if k == 2:
        yield partial(bch_separable, n)
    for factory in (kautz_singleton, explicit_disjunct, porat_rothschild, bitmasked_disjunct):
        yield partial(factory, n, k)


def _random(
    kind: RandomKind, exact: bool, positives: int, negatives: int
) -> Iterator[Callable[..., Design]]:
    if kind == "for-all":
        yield disjunct
        if not exact:
            yield list_disjunct
    else:
        yield for_each
        if not exact:
            yield partial(for_each, exact=False)
            yield square_root
    # What a design leaves uncorrected, its copies outvote.
    for up, down in sorted({(positives, negatives), (positives, 0), (0, 0)}):
        correcting = partial(
            error_correcting, false_positives=up, false_negatives=down, guarantee=kind
        )
        yield correcting
        if not exact:
            yield partial(correcting, exact=False)
    if negatives:
        yield partial(coded_pools, errors=(positives, negatives), kind=kind)
