from pathlib import Path

import pytest

from beam_sketches import HeavyChangeSketch
from tests.cli.test_stored_sketches import store
from tests.views.reading import Page


@pytest.fixture
def moved(command):
    for day, rows in (("old", "/a,1300\n/b,5\n/same,9\n"), ("new", "/a,100\n/c,12\n/same,9\n")):
        Path(f"{day}.csv").write_text(f"url,n\n{rows}")
        command.run(f"build changes {day}.csv --column url --weight n --k 3 --epsilon 0.2 -o {day}")
    command.run("merge new --minus old -o moved")


def test_a_difference_is_queried(command, moved):
    exact = {"/a": -1200, "/c": 12, "/b": -5}
    assert command.json("query moved") == {
        "heavy_changes": [{"key": key, "estimate": n} for key, n in exact.items()],
        "l2_norm": pytest.approx(sum(n * n for n in exact.values()) ** 0.5),
    }
    *table, _, norm = command.run("query moved").splitlines()
    assert table == ["key  estimate", "/a      -1200", "/c        +12", "/b         -5"]
    assert "about 1,200" in norm
    assert "--k does not apply" in command.error("build heavy old.csv --column url --k 3 -o x")
    assert "k must be" in command.error("build changes old.csv --column url --k 0 -o x")


def test_the_report_shows_signs(command, moved):
    command.run("report moved -o out.html")
    page = Page(Path("out.html").read_text("utf-8"))
    assert "3 heavy changes: 1 up, 2 down" in page.text
    assert "20% further" in page.text
    assert [row["estimate"] for row in page.records()] == ["-1,200", "+12", "-5"]
    assert page.attributes.count(("class", "bsk-minus")) == 2


def test_no_change_is_told_from_changes_that_are_all_small(command):
    store("none", HeavyChangeSketch(), [])
    assert command.json("query none") == {"heavy_changes": [], "l2_norm": 0}
    assert "Nothing changed" in command.run("query none")
    noise = store("noise", HeavyChangeSketch(), range(100_000))
    assert "no key stands out" in command.run("query noise")
    assert "0 heavy changes" in Page(noise._repr_html_()).text
