"""Pooling designs that identify a few items among many, and the expander code."""

from beam_sketches.grouptesting.base import Design
from beam_sketches.grouptesting.bit_tests import bch_separable, bit_test
from beam_sketches.grouptesting.compose import repeat, stack
from beam_sketches.grouptesting.correcting import error_correcting
from beam_sketches.grouptesting.expander_code import ExpanderCode
from beam_sketches.grouptesting.explicit_tree import explicit_disjunct
from beam_sketches.grouptesting.greedy_code import porat_rothschild
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.halves import square_root
from beam_sketches.grouptesting.masked import bitmask, bitmasked_disjunct
from beam_sketches.grouptesting.picker import design
from beam_sketches.grouptesting.pool import Pool
from beam_sketches.grouptesting.prefix_designs import disjunct, for_each, list_disjunct
from beam_sketches.grouptesting.reed_solomon import kautz_singleton
from beam_sketches.grouptesting.search import adaptive_search, two_stage_search

__all__ = [
    "Design",
    "ExpanderCode",
    "Guarantee",
    "Pool",
    "adaptive_search",
    "bch_separable",
    "bit_test",
    "bitmask",
    "bitmasked_disjunct",
    "design",
    "disjunct",
    "error_correcting",
    "explicit_disjunct",
    "for_each",
    "kautz_singleton",
    "list_disjunct",
    "porat_rothschild",
    "repeat",
    "square_root",
    "stack",
    "two_stage_search",
]
