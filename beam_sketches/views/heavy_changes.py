"""What both the terminal and the page say of a list of heavy changes."""

from collections.abc import Sequence

from beam_sketches.sketches.heavy_changes.sketch import HeavyChange, HeavyChangeSketch


def extent(sketch: HeavyChangeSketch, found: Sequence[HeavyChange]) -> str:
    """How much changed in all, and how much of that is listed."""
    norm = sketch.l2_norm()
    if not norm:
        return "Nothing changed."
    whole = f"The l2 norm of all changes is about {norm:,.0f}"
    if not found:
        return f"{whole}, but no key stands out from the rest."
    listed = sum(change.estimate**2 for change in found) ** 0.5
    return f"{whole}, and that of those listed is {listed:,.0f}."
