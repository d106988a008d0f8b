"""The command and the reports never pass a sample off as all the keys."""

import json
from pathlib import Path

from beam_sketches import DistinctSketch, from_bytes
from beam_sketches.cli import main
from beam_sketches.measures.families import family_of
from beam_sketches.sketches.active_keys.sketch import ActiveKeySketch
from tests.views.reading import Page, filled


def test_the_command_builds_samples_and_is_whole_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("x\n" + "".join(f"{i}\n" for i in range(2000)))
    flags = "a.csv --column x -o a.sketch --capacity 10 --sample-size 20"
    assert main(["build", "active", *flags.split()]) == 0
    sketch = from_bytes(Path("a.sketch").read_bytes())
    assert sketch == filled(ActiveKeySketch(10, sample_size=20), range(2000))

    assert main(["query", "a.sketch", "--json"]) == 0
    out, err = capsys.readouterr()
    answer = json.loads(out)
    assert (answer["whole"], answer["count"]) == (False, sketch.count()._asdict())
    assert [row["key"] for row in answer["keys"]] == sorted(sketch.sample())
    assert "uniform sample" in out + err

    Path("b.sketch").write_bytes(filled(ActiveKeySketch(500), range(1, 2000), -1).to_bytes())
    assert main(["query", "a.sketch", "b.sketch", "--json"]) == 0
    out, err = capsys.readouterr()
    answer = json.loads(out)
    assert (answer["whole"], answer["keys"], err) == (True, [{"key": 0, "weight": 1}], "")


def test_the_command_tells_a_compact_count_from_a_plain_one():
    for compact in False, True:
        kind = family_of(DistinctSketch(compact=compact))
        assert kind.template("int") == DistinctSketch(compact=compact)


def test_a_report_says_whether_it_is_whole():
    sketch = filled(ActiveKeySketch(10, sample_size=20), range(2000))
    shown, count = Page(sketch._repr_html_()).text, sketch.count()
    assert f"from {count.lower:,} to {count.upper:,}" in shown
    assert f"uniform sample of {len(sketch.sample())}" in shown
    assert "exact" not in shown
    shown = Page(filled(sketch, range(3, 2000), -1)._repr_html_()).text
    assert "3 active keys" in shown
    assert "uniform" not in shown
