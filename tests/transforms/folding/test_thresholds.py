"""With every size threshold made tiny, small inputs reach the code that only large ones would."""

import apache_beam as beam
import pytest

from beam_sketches import SparseSketch
from beam_sketches.core import counters, totals
from beam_sketches.transforms import Sketch, Summarize
from beam_sketches.transforms.folding import adding, finish, fold, lists, reading
from tests.transforms.folding.test_fields import source
from tests.transforms.harness import execute, sketch_of
from tests.transforms.summarizing.requests import MEASURES, exact, plain, requests, table_of

TINY = [
    (reading, "_PIECE", 7),
    (reading, "_SPAN", 2),
    (fold, "_BUFFER", 5),
    (fold, "_STRIDE", 2),
    (lists, "_CONSOLIDATE_AT", 3),
    (adding, "_FEW", 1),
    (finish, "_WAITING_BYTES", 1),
    (totals, "_UNREAD_BYTES", 10),
    (counters, "_FEW_PARTS", 1),
]


@pytest.fixture(autouse=True)
def _tiny_thresholds(monkeypatch):
    for module, name, value in TINY:
        monkeypatch.setattr(module, name, value)


def test_answers_and_dead_letters_stay_the_same():
    good = requests(40)
    broken = [good[0]._replace(delta=None, at=float(place)) for place in (3, 11, 30)]
    rows = good.copy()
    for row in broken:
        rows.insert(int(row.at), row)
    table, template = table_of(rows), SparseSketch(1, key_type=float)
    options = {"group_by": "route", "weight": "delta"}

    def build(pipeline):
        found = []
        for name, elements in {"Rows": rows, "List": [rows], "Table": [table]}.items():
            given, pcoll = (
                options | {"input_batched": name != "Rows"},
                source(pipeline, elements, name),
            )
            summarize = Summarize(MEASURES, schema=table.schema, **given)
            found += pcoll | f"Summarize{name}" >> summarize.with_exception_handling()
        sketch = Sketch.PerKey(template, value="at", skip_nulls=True, **given)
        return *found, pcoll | sketch | beam.Reshuffle()

    *summaries, sketches = ([x.value for x in each] for each in execute(build).outputs)
    groups = {x: [row for row in good if row.route == x] for x in ("/a", "/b", None)}
    expected = {route: exact(members) for route, members in groups.items()}
    for answers, letters in zip(summaries[0::2], summaries[1::2], strict=True):
        assert {row.route: plain(row) for row in answers} == expected
        lost = [x["at"] if isinstance(x, dict) else x.at for x, _ in letters]
        assert lost == [row.at for row in broken]
    for route, sketch in sketches:
        updates = [(row.at, row.delta) for row in groups.pop(route)]
        assert sketch == sketch_of(template, *zip(*updates, strict=True))
    assert not groups
