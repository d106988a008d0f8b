"""One entry in the list of families is all that a sketch needs to be built, queried and shown."""

from pathlib import Path

from beam_sketches import SparseSketch
from beam_sketches.measures.families import FAMILIES, Family
from beam_sketches.measures.questions import Question
from tests.views.reading import Page


class Doubled(Question):
    kinds = (SparseSketch,)

    def __call__(self, sketch):
        return [("rows", 2 * sketch.total_weight)]

    def shape(self, template):
        return [{"what": "str", "twice": "int"}]


def test_one_entry_wires_a_sketch_in(command):
    family = Family(
        name="new",
        summary="",
        sketch_class=SparseSketch,
        question=Doubled(),
        answer_name="doubled",
        types=("int",),
    )
    Path("a.csv").write_text("x,at\n1,0\n2,0\n")
    FAMILIES.insert(0, family)
    try:
        command.run("build new a.csv --column x --time at --every day -o store")
        command.run("build new a.csv --column x -o file")
        answer = {"doubled": [{"what": "rows", "twice": 4}]}
        assert command.json("query file") == answer
        assert command.json("query store") == {"groups": [answer]}
        command.run("report store file -o page.html")
    finally:
        FAMILIES.remove(family)
    assert (
        Page(Path("page.html").read_text()).tables[-2:] == [[["what", "twice"], ["rows", "4"]]] * 2
    )
