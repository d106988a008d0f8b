import os
import sys
from pathlib import Path

import pytest

from beam_sketches import HeavyHitterSketch, QuantileSketch, SparseSketch
from tests.cli.test_stored_sketches import store
from tests.views.reading import Page


def test_one_page_shows_each_file_and_needs_nothing_else(command):
    store("a.sketch", QuantileSketch(), range(1000))
    heavy = store("b.sketch", HeavyHitterSketch(key_type=str), ["x", "x", "é"])
    store("c.sketch", SparseSketch(4), range(500))
    assert command.run("report *.sketch -o out.html") == command.notes == ""
    source = Path("out.html").read_text("utf-8")
    page = Page(source)
    assert page.tags.count("section") == 3
    assert page.tags.count("svg") == 2
    assert page.tables[2] == Page(heavy._repr_html_()).tables[0]
    assert "Too many keys" in page.text
    assert not {"script", "link", "img", "image", "iframe"} & set(page.tags)
    assert not any(mark in source for mark in ("://", "url(", "@import"))
    ids = [value for name, value in page.attributes if name == "id"]
    assert [value for name, value in page.attributes if name == "href"] == [f"#{x}" for x in ids]


@pytest.mark.parametrize("kind", [SparseSketch, HeavyHitterSketch])
def test_keys_and_file_names_are_only_text(command, kind):
    markup = "</td><script>1</script>&amp;\"'"
    store("<u>\u202e\x1b", kind(key_type=str), [markup, markup, "a\u202e\x00\x1b\nb"])
    command.run("report <u>\u202e\x1b -o out.html")
    source = Path("out.html").read_text("utf-8")
    page = Page(source)
    assert not {"script", "u"} & set(page.tags)
    assert [row["key"] for row in page.records()] == [markup, r"a\u202e\x00\x1b\nb"]
    assert r"<u>\u202e\x1b" in page.text
    assert source.replace("\n", "").isprintable()


def test_it_says_what_to_install_only_if_a_chart_is_missing(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    store("values", QuantileSketch(), range(10))
    store("keys", SparseSketch(), range(10))
    command.run("report values -o out.html")
    assert "beam-sketches[plot]" in command.notes
    command.run("report keys -o out.html")
    assert not command.notes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a junk -o out.html", "junk: "),
        ("a absent -o out.html", "no such file"),
        ("a -o ./a", "would be overwritten"),
        ("a -o no/out.html", "folder does not exist"),
    ],
)
def test_trouble_leaves_the_old_page(command, arguments, message):
    store("a", SparseSketch(), [1])
    Path("junk").write_text("id\n")
    Path("out.html").write_text("old")
    assert message in command.error(f"report {arguments}")
    assert Path("out.html").read_text() == "old"
    assert sorted(os.listdir()) == ["a", "junk", "out.html"]
