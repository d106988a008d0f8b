"""porat_rothschild(tree=True): explicit, O(k² log n) tests, and few items tried."""

import math

import pytest

from beam_sketches import InvalidParameterError
from beam_sketches.grouptesting import explicit_disjunct, porat_rothschild
from beam_sketches.grouptesting.code_design import CodeDesign
from beam_sketches.grouptesting.stored import from_text, to_text
from tests.grouptesting import brute


@pytest.mark.parametrize(("n", "k"), [(1, 1), (5, 5), (300, 1), (100, 2)])
def test_it_is_disjunct_and_decodes_every_set(n, k):
    design = porat_rothschild(n, k, tree=True)
    assert n < 10 or len(design.levels) == 2
    assert brute.is_disjunct(design)
    for items in list(brute.all_sets(n, k))[:: 1 if k == 1 else 7]:
        brute.assert_decodes(design, items)


def test_a_level_tries_few_prefixes(monkeypatch):
    n, k, tried, passing = 2**20, 4, [], CodeDesign._passing

    def counted(self, items, outcomes):
        tried.append(len(items))
        return passing(self, items, outcomes)

    monkeypatch.setattr(CodeDesign, "_passing", counted)
    design = from_text(to_text(porat_rothschild(n, k, tree=True)))
    assert design.levels[-1] == porat_rothschild(n, k)
    for items in [0, 1, 2, n - 1], *(brute.random_set(n, k, seed) for seed in range(5)):
        assert design.decode(brute.outcomes_of(design, items)) == items
    assert len(tried) == 6 * 3
    assert max(tried) <= k * math.log2(n) ** 2


@pytest.mark.slow
def test_the_number_of_tests_at_every_size_that_can_be_built():
    wins = []
    for bits in range(2, 25):
        for k in (k for k in (1, 2, 3, 4, 6, 8, 16, 32, 64, 128, 512) if k <= 2**bits):
            tests = porat_rothschild(2**bits, k, tree=True).num_tests
            assert tests <= 4.1 * k * k * bits
            if (saved := explicit_disjunct(2**bits, k).num_tests - tests) > 0:
                wins.append((k, bits, saved))
    assert wins == [(1, 4, 1), (1, 5, 2), (1, 6, 1), (1, 7, 2), (1, 12, 1)]


def test_a_k_that_needs_a_test_for_each_item_needs_no_tree():
    assert porat_rothschild(2**24, 2**22, tree=True).num_tests == 2**24


def test_tree_is_a_flag():
    with pytest.raises(InvalidParameterError, match="tree must"):
        porat_rothschild(100, 2, tree="yes")
