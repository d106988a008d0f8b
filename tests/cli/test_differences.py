"""After ``merge --minus``, values have a signed histogram in place of quantiles."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from beam_sketches import QuantileSketch, RelativeQuantileSketch
from beam_sketches.views import signed
from tests.cli.test_stored_sketches import store
from tests.views.reading import Page, filled

RNG = np.random.default_rng(0)
NOW, BEFORE = RNG.normal(130, 10, 5000), RNG.normal(100, 10, 5000)
START = datetime(2024, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("template", "convert"),
    [
        (QuantileSketch(), float),
        (QuantileSketch(value_type=int), lambda x: int(1000 * x)),
        (QuantileSketch(value_type=datetime), lambda x: START + timedelta(days=x)),
        (QuantileSketch(value_type=timedelta), lambda x: timedelta(seconds=x)),
        (RelativeQuantileSketch(0.001), float),
    ],
)
def test_the_bins_cover_what_moved_and_have_its_net_weight(template, convert):
    now, before = (list(map(convert, values)) for values in (NOW, BEFORE))
    change = filled(template.empty_like(), now) - filled(template.empty_like(), before)
    bins = [x for x in signed.histogram(change, 20).bins() if None not in x]
    for low, high, weight in bins:
        exact = sum(low <= x < high for x in now) - sum(low <= x < high for x in before)
        assert abs(weight - exact) <= 0.01 * 10_000
    assert len(bins) >= 8
    assert max(abs(weight) for *_, weight in bins) < 2200
    assert sum(abs(weight) for *_, weight in bins) > 8000  # of about 8,700


def test_query_and_report_show_it(command):
    store("now", QuantileSketch(value_type=int), [1, 3])
    store("before", QuantileSketch(value_type=int), [1, 2, 2, 4])
    command.run("merge now --minus before -o change")
    found = command.json("query change")
    assert found["total_weight"] == -2
    assert [tuple(x.values()) for x in found["histogram"]] == [(2, 3, -2), (3, 4, 1), (4, 5, -1)]
    falls, rises = (line.split()[-1] for line in command.run("query change").splitlines()[1:3])
    assert (set(falls), set(rises)) == (set("-|"), set("|+"))
    assert "total weight is -2" in command.error("query change --quantile 0.5")
    command.run("report change -o page.html")
    rows = Page(Path("page.html").read_text()).records()
    assert [row["weight"] for row in rows] == ["-2", "+1", "-1"]
