"""The keys that hold a large share of the net weight."""

from beam_sketches.sketches.heavy_hitters.sketch import HeavyHitter, HeavyHitterSketch, HeavyPrefix

__all__ = ["HeavyHitter", "HeavyHitterSketch", "HeavyPrefix"]

HeavyHitter.__module__ = HeavyPrefix.__module__ = __name__  # pickled answers name this path
