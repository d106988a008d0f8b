"""What ``Summarize`` computes for each group: ``from beam_sketches import measures as m``.

A *measure* is what a user asks for. Given the type of its field it becomes an *aggregator*: how
rows become updates, the sketch that these go into, and the *question* that is asked of it. The
transforms, the store and the command all get their answers from ``answering``.
"""

from beam_sketches.measures.definitions import (
    ActiveKeys,
    Count,
    Distinct,
    Mean,
    Measure,
    Quantiles,
    Sketch,
    Sum,
    Top,
)

__all__ = [
    "ActiveKeys",
    "Count",
    "Distinct",
    "Mean",
    "Measure",
    "Quantiles",
    "Sketch",
    "Sum",
    "Top",
]
