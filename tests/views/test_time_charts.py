import re
from datetime import UTC, datetime

from beam_sketches.views import charts
from beam_sketches.views.blocks import Series, TimeChart


def test_the_line_breaks_where_a_period_is_missing_or_has_no_value():
    def pieces(values):
        steps = [
            (*(datetime(2024, 3, x, tzinfo=UTC) for x in (day, day + 1)), value)
            for day, value in values.items()
        ]
        svg = charts.over_time(TimeChart("", "", [Series("", steps)], UTC))
        [line] = re.findall(rf'<path d="([^"]*)"[^>]*stroke: {charts.COLOURS[0]}', svg)
        return line.count("M")

    assert pieces({1: 5, 2: 6, 3: 7}) == 1
    assert pieces({1: 5, 3: 7}) == pieces({1: 5, 2: None, 3: 7}) == 2
