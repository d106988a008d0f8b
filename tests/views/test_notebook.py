import math
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from beam_sketches import (
    DistinctSketch,
    HeavyHitterSketch,
    LinearSketch,
    QuantileSketch,
    RelativeQuantileSketch,
    SparseSketch,
)
from tests.views.reading import Page, filled, number


def view(sketch, items, weights=None):
    before = filled(sketch, items, weights).to_bytes()
    page = Page(sketch._repr_html_())
    assert sketch.to_bytes() == before
    return page


def test_active_keys_come_heaviest_first():
    page = view(SparseSketch(key_type=str), ["a", "b", " c", "d", "d"], [1, -7000, 3, 1, -1])
    assert "3 active keys" in page.text
    rows = [(row["key"], row["weight"]) for row in page.records()]
    assert rows == [("b", "-7,000"), ("' c'", "3"), ("a", "1")]


def test_keys_of_one_weight_are_a_plain_list():
    keys = [f"<u>{i:02}" for i in range(40)]
    page = view(SparseSketch(key_type=str), keys[::-1], [-2] * 40)
    assert "Each has a weight of -2." in page.text
    assert "\n".join(keys) in page.text
    assert not {"u", "table"} & set(page.tags)


def test_a_long_list_is_cut_with_a_count():
    page = view(SparseSketch(3000), range(1, 2501), range(1, 2501))
    assert [int(row["key"]) for row in page.records()] == list(range(2500, 1500, -1))
    assert "2,500 active keys" in page.text
    assert "1,500 more" in page.text


def test_an_overfull_sketch_never_looks_complete():
    partial = 0
    for count in range(200, 2000, 100):
        page = view(SparseSketch(100), range(count))
        if f"{count:,} active keys" not in page.text:
            assert "larger capacity" in page.text
            assert "exact" not in page.text
            listed = "bdi" in page.tags
            assert ("incomplete" in page.text) == listed
            partial += listed
    assert partial


def test_heavy_hitters_have_bounds():
    page = view(HeavyHitterSketch(0.1), [-1, -2, *range(500)], [3000, 1500] + [1] * 500)
    for row, (key, weight) in zip(page.records(), [("-1", 3000), ("-2", 1500)], strict=True):
        assert row["key"] == key
        assert number(row["at least"]) <= weight <= number(row["at most"])


def test_distinct_count_has_bounds():
    words = view(DistinctSketch(0.05), range(20_000)).text.partition("is from ")[2].split()
    assert 17_000 < number(words[0]) <= 20_000 <= number(words[2]) < 23_000


@pytest.mark.parametrize(
    ("sketch", "items", "weights", "message"),
    [
        (SparseSketch(), [1, 1], [1, -1], "Empty"),
        (SparseSketch(), [1, 2], [1, -1], "2 active keys"),
        (QuantileSketch(), [], [], "Empty"),
        (QuantileSketch(), [1.0], [-1], "more was deleted than inserted"),
        (QuantileSketch(), [2.5], [4], "Every quantile is 2.5"),
        (RelativeQuantileSketch(), [-math.inf, math.inf], [1, 3], "75.0% is at Infinity"),
        (HeavyHitterSketch(0.5), range(100), None, "No key has 50%"),
        (HeavyHitterSketch(0.1), [1, 2], [100, -50], "can hide as much"),
        (
            QuantileSketch(value_type=datetime),
            [datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=UTC)],
            None,
            "with and without a time zone",
        ),
    ],
)
def test_odd_states_are_explained(sketch, items, weights, message):
    assert message in view(sketch, items, weights).text


def test_a_kind_with_no_view_shows_its_parameters():
    class Later(LinearSketch):
        _kind = "later"

    page = view(Later(SparseSketch(12)._scheme), [1, 2])
    assert all(fact in page.text for fact in ("Later", "capacity=12", "total weight 2"))
    assert not page.tables


def test_without_matplotlib_the_tables_remain(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = view(QuantileSketch(), range(1000))
    assert "svg" not in page.tags
    assert "pip install 'beam-sketches[plot]'" in page.text
    assert sum(number(row["weight"]) for row in page.records(1)) == 1000
    assert ("open", None) in page.attributes


def test_views_load_only_when_they_are_shown():
    script = """
import sys, beam_sketches
assert not {"beam_sketches.views", "matplotlib"} & set(sys.modules)
beam_sketches.SparseSketch()._repr_html_()
assert not {"beam_sketches.cli", "apache_beam", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
