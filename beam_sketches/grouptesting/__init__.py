"""Pooling designs that identify a few items among many, and the expander code."""

from beam_sketches.grouptesting.base import Design
from beam_sketches.grouptesting.compose import repeat, stack
from beam_sketches.grouptesting.guarantee import Guarantee
from beam_sketches.grouptesting.prefix_designs import disjunct, for_each, list_disjunct

__all__ = [
    "Design",
    "Guarantee",
    "disjunct",
    "for_each",
    "list_disjunct",
    "repeat",
    "stack",
]
