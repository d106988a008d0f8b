from collections import Counter

import pytest

from pipelines import flight_data, route_changes


def test_the_largest_changes_are_those_of_the_data(capsys):
    assert route_changes.main(["--before=2", "--after=8", "--k=5"]) == 0
    flights, exact = flight_data.read_flights().select(["month", "origin", "dest"]), Counter()
    for month, origin, dest in zip(*flights.to_pydict().values(), strict=True):
        exact[f"{origin}-{dest}"] += (month == 8) - (month == 2)
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line[5:6] == "-"]
    assert [abs(exact[x[0]]) for x in rows[:5]] == sorted(map(abs, exact.values()))[:-6:-1]
    for route, _, _, estimate, change in rows[:3]:
        assert int(change) == exact[route] == pytest.approx(int(estimate), rel=0.1)


def test_a_month_against_itself(capsys):
    assert route_changes.main(["--before=3", "--after=3"]) == 0
    assert "routes: 0.0;" in capsys.readouterr().out


def test_a_wrong_answer_fails_the_check(monkeypatch, capsys):
    count = route_changes.count_routes
    monkeypatch.setattr(route_changes, "count_routes", lambda month: count(8 - month))
    assert route_changes.main([]) == 1
    assert "NOT within" in capsys.readouterr().out
