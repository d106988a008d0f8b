"""Pooling designs that identify a few items among many, and the expander code."""

from beam_sketches.grouptesting.base import Design
from beam_sketches.grouptesting.guarantee import Guarantee

__all__ = [
    "Design",
    "Guarantee",
]
