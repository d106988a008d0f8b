"""The keys whose net weight is furthest from zero, either way."""

from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch

__all__ = ["HeavyChange", "HeavyChangeSketch"]

HeavyChange.__module__ = __name__  # pickled answers name this path
