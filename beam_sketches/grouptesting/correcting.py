"""The designs that correct wrong tests, in the user's terms."""

from beam_sketches.core import parameters
from beam_sketches.core.errors import InvalidParameterError, brief
from beam_sketches.grouptesting.base import Design, check_sizes
from beam_sketches.grouptesting.noisy_groups import noisy_groups
from beam_sketches.grouptesting.noisy_pools import check_errors, noisy_pools
from beam_sketches.grouptesting.noisy_tree import noisy_tree
from beam_sketches.grouptesting.random_pools import RandomKind


def error_correcting(
    n: int,
    k: int,
    *,
    false_positives: int = 0,
    false_negatives: int = 0,
    exact: bool = True,
    guarantee: RandomKind = "for-all",
    group_size: int | None = None,
    failure_probability: float = 1e-6,
    seed: int = 0,
) -> Design:
    """A design that decodes, without scanning ``n``, although so many tests are wrong in each way.

    The wrong tests may be chosen by someone who knows the design and the set. With "for-all", so
    may the set. With ``exact=False`` up to ``k`` other items may be returned too; that takes far
    fewer tests, above all for false positives. Sizes come from union bounds for ideal hashes.

    This is Theorem 3.8 of Cheraghchi and Nakos, "Combinatorial Group Testing and Sparse Recovery
    Schemes with Near-Optimal Decoding Time": a prefix tree, then the filter of Theorem 10.1. It
    departs in three ways. A level is 10 bits whatever k is. Levels grow to absorb false positives,
    where the paper repeats the design. And a prefix passes with ``false_negatives`` negative
    tests, so both kinds of error are corrected at once. That costs O(k) tests for each false
    negative at every level; ``design`` picks a construction that pays only once, where that wins.

    ``group_size``, below ``k``, selects the route to Theorem 3.9 by Lemma 10.7: hash the items into
    groups many times over, and give each group a tree for that many items and 1/k of the errors.
    The groups' designs are those of Theorem 3.8, so it does not give Theorem 3.9. It takes more
    tests and more time at every size tried, such as 895,148 tests for 17,306 at n = 2**32, k = 16
    and 10 false negatives, and is kept for programs that use it.
    """
    n, k = check_sizes(n, k)
    errors = check_errors(false_positives, false_negatives)
    if not isinstance(exact, bool):
        raise InvalidParameterError(f"exact must be True or False, not {brief(exact)}")
    if guarantee not in ("for-all", "for-each"):
        raise InvalidParameterError(
            f'guarantee must be "for-all" or "for-each", not {brief(guarantee)}; '
            "for an explicit design that corrects errors, use repeat()"
        )
    seed = parameters.seed(seed)
    half = parameters.failure_probability(failure_probability) / 2
    last = noisy_pools(
        n,
        k,
        errors=errors,
        extra_items=0 if exact else min(k, n - 1),
        kind=guarantee,
        failure_probability=half,
        seed=seed,
    )
    if group_size is None:
        return noisy_tree(last, half)
    if k == 1:
        raise InvalidParameterError("one item cannot be split into groups; leave out group_size")
    size = parameters.integer("group_size", group_size, 1, k - 1)
    within = noisy_pools(
        n,
        size,
        errors=(errors[0] // k, errors[1] // k),
        extra_items=size,
        kind="for-all",
        failure_probability=half / 4,
        seed=seed,
    )
    return noisy_groups(last, noisy_tree(within, half / 4), half / 2)
