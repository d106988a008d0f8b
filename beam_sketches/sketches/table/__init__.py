"""Rows as keys of a sketch, to find the keys whose rows differ between two tables."""

from beam_sketches.sketches.table.sketch import TableDiff, TableSketch

__all__ = ["TableDiff", "TableSketch"]

TableDiff.__module__ = __name__  # pickled answers name this path
