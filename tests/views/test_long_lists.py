"""A long list is folded after a whole entry, and never cut at a height."""

import re

import pytest

from beam_sketches import SparseSketch
from beam_sketches.views import page
from tests.views.reading import Page, filled


@pytest.mark.parametrize(
    ("count", "weighted", "late"),
    [(100, False, 0), (300, False, 200), (15, True, 0), (40, True, 25)],
)
def test_the_late_entries_wait_behind_a_toggle(count, weighted, late):
    sketch = filled(SparseSketch(), range(count), range(1, count + 1) if weighted else None)
    source = page.fragment(sketch)
    shown = Page(source)
    assert shown.attributes.count(("class", "bsk-late")) == late
    assert (f"Show all {count}" in shown.text) == bool(late)
    assert not re.search("max-height|overflow(-y)?: (auto|hidden)", source)
