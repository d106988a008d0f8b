import re
from collections import Counter
from datetime import UTC, datetime

import pyarrow.compute as pc
import pytest

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from pipelines import flight_data, flights


def test_the_first_flight_is_in_the_air_from_takeoff_until_landing():
    assert len(flight_data.read_flights()) == 336_776
    trip = flight_data.read_trips()[:1]  # left at 5:17 in New York, and flew 227 minutes
    for hour, minute, flying in [(10, 16, 0), (10, 17, 1), (14, 3, 1), (14, 4, 0)]:
        moment = datetime(2013, 1, 1, hour, minute, tzinfo=UTC)
        assert len(flight_data.in_the_air(trip, moment)) == flying
        assert sum(flight_data.events(trip, moment)["delta"].to_pylist()) == flying


def test_the_demo_matches(capsys):
    assert flights.main(["--days=2", "--at=2013-01-02 18:00"]) == 0
    flying = flight_data.in_the_air(flight_data.read_trips(), flights.moment("2013-01-02 17:59"))
    count = len(Counter(flying["tailnum"].to_pylist()))
    assert count > 100
    printed = capsys.readouterr().out
    assert f"{count} from the sketch, {count} exactly" in printed
    assert re.search(r"Jan 2013( +(-?\d+ \d+ \d+) \(\2\)){3}\n", printed)


@pytest.mark.slow
def test_a_moment_before_any_flight(capsys):
    assert flights.main(["--days=1", "--at=2012-06-01"]) == 0
    assert "0 from the sketch" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda x: x.filter(pc.field("delta") > 0), id="lost landings"),
        pytest.param(lambda x: x.set_column(4, "delay", pc.add(x["delay"], 9)), id="wrong delays"),
    ],
)
def test_wrong_events_fail_the_demo(monkeypatch, capsys, spoil):
    events = flight_data.events
    monkeypatch.setattr(flight_data, "events", lambda trips: spoil(events(trips)))
    assert flights.main(["--days=1", "--at=2013-01-01 12:00"]) == 1
    assert "DO NOT match" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("show", "template", "items", "others"),
    [
        (flights.show_aircraft, SparseSketch(key_type=str), ["N1"], ["N1", "N1"]),
        (flights.show_distances, QuantileSketch(value_type=int), [1, 2, 3], [1, 3, 3]),
        (flights.show_destinations, HeavyHitterSketch(key_type=str), ["LAX"], ["LAX", "SFO"]),
    ],
)
def test_each_check_tells_right_from_wrong(show, template, items, others):
    sketch = template.empty_like()
    sketch.update_many(items)
    assert show(sketch, items)
    assert not show(sketch, others)
